// What an app gives the broker: its pool, its role, its settings and its text.
import { randomBytes } from 'node:crypto'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { postgresBroker, schemaSql } from 'fastify-ws-auth/postgres'
import pg from 'pg'
import t from 'tap'
import { sign, startApp } from '../../helpers/app.js'
import { postgresServer, startPgBouncer, startPostgres } from '../../helpers/postgres.js'
import { findProgram } from '../../helpers/programs.js'
import { brokerOn, joinAsSender, joinBroker, joinStore, message, unavailable } from '../../helpers/broker-link.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { until } from '../../helpers/redis.js'
import { useEverything } from './helpers.js'

const { skip } = postgresServer
const pgBouncer = findProgram('pgbouncer', 'pgbouncer')

const [DOCUMENTED_GRANTS] = /^GRANT[^`]+/m.exec(readFileSync(new URL('../../../docs/scaling.md', import.meta.url)))
const asApp = { clientOptions: { user: 'myapp' } }

t.test('wrong arguments are refused by name', async (t) => {
  const [code, pool] = ['FST_WS_AUTH_INVALID_OPTION', new pg.Pool()]
  for (const wrong of [undefined, 'postgres://localhost', new pg.Client(), { options: {} }]) {
    t.throws(() => postgresBroker(wrong), { code, message: /a Pool of pg/ })
  }
  for (const schema of ['', 'a"; --', "a'", 'a$$', 'a\0', 'a\n', 'A', 'a'.repeat(64), 'public', 'pg_a', 7]) {
    t.throws(() => postgresBroker(pool, { schema }), { code, message: /"postgresBroker.schema"/ })
    t.throws(() => schemaSql(schema), { code })
  }
  for (const options of [{ schema: undefined }, { migrate: 'no' }, { timeout: 5 }, { unknown: 1 }]) {
    t.throws(() => postgresBroker(pool, options), { code, message: `"postgresBroker.${Object.keys(options)}"` })
  }
})

t.test('tables and rights', { skip }, async (t) => {
  const postgres = await startPostgres(t)
  const { sql } = postgres
  await sql('CREATE ROLE myapp LOGIN')
  t.afterEach(() => sql('DROP SCHEMA IF EXISTS ws_auth CASCADE; DROP OWNED BY myapp'))
  const refusal = (t, options) => joinStore(t, postgres, options).then(() => t.fail('it boots'), (error) => {
    t.equal(error.code, unavailable.code)
    return error.message
  })

  t.test('many nodes and senders boot at once, with no right but CREATE', async (t) => {
    await sql('GRANT CREATE ON DATABASE postgres TO myapp')
    const all = await Promise.all([...'abcdefghijkl'].map((_, nth) => {
      return nth < 8 ? joinStore(t, postgres, asApp) : joinAsSender(t, brokerOn(postgres, asApp))
    }))
    t.equal((await all.at(-1).ask('count')).length, 8)
    t.strictSame(all.flatMap(({ logs }) => logs), [])
  })

  t.test('a role without CREATE is told what to do, and can use an empty schema of its own', async (t) => {
    t.match(await refusal(t, asApp), /ws_auth is not set up .*permission denied.*CREATE on the database.*schemaSql/)
    await sql('CREATE SCHEMA ws_auth AUTHORIZATION myapp')
    await useEverything(t, postgres, asApp)
  })

  t.test('with migrate: false nothing is created, and the exported SQL with the documented rights is enough', async (t) => {
    t.match(await refusal(t, { migrate: false }), /ws_auth is not set up. Remove "migrate: false", or run .*schemaSql/)
    t.strictSame(await sql("SELECT FROM pg_namespace WHERE nspname = 'ws_auth'"), [])
    await sql(`BEGIN; ${schemaSql()} ${schemaSql()} COMMIT`)
    await sql(`REVOKE ALL ON ALL ROUTINES IN SCHEMA ws_auth FROM PUBLIC; ${DOCUMENTED_GRANTS}`)
    for (const migrate of [false, true]) await useEverything(t, postgres, { ...asApp, migrate, prefix: `${migrate}` })
    await sql('DROP TABLE ws_auth.calls; DROP FUNCTION ws_auth.take_turn')
    const message = await refusal(t, { migrate: false })
    for (const name of ['calls', 'take_turn']) t.match(message, RegExp(`lacks \\S*${name}`))
  })

  t.test('a missing right stops the boot, also one that is needed later, and the message mends it', async (t) => {
    await sql(`${schemaSql()} REVOKE ALL ON ALL ROUTINES IN SCHEMA ws_auth FROM PUBLIC; ${DOCUMENTED_GRANTS}`)
    for (const right of [
      'USAGE ON SCHEMA ws_auth', 'SELECT ON ws_auth.ws_auth_format', 'INSERT ON ws_auth.tickets',
      'UPDATE ON ws_auth.calls', 'DELETE ON ws_auth.log', 'UPDATE ON SEQUENCE ws_auth.flushes',
      'EXECUTE ON FUNCTION ws_auth.finish_call'
    ]) {
      await sql(`REVOKE ${right} FROM myapp`)
      const [grant] = /GRANT .*/.exec(await refusal(t, asApp))
      t.matchStrict(grant, right.split(' ')[0])
      await sql(grant)
    }
    await useEverything(t, postgres, asApp)
  })

  t.test('a right that is taken away later is named in the log', async (t) => {
    await sql(schemaSql() + DOCUMENTED_GRANTS)
    const node = await joinStore(t, postgres, { ...asApp, timeout: 1000 })
    await sql('REVOKE INSERT ON ws_auth.log FROM myapp')
    node.link.send(message('waits'))
    await until(() => node.logged(/GRANT SELECT, INSERT/).length > 0)
    await sql(DOCUMENTED_GRANTS)
    await until(() => node.stats().queuedBytes === 0)
    t.equal(node.stats().dropped, 0)
  })

  t.test('EXECUTE alone gives nothing', async (t) => {
    await sql(`${schemaSql()} GRANT USAGE ON SCHEMA ws_auth TO myapp`)
    const stranger = await postgres.session({ user: 'myapp', options: '-c search_path=ws_auth' })
    await t.rejects(stranger.query("SELECT put_ticket('app', 'key', 'forged', 1, 1000, 1000)"), { code: '42501' })
  })

  t.test('tables of a newer format stop the boot, and are left alone', async (t) => {
    await sql(`${schemaSql()} DROP TABLE ws_auth.quotas`)
    await sql('CREATE OR REPLACE VIEW ws_auth.ws_auth_format AS SELECT 2 AS version')
    t.match(await refusal(t), /are of format 2, and this release knows format 1. Upgrade fastify-ws-auth/)
    await t.rejects(sql(schemaSql()), /of a later format than this SQL/)
    t.strictSame(await sql("SELECT FROM pg_tables WHERE tablename = 'quotas'"), [])
  })

  t.test('the exported SQL, run again in a long migration, holds no node up', async (t) => {
    const node = await joinStore(t, postgres)
    const migration = await postgres.session()
    await migration.query(`BEGIN; ${schemaSql()}`)
    await t.resolves(node.link.publish(message('goes on')))
    await migration.query('COMMIT')
  })

  t.test('adding a function waits for no reader of the tables, such as a backup', async (t) => {
    await sql(`${schemaSql()} DROP FUNCTION ws_auth.share_key`)
    const backup = await postgres.session()
    await backup.query('BEGIN; LOCK ws_auth.log IN ACCESS SHARE MODE')
    await t.resolves(sql(`SET lock_timeout = 1; ${schemaSql()} SELECT 'ws_auth.share_key'::regproc`))
    await backup.query('COMMIT')
  })

  t.test('a trigger that is missing or was disabled stops the boot, and the exported SQL mends it', async (t) => {
    // `pg_restore --disable-triggers` ends like this, which takes ALWAYS away.
    await sql(`${schemaSql()} DROP TRIGGER end_eras ON ws_auth.tickets; ALTER TABLE ws_auth.calls ENABLE TRIGGER ALL`)
    t.match(await refusal(t), /end_eras on (tickets,calls|calls,tickets) is missing or was disabled: run .*schemaSql/)
    await sql(schemaSql())
    await useEverything(t, postgres)
  })

  t.test('row-level security, which would hide revocations, stops the boot', async (t) => {
    await sql(`${schemaSql()} ${DOCUMENTED_GRANTS} ALTER TABLE ws_auth.revocations ENABLE ROW LEVEL SECURITY`)
    t.match(await refusal(t, asApp), /row-level security policy for table "revocations"/)
  })

  t.test('a schema with the app\'s own tables is refused', async (t) => {
    await sql('CREATE SCHEMA ws_auth CREATE TABLE tickets (id int)')
    t.match(await refusal(t), /has other tables: give the broker a schema of its own/)
  })

  t.test('a schema may be named by a keyword, and shares nothing with another', async (t) => {
    const bystander = await joinStore(t, postgres)
    await useEverything(t, postgres, { schema: 'select' })
    t.strictSame([await bystander.link.ask('count'), bystander.received(), [...bystander.revocations()]], [[], [], []])
  })
})

t.test('the app\'s pool and text', { skip }, async (t) => {
  const postgres = await startPostgres(t)
  const { sql } = postgres
  await sql(`CREATE ROLE myapp NOLOGIN; ${schemaSql()} ${DOCUMENTED_GRANTS}`)

  t.test('a pool that is used up does not matter, and stays open', async (t) => {
    const pool = postgres.pool({ max: 1 })
    const borrowed = await pool.connect()
    await useEverything(t, { pool: () => pool }, { prefix: 'used up' })
    t.strictSame([pool.totalCount, pool.waitingCount], [1, 0])
    borrowed.release()
    t.equal((await pool.query('SELECT')).rowCount, 1)
  })

  t.test('a role that the pool chooses on connecting is used', async (t) => {
    await sql('CREATE ROLE login LOGIN NOINHERIT IN ROLE myapp')
    const setRole = (client) => client.query('SET ROLE myapp')
    const pools = {
      onConnect: postgres.pool({ user: 'login', onConnect: setRole }),
      listener: postgres.pool({ user: 'login' }).on('connect', setRole),
      slow: postgres.pool({ user: 'login' }).on('connect', async (client) => {
        await client.query('SELECT pg_sleep(0.1)')
        await client.query('SET ROLE myapp; SET search_path = public')
      }),
      careless: postgres.pool().on('connect', (client) => { client.query('SELECT nonsense') })
    }
    for (const [prefix, pool] of Object.entries(pools)) await useEverything(t, { pool: () => pool }, { prefix })
  })

  t.test('the pool\'s password is used, and a wrong one or a wrong database stops the boot', async (t) => {
    const rules = join(postgres.dir, 'data/pg_hba.conf')
    writeFileSync(rules, `host all guarded 127.0.0.1/32 scram-sha-256\n${readFileSync(rules)}`)
    await sql("CREATE ROLE guarded LOGIN PASSWORD 'right secret' IN ROLE myapp; SELECT pg_reload_conf()")
    await until(() => postgres.session({ user: 'guarded', password: 'wrong' }).then(() => false, () => true))
    const joinWith = (options) => joinStore(t, postgres, { clientOptions: { user: 'guarded', ...options } })
    for (const password of ['right secret', async () => 'right secret']) {
      t.ok((await joinWith({ password })).link.trusted)
    }
    for (const [options, pattern] of [
      [{ password: 'wrong secret' }, /28P01 password authentication failed/],
      [{ password: 'right secret', database: 'nonesuch' }, /3D000 database "nonesuch"/],
      [{ password: 'right secret', ssl: true }, /does not support SSL/]
    ]) {
      const { code, message } = await joinWith(options).catch((error) => error)
      t.matchStrict([code, message], [unavailable.code, pattern])
      t.notMatch(message, /secret/)
    }
  })

  t.test('the app\'s settings and type parsers change nothing', async (t) => {
    const options = Object.entries({
      default_transaction_isolation: 'serializable',
      search_path: 'nowhere',
      bytea_output: 'escape',
      extra_float_digits: -15,
      standard_conforming_strings: 'off',
      lock_timeout: 1,
      statement_timeout: 300,
      idle_session_timeout: 300
    }).map(([name, value]) => `-c ${name}=${value}`).join(' ')
    const types = { getTypeParser: () => () => 'mangled' }
    const clientOptions = { options, types, binary: true, query_timeout: 300 }
    await useEverything(t, postgres, { clientOptions, schema: 'settings' })

    // What a URL says wins over every other setting of a pool.
    const withUrl = { ...clientOptions, connectionString: `${postgres.url}?query_timeout=300` }
    const node = await joinStore(t, postgres, { clientOptions: withUrl, prefix: 'slow' })
    const other = await postgres.session()
    await other.query("SET search_path = ws_auth; BEGIN; SELECT take_lock('slow')")
    await Promise.all([node.link.publish(message('waits')), other.query('SELECT pg_sleep(0.6); COMMIT')])
    t.strictSame(node.logs, [])
  })

  t.test('any text is data, of any length and in any server encoding', async (t) => {
    await sql("CREATE DATABASE latin ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0")
    const text = "'); DROP TABLE log; -- $$ \0 \\ \\u0000 %I 😀 ü"
    for (const database of ['postgres', 'latin']) {
      for (const prefix of [text, text + randomBytes(10_000).toString('hex')]) {
        await useEverything(t, postgres, { clientOptions: { database }, prefix }, prefix)
      }
    }
  })

  t.test('prefixes that look alike never meet', async (t) => {
    const long = 'x'.repeat(3000)
    const prefixes = ['a\0', 'a%0000', 'a\ud800', 'a\ud801', 'a\ufffd', 'a', 'A', 'a ', `${long}1`, `${long}2`]
    const nodes = await Promise.all(prefixes.map((prefix) => joinStore(t, postgres, { prefix })))
    t.strictSame(await Promise.all(nodes.map(({ link }) => link.ask('count'))), prefixes.map(() => []))
  })

  t.test('Postgres sees no token and no ticket', async (t) => {
    const via = await startProxy(t, postgres, { records: true })
    const { app, open } = await startApp(t, { broker: brokerOn(postgres, { via, prefix: 'tokens' }) }, (app) => {
      app.post('/ticket', { policy: 'authenticated' }, (request) => app.wsAuth.createTicket(request))
    })
    const token = sign({ sub: 'alice' })
    const headers = { authorization: `Bearer ${token}` }
    const { body: ticket } = await app.inject({ method: 'POST', url: '/ticket', headers })
    await Promise.all([open('/ws', { token }), open(`/ws?ws_ticket=${ticket}`)])
    await app.wsAuth.revoke({ user: 'alice' })
    t.match(via.traffic(), /put_ticket.*alice.*take_ticket/s)
    for (const secret of [ticket, token.split('.')[2]]) t.notOk(via.traffic().includes(secret))
  })
})

t.test('a node warns if autovacuum is off', { skip }, async (t) => {
  const postgres = await startPostgres(t, { settings: { autovacuum: 'off' } })
  t.matchStrict((await joinStore(t, postgres)).logs, [/autovacuum off/])
})

t.test('behind PgBouncer', { skip: skip || pgBouncer.skip }, async (t) => {
  const postgres = await startPostgres(t)

  t.test('in transaction mode the boot stops every time, and leaves no setting on the app\'s connections', async (t) => {
    const pool = (await startPgBouncer(t, pgBouncer.path, postgres, 'transaction')).pool()
    for (let round = 0; round < 3; round++) {
      await t.rejects(joinBroker(t, postgresBroker(pool, { timeout: 1500 })), {
        ...unavailable, message: /PgBouncer in transaction mode. Give postgresBroker a pool that connects .* directly/
      })
    }
    t.strictSame((await pool.query("SELECT name FROM pg_settings WHERE source = 'session'")).rows
      .filter(({ name }) => !/^(application_name|client_encoding)$/.test(name)), [])
  })

  t.test('in session mode all works', async (t) => {
    const pooler = await startPgBouncer(t, pgBouncer.path, postgres, 'session')
    // No read ends by itself, so a notification has to.
    const drowsy = { timeout: 600_000, nodeTimeout: 600_000, grace: Infinity }
    for (const prefix of ['on new sessions', 'on used ones']) await useEverything(t, pooler, { ...drowsy, prefix })
  })
})
