// What can go wrong in Postgres alone. ../stores has the faults that every store shares.
import t from 'tap'
import { postgresServer, startPostgres } from '../../helpers/postgres.js'
import { brokerOn, joinAsSender, joinStore, message, numbers } from '../../helpers/broker-link.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { until } from '../../helpers/redis.js'
import { alice, claimOf, eager } from './helpers.js'

const { skip } = postgresServer

t.setTimeout(300_000)

const BROKERS = "FROM pg_stat_activity WHERE application_name = 'fastify-ws-auth'"
const inSchema = { options: '-c search_path=ws_auth -c ws_auth.is_broker=on' }

async function startPair (t, options, serverOptions) {
  const postgres = await startPostgres(t, serverOptions)
  return { postgres, a: await joinStore(t, postgres, options), b: await joinStore(t, postgres, options) }
}

async function publishEach (node, texts) {
  for (const text of texts) await node.link.publish(message(text))
}

t.test('no reader passes an entry that has its id but has not committed', { skip }, async (t) => {
  const { postgres, a, b } = await startPair(t)
  const slow = await postgres.session(inSchema)
  await slow.query('BEGIN')
  await slow.query('SELECT append($1, $2, $3, NULL, false, NULL, 1000, 100000)', [
    'app', { id: 'slow', sequence: 1 }, Buffer.from('S\0\0\0\x011T\0\0\0\x05first')
  ])
  a.link.send(message('second'))
  await until(async () => (await postgres.sql(`SELECT ${BROKERS} AND wait_event = 'advisory'`)).length > 0)
  await slow.query('COMMIT')
  await b.receives('second')
  t.strictSame([b.received(), b.gaps], [['first', 'second'], []])
})

t.test('nodes that all write at once read one order, with nothing left out', { skip }, async (t) => {
  const postgres = await startPostgres(t)
  const nodes = await Promise.all(numbers(0, 6).map(() => joinStore(t, postgres)))
  const [writers, readers] = [nodes.slice(2), nodes.slice(0, 2)]
  await Promise.all(writers.map((node) => publishEach(node, numbers(0, 100).map((number) => `${node.id} ${number}`))))
  await writers[0].link.ask('all read?')
  t.equal(new Set(readers[0].received()).size, 400)
  t.strictSame([readers[0].received(), nodes.flatMap(({ gaps }) => gaps)], [readers[1].received(), []])
})

t.test('a long transaction of the app holds nothing up, and makes no write read more and more', { skip }, async (t) => {
  const { postgres, a, b } = await startPair(t, { maxStreamEntries: 20 })
  const app = await postgres.session()
  await app.query('BEGIN ISOLATION LEVEL REPEATABLE READ; CREATE TABLE orders AS SELECT FROM ws_auth.log')
  const ROUNDS = 300
  for (let number = 1; number <= ROUNDS; number++) {
    const claim = claimOf(a, { number })
    await Promise.all([
      a.link.ask(number), a.link.calls.claim(claim), a.link.calls.finish(claim, 'done'),
      a.link.putTicket(`key ${number}`, 'value', 60_000), a.link.takeTicket(`key ${number}`)
    ])
  }
  t.strictSame([await a.link.ask('last'), b.gaps], [[{ command: 'last', from: b.id }], []])

  // A session reports its counts when it ends.
  await Promise.all([a.link.close(), b.link.close()])
  await until(async () => (await postgres.sql(`SELECT ${BROKERS}`)).length === 0)
  const tables = await postgres.sql(`
    SELECT relname, (seq_tup_read + sum(idx_tup_read))::int AS reads FROM pg_stat_user_tables
    JOIN (SELECT relid, idx_tup_read FROM pg_stat_user_indexes) AS indexes USING (relid)
    WHERE relname IN ('log', 'answers', 'calls', 'tickets', 'quotas') GROUP BY relname, seq_tup_read`)
  t.equal(tables.length, 5)
  // Walking over all dead rows each time would take 150 reads a round.
  for (const { relname, reads } of tables) t.ok(reads > 0 && reads < 30 * ROUNDS, `${reads} rows of ${relname}`)
})

t.test('a notification is only a wake-up call: a lost one loses nothing, and a false one adds nothing', { skip }, async (t) => {
  const { postgres, a, b } = await startPair(t, { timeout: 1000 })
  const eavesdropper = await postgres.session(inSchema)
  const payloads = []
  eavesdropper.on('notification', ({ payload }) => payloads.push(payload))
  await eavesdropper.query("SELECT start_listening('app', '', true)")
  await a.link.publish(message('announced'))
  await eavesdropper.query("SELECT pg_notify(channel('app', ''), 'false')")
  await eavesdropper.query("CREATE OR REPLACE FUNCTION channel (_app text, _asker text) RETURNS text RETURN 'nowhere'")
  await a.link.publish(message('unannounced'))
  await b.receives('unannounced')
  t.strictSame([b.received(), payloads, b.logs], [['announced', 'unannounced'], ['', 'false'], []])
})

