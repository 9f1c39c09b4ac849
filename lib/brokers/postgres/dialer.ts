// Opens connections like those of the app's pool, and sets them up for the functions in functions.ts.
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Client, CustomTypesConfig, Pool, QueryConfig } from 'pg'
import { clientLike, hangUp } from '../../compat/pg.js'
import { MAX_DELAY } from '../../support/expect.js'
import type { ConnectionEvents } from '../log/store.js'
import { unsuitable } from './refusals.js'

const OLDEST_VERSION = 14

const JSON_TYPE = 114

/** Every column is JSON or text, so the app's type parsers do not matter. */
const types = {
  getTypeParser: (type: number) => type === JSON_TYPE ? (value: unknown) => JSON.parse(String(value)) : String
} as CustomTypesConfig

export async function rowsOf<Row extends unknown[]> (client: Client, query: string | QueryConfig): Promise<Row[]> {
  const config = typeof query === 'string' ? { text: query } : query
  return (await client.query<Row>({ ...config, types, rowMode: 'array' })).rows
}

export async function valueOf<Value> (client: Client, query: string | QueryConfig): Promise<Value> {
  return (await rowsOf<[Value]>(client, query))[0]![0]
}

/** `patience` is well past the time at which the broker gives a connection up. Postgres then ends its side too. */
const settingsSql = (schema: string, patience: number): string => `
  SET search_path = "${schema}", pg_temp;
  SET ws_auth.is_broker = on;
  -- A function must see what was committed while it waited for the lock.
  SET default_transaction_isolation = 'read committed';
  -- What Postgres has confirmed must survive a crash.
  SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
  -- A policy on rows must give an error, and not hide a revocation.
  SET row_security = off;
  SET lock_timeout = 0;
  SET statement_timeout = ${patience};
  SET idle_session_timeout = ${patience};
  -- A listener that has stopped reading would in the end fill the server's queue of notifications.
  SET tcp_user_timeout = ${patience};
  -- A session that waits for a lock would outlive its client, and each new one would too. Windows cannot check that.
  DO $$ BEGIN SET client_connection_check_interval = 1000; EXCEPTION WHEN invalid_parameter_value THEN END $$;
  -- A plan is kept, and may date from when its table was empty. Each statement has an index that gives its order.
  SET plan_cache_mode = force_generic_plan;
  SET enable_seqscan = off;
  SET enable_bitmapscan = off;
  SET enable_sort = off;
  SET jit = off`

/** Opens one session's two connections, and closes them. */
export class Dialer {
  readonly #pool: Pool
  readonly #events: ConnectionEvents
  readonly #clients: Client[] = []

  constructor (pool: Pool, events: ConnectionEvents) {
    this.#pool = pool
    this.#events = events
  }

  async open (schema: string, timeout: number): Promise<{ writer: Client, reader: Client }> {
    const [writer, reader] = await Promise.all([this.#dial(), this.#dial()])
    this.#events.progress()
    const version = await valueOf<string>(writer, 'SHOW server_version')
    if (parseInt(version) < OLDEST_VERSION) throw unsuitable(`use Postgres ${OLDEST_VERSION} or later`)
    // Before any setting, which a pooler would pass on to the app's own connections.
    await expectNotifications(writer, reader, timeout)
    const settings = settingsSql(schema, Math.min(3 * timeout, MAX_DELAY))
    await Promise.all([writer.query(settings), reader.query(settings)])
    return { writer, reader }
  }

  close (): void {
    for (const client of this.#clients) hangUp(client)
  }

  async #dial (): Promise<Client> {
    const pool = this.#pool
    const client = clientLike(pool, { fallback_application_name: 'fastify-ws-auth' })
    this.#clients.push(client)
    client.on('error', (error) => this.#events.fail(error))
    await client.connect()
    // An app may choose its role in these. They come before the broker's own settings.
    await pool.options.onConnect?.(client)
    for (const listener of pool.rawListeners('connect')) await listener.call(pool, client)
    return client
  }
}

/**
 * A pooler in transaction mode takes `LISTEN`, but links a client to a server only during a statement. So the reader
 * stays silent while the writer notifies it: then nothing can reach it by luck.
 */
async function expectNotifications (writer: Client, reader: Client, timeout: number): Promise<void> {
  const channel = `ws_auth_${randomBytes(16).toString('hex')}`
  let isHeard = false
  const hearing = new Promise((resolve) => reader.on('notification', (notification) => {
    if (notification.channel === channel) resolve(isHeard = true)
  }))
  await reader.query(`LISTEN ${channel}`)
  // A notification waits for the commits of others that have sent one.
  await writer.query(`SET LOCAL lock_timeout = ${timeout}; NOTIFY ${channel}`)
  await Promise.race([hearing, sleep(timeout / 5, undefined, { ref: false })])
  // On a link that is only slow, the notification comes before this reply.
  await reader.query(`UNLISTEN ${channel}`)
  if (isHeard) return
  throw unsuitable('LISTEN gets no notifications, as behind PgBouncer in transaction mode. Give postgresBroker a ' +
    'pool that connects to Postgres directly, or through a pooler in session mode')
}
