// Someone else changes the broker's tables while nodes run, as a restore does.
import { join } from 'node:path'
import { schemaSql } from 'fastify-ws-auth/postgres'
import t from 'tap'
import { brokerOn, joinAsSender, joinStore } from '../../helpers/broker-link.js'
import { postgresServer, startPostgres } from '../../helpers/postgres.js'
import { until } from '../../helpers/redis.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { alice, claimOf, eager } from './helpers.js'

const { skip } = postgresServer

t.setTimeout(300_000)

const RECORD = '\'{"v":1,"kind":"user","value":"alice"}\''
const REVOKE_ALICE = `INSERT INTO ws_auth.revocations VALUES ('app', sha256(${RECORD}), ${RECORD}, 1)`

async function someoneWaits ({ sql }) {
  await until(async () => (await sql("SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock'")).length > 0)
}

t.test('whatever loses data ends the era', { skip }, async (t) => {
  const postgres = await startPostgres(t)
  const { sql, tool } = postgres
  const dump = join(postgres.dir, 'dump')
  const restore = (...flags) => tool('pg_restore', ['-d', 'postgres', '-1', ...flags, dump])
  const DELETE_ALL = 'apps eras log nodes answers revocations tickets calls quotas'.split(' ')
    .map((table) => `DELETE FROM ws_auth.${table};`).join('')
  const losses = {
    'a deleted revocation': () => sql('DELETE FROM ws_auth.revocations'),
    'a deleted call': () => sql('DELETE FROM ws_auth.calls'),
    'truncated revocations': () => sql('TRUNCATE ws_auth.revocations'),
    'truncated calls': () => sql('TRUNCATE ws_auth.calls'),
    'a dropped table': () => sql('DROP TABLE ws_auth.revocations'),
    'a dropped schema': () => sql('DROP SCHEMA ws_auth CASCADE'),
    'a restored dump': () => restore('--clean'),
    'a dump that is restored into the same tables': () => sql(DELETE_ALL).then(() => restore('--data-only'))
  }
  for (const [prefix, lose] of Object.entries(losses)) {
    t.test(prefix, async (t) => {
      const via = await startProxy(t, postgres)
      const node = await joinStore(t, postgres, { ...eager, prefix, via })
      const claim = claimOf(node)
      await node.link.putTicket('key', 'value', 60_000)
      if (/dump/.test(prefix)) await tool('pg_dump', ['-Fc', '-f', dump])
      await Promise.all([node.link.takeTicket('key'), node.link.calls.claim(claim), node.revokeEverywhere(alice)])
      via.cut()
      await lose()
      via.restore()
      await until(() => node.link.calls.era !== claim.era && node.stats().connected === 1)
      t.equal(await node.link.takeTicket('key'), undefined)
      t.not((await node.link.calls.claim({ ...claim, tag: 'second' })).tag, 'second')
      const late = await joinStore(t, postgres, { ...eager, prefix })
      t.strictSame([late.link.trusted, [...late.revocations()]], [true, [alice]])
    })
  }

  t.test('a call that comes before any heartbeat has seen the loss', async (t) => {
    const node = await joinStore(t, postgres, { timeout: 600_000, nodeTimeout: 600_000, grace: Infinity })
    const claim = claimOf(node)
    await node.link.calls.claim(claim)
    await sql('TRUNCATE ws_auth.calls')
    t.matchStrict(await node.link.calls.claim({ ...claim, tag: 'second' }), { era: String })
  })
})

for (const role of ['origin', 'replica']) {
  t.test(`running nodes load revocations that are restored with the role ${role}`, { skip }, async (t) => {
    const postgres = await startPostgres(t)
    const node = await joinStore(t, postgres, eager)
    await postgres.sql(`SET session_replication_role = ${role}; ${REVOKE_ALICE}`)
    t.strictSame(await until(() => [...node.revocations()][0]), alice)
  })
}

t.test('an era begins only after a restore has committed, and is then new', { skip }, async (t) => {
  const postgres = await startPostgres(t)
  await postgres.sql(schemaSql())
  const restore = await postgres.session()
  await restore.query(`BEGIN; ${REVOKE_ALICE}`)
  const booting = joinStore(t, postgres, { timeout: 60_000 })
  await someoneWaits(postgres)
  const [{ rows: [{ endedAt }] }] = await restore.query('SELECT ws_auth.microseconds() AS "endedAt"; COMMIT')
  const node = await booting
  t.strictSame([...node.revocations()], [alice])
  t.ok(BigInt(node.link.calls.era) > BigInt(endedAt), 'the recovery window has not been used up by the wait')
})

t.test('a used ticket that comes back while it is being taken is refused', { skip }, async (t) => {
  const postgres = await startPostgres(t)
  // No heartbeat may see the restore first.
  const { link } = await joinStore(t, postgres, { timeout: 600_000, nodeTimeout: 600_000, grace: Infinity })
  const restore = await postgres.session()
  await link.putTicket('key', 'value', 60_000)
  await restore.query('CREATE TEMP TABLE saved AS TABLE ws_auth.tickets')
  t.equal(await link.takeTicket('key'), 'value')
  await restore.query('BEGIN; LOCK ws_auth.tickets; INSERT INTO ws_auth.tickets TABLE saved')
  const taking = link.takeTicket('key')
  await someoneWaits(postgres)
  await restore.query('COMMIT')
  t.equal(await taking, undefined)
})

t.test('old rows that a restore brings back are deleted', { skip }, async (t) => {
  const postgres = await startPostgres(t)
  await joinStore(t, postgres, eager)
  await postgres.sql(`INSERT INTO ws_auth.calls VALUES ('app', 'alice', 's', 1, '', 'node', '', 1);
    INSERT INTO ws_auth.log VALUES ('app', 1, 0, 1, NULL, '', 0, 0, 1)`)
  const OLD = 'SELECT FROM ws_auth.calls UNION ALL SELECT FROM ws_auth.log WHERE id = 1'
  await t.resolves(until(async () => (await postgres.sql(OLD)).length === 0))
})

t.test('a worker that writes in the middle of a restore breaks no key, and loses nothing', { skip }, async (t) => {
  const postgres = await startPostgres(t)
  const dump = join(postgres.dir, 'dump')
  const restore = (section) => postgres.tool('pg_restore', ['-d', 'postgres', `--section=${section}`, dump])
  const via = await startProxy(t, postgres)
  const worker = await joinAsSender(t, brokerOn(postgres, { ...eager, via, timeout: 60_000 }))
  await postgres.tool('pg_dump', ['-Fc', '-f', dump])
  via.cut()
  await postgres.sql('DROP SCHEMA ws_auth CASCADE')
  // The tables are back, with no rows and no keys yet.
  await restore('pre-data')
  via.restore()
  const revoking = worker.revoke(alice)
  const TRIED = "SELECT FROM pg_stat_user_tables WHERE relname = 'eras' AND n_tup_ins > 0"
  await until(async () => (await postgres.sql(TRIED)).length > 0)
  await restore('data')
  await t.resolves(restore('post-data'))
  await revoking
  t.strictSame([...(await joinStore(t, postgres)).revocations()], [alice])
})