t.test('sessions that are ended lose nothing, and end no era', { skip }, async (t) => {
  const { postgres, a, b } = await startPair(t, eager)
  await a.link.putTicket('key', 'value', 60_000)
  for (const start of [0, 100, 200]) {
    const ending = postgres.sql(`SELECT pg_terminate_backend(pid) ${BROKERS}`)
    await Promise.all([ending, publishEach(a, numbers(start, start + 100))])
  }
  await until(() => b.stats().outages > 0 && b.stats().connected === 1)
  await b.receives('299')
  t.strictSame([b.received(), b.gaps, await b.link.takeTicket('key')], [numbers(0, 300), [], 'value'])
})

t.test('a crash of one process loses nothing that was confirmed, even with synchronous_commit off', { skip }, async (t) => {
  const postgres = await startPostgres(t, { settings: { synchronous_commit: 'off', wal_writer_delay: '10s' } })
  const via = await startProxy(t, postgres)
  const [a, b] = [await joinStore(t, postgres, eager), await joinStore(t, postgres, { ...eager, via })]
  const { era } = a.link.calls
  const [{ pid, started }] = await postgres.sql(`SELECT pid, pg_postmaster_start_time() AS started ${BROKERS}`)
  via.cut()
  await publishEach(a, numbers(0, 100))
  process.kill(pid, 'SIGKILL')
  await until(() => a.link.calls.era !== era)
  via.restore()
  await b.receives('99')
  t.strictSame([b.received(), b.gaps], [numbers(0, 100), []])
  t.strictSame(await postgres.sql('SELECT pg_postmaster_start_time() AS started'), [{ started }])
})

t.test('a write that was read, but lost before it was confirmed, reaches each node once', { skip }, async (t) => {
  const postgres = await startPostgres(t)
  const [out, behind] = [await startProxy(t, postgres), await startProxy(t, postgres)]
  const [sender, ...readers] = await Promise.all(
    [out, undefined, behind].map((via) => joinStore(t, postgres, { ...eager, via }))
  )
  await postgres.save()
  behind.cut()
  const cut = out.cutBeforeConfirming('lost')
  sender.link.send(message('lost'))
  await Promise.all([cut, readers[0].receives('lost')])
  await postgres.kill()
  await postgres.start()
  for (const proxy of [out, behind]) proxy.restore()
  sender.link.send(message('next'))
  for (const reader of readers) {
    await reader.receives('next')
    t.strictSame([reader.received(), reader.gaps], [['lost', 'next'], []])
  }
})

t.test('a link that freezes within a write keeps no lock', { skip }, async (t) => {
  const { postgres, a, b } = await startPair(t)
  const via = await startProxy(t, postgres)
  const frozen = await joinStore(t, postgres, { via, timeout: 600_000 })
  const freezing = via.freezeWithin('last words')
  frozen.link.send(message('last words'))
  await freezing
  await b.receives('last words')
  await t.resolves(a.link.publish(message('goes on')))
  via.cut()
  via.restore()
})

t.test('a standby is never trusted, and once it is promoted with older data, nothing is lost silently', { skip }, async (t) => {
  const primary = await startPostgres(t)
  const address = { ...primary }
  const [here, there] = [await startProxy(t, address), await startProxy(t, address)]
  const [a, b] = await Promise.all([here, there].map((via) => joinStore(t, primary, { ...eager, via, timeout: 1000 })))
  await a.link.putTicket('key', 'value', 60_000)
  const replica = await startPostgres(t, { replicaOf: primary, settings: { primary_conninfo: '' } })
  const early = await joinStore(t, replica, { ...eager, timeout: 500 })
  t.matchStrict([early.link.trusted, early.logs], [false, [/25006 .*recovery/, /Starting without/]])

  there.cut()
  const claim = claimOf(a)
  a.revokeEverywhere(alice).catch(() => {})
  await Promise.all([a.link.publish(message('lost')), a.link.calls.claim(claim), a.link.takeTicket('key')])
  await primary.kill()
  await replica.sql('SELECT pg_promote()')
  address.port = replica.port
  there.restore()

  await until(() => b.gaps.length > 0 && [a, b, early].every((node) => node.link.trusted && [...node.revocations()][0]))
  t.matchStrict(b.gaps, [/Postgres lost messages before this node had read them/])
  t.equal(await b.link.takeTicket('key'), undefined)
  t.strictSame(await b.link.calls.claim(claim), { era: b.link.calls.era })
})

