// Postgres as a store for ../log, which holds the broker's logic. connection.ts maps each call of the store to one of
// the stored functions in functions.ts, and caller.ts sends them. tables.ts and format.ts have what is stored,
// schema.ts creates and checks it, and dialer.ts opens connections like those of the app's pool.
import type { Broker } from '../../../types/broker.js'
import type { PostgresBrokerOptions, PostgresPool } from '../../../types/postgres.js'
import { isPool } from '../../compat/pg.js'
import { expectOption } from '../../support/expect.js'
import { logBroker } from '../log/index.js'
import { readSettings } from '../log/settings.js'
import { PostgresConnection } from './connection.js'
import { rowIds } from './format.js'
import { isMisconfigured, mayBeCausedByWrite, reasonOf } from './refusals.js'
import { migrationSql } from './schema.js'

export type { PostgresBrokerOptions, PostgresPool }

const DEFAULT_SCHEMA = 'ws_auth'

/** SQL has no parameter for a name, so only a plain one gets into it. */
function expectSchema (schema: unknown): void {
  const isPlain = typeof schema === 'string' && /^(?!pg_|public$)[a-z_][a-z\d_]{0,62}$/.test(schema)
  expectOption(isPlain, 'postgresBroker.schema',
    'name a schema for the broker alone, and so not "public", in up to 63 of a-z, 0-9 and _')
}

/**
 * The SQL that creates the broker's schema, tables and functions, for an app that runs its own migrations.
 * Running it again changes nothing. `schema` is the broker's option of that name.
 */
export function schemaSql (schema: string = DEFAULT_SCHEMA): string {
  expectSchema(schema)
  return migrationSql(schema)
}

/**
 * Joins an app's nodes over Postgres. Each node opens two connections like those of `pool`, and closes them with the
 * app.
 *
 * @example
 * await app.register(wsAuth, { jwt, broker: postgresBroker(new Pool({ connectionString }), { prefix: 'myapp' }) })
 */
export function postgresBroker (pool: PostgresPool, options: PostgresBrokerOptions = {}): Broker {
  expectOption(isPool(pool), 'broker', 'be given a Pool of pg, as in postgresBroker(new Pool({ connectionString }))')
  const settings = readSettings(options, 'postgresBroker', { schema: DEFAULT_SCHEMA, migrate: true })
  // As with the prefix, an unset environment variable must not put two apps in one place.
  expectSchema('schema' in options ? options.schema : DEFAULT_SCHEMA)
  expectOption(typeof settings.migrate === 'boolean', 'postgresBroker.migrate', 'be true or false')
  return logBroker({
    settings,
    ids: rowIds,
    name: 'Postgres',
    logName: 'log',
    revocationHelp: { key: `${settings.schema}.revocations`, removal: 'delete its row' },
    connector: (self) => (events) => new PostgresConnection(pool, settings, self, events),
    reasonOf,
    isMisconfigured,
    mayBeCausedByWrite
  })
}