t.test('sessions that were given up behind a lock do not pile up', { skip }, async (t) => {
  const postgres = await startPostgres(t)
  const node = await joinStore(t, postgres, { ...eager, timeout: 60_000, nodeTimeout: 500 })
  const app = await postgres.session()
  await app.query('BEGIN; LOCK ws_auth.nodes')
  await until(async () => (await postgres.sql(`SELECT ${BROKERS} AND wait_event_type = 'Lock'`)).length > 0)
  const [{ pid }] = await postgres.sql(`SELECT pid ${BROKERS} AND wait_event_type IS DISTINCT FROM 'Lock'`)
  const [{ pid: waiting }] = await postgres.sql(`SELECT pid ${BROKERS} AND wait_event_type = 'Lock'`)
  await postgres.sql(`SELECT pg_terminate_backend(${pid})`)
  await t.resolves(until(async () => (await postgres.sql(`SELECT ${BROKERS} AND pid = ${waiting}`)).length === 0))
  await app.query('COMMIT')
  await node.link.publish(message('goes on'))
})

t.test('questions are still answered when Postgres\'s clock has stepped back', { skip }, async (t) => {
  const { postgres, a, b } = await startPair(t, { timeout: 1000, answerTimeout: 3000 })
  await a.link.ask('before')
  await postgres.sql(`DELETE FROM ws_auth.answers; CREATE OR REPLACE FUNCTION ws_auth.microseconds () RETURNS bigint
    RETURN (extract(epoch FROM clock_timestamp() - interval '1 hour') * 1000000)::bigint`)
  t.strictSame(await a.link.ask('after'), [{ command: 'after', from: b.id }])
})

t.test('the tables stay bounded under steady load, and nothing stays of dead nodes and senders', { skip }, async (t) => {
  const options = { maxStreamEntries: 50, nodeTimeout: 1000, answerTimeout: 1000, maxTicketBytes: 20_000 }
  const { postgres, a } = await startPair(t, options)
  const { sql } = postgres
  const via = await startProxy(t, postgres)
  await joinStore(t, postgres, { ...options, via, timeout: 300 })
  const sender = await joinAsSender(t, brokerOn(postgres, options))
  await sender.ask('count')
  await sender.close()
  via.cut()

  const sizes = []
  for (let round = 0; round < 4; round++) {
    await publishEach(a, Array(150).fill('x'.repeat(5000)))
    await sql('VACUUM ws_auth.log')
    sizes.push(Number((await sql("SELECT pg_total_relation_size('ws_auth.log') AS size"))[0].size))
  }
  t.ok(sizes.at(-1) < 2 * sizes[0], `${sizes} bytes`)

  await Promise.all(numbers(0, 2500).map((slot) => a.link.calls.claim(claimOf(a, { slot }))))
  const putTickets = (name) => Promise.allSettled(numbers(0, 100).map((nth) => a.link.putTicket(name + nth, 'x', 500)))
  const accepted = (results) => results.filter(({ status }) => status === 'fulfilled').length
  t.equal(accepted(await putTickets('first')), 72, 'up to maxTicketBytes')
  await a.link.revoke({ ...alice, until: Date.now() + 300 })
  await a.link.revoke({ ...alice, until: 1 })
  await sql(`SET search_path = ws_auth; SET ws_auth.is_broker = on; SELECT take_lock('app');
    UPDATE calls SET ends = microseconds() / 1000; UPDATE quotas SET ends = microseconds() / 1000 WHERE holder <> ''`)

  const counts = ['log', 'nodes', 'answers', 'revocations', 'tickets', 'calls', 'quotas']
    .map((table) => `(SELECT count(*) FROM ws_auth.${table})`)
  await until(async () => (await sql(`SELECT concat_ws(' ', ${counts}) AS rows`))[0].rows === '50 2 0 0 0 0 0')
  t.equal(accepted(await putTickets('second')), 72, 'lapsed tickets have freed their room')
})

t.test('sessions that were given up behind a notification that cannot commit do not pile up', { skip }, async (t) => {
  const postgres = await startPostgres(t, { settings: { synchronous_standby_names: 'absent' } })
  const app = await postgres.session()
  app.query('CREATE TABLE orders (); NOTIFY orders').catch(() => {})
  const STUCK = "SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
  await until(async () => (await postgres.sql(STUCK)).length > 0)
  const node = await joinStore(t, postgres, { timeout: 1000 })
  t.equal(node.link.trusted, false)
  await node.link.close()
  await t.resolves(until(async () => (await postgres.sql(`SELECT ${BROKERS}`)).length === 0))
})
