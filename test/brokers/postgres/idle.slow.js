// These take real seconds.
import t from 'tap'
import { postgresServer, startPostgres } from '../../helpers/postgres.js'
import { brokerOn, joinAsSender, joinStore, message } from '../../helpers/broker-link.js'
import { startNode } from '../../helpers/broker-node.js'
import { until } from '../../helpers/redis.js'

const { skip } = postgresServer

t.setTimeout(120_000)

const sessionsOf = ({ sql }) => sql("SELECT FROM pg_stat_activity WHERE application_name = 'fastify-ws-auth'")

// A slow machine can only widen the gaps.
t.test('an idle node or sender has two connections, and sends less than one statement a second', { skip }, async (t) => {
  await Promise.all([joinStore, (t, postgres) => joinAsSender(t, brokerOn(postgres))].map(async (join) => {
    const postgres = await startPostgres(t, { settings: { log_statement: 'all' } })
    await join(t, postgres)
    const from = Date.now() + 2000
    const idle = await until(() => {
      const statements = postgres.statements.filter(({ at }) => at > from)
      return statements.length > 9 && statements
    })
    const perSecond = (idle.length - 2) / (idle.at(-1).at - idle[0].at) * 1000
    t.ok(perSecond < 1, `${perSecond} a second`)
    t.equal((await sessionsOf(postgres)).length, 2)
  }))
})

t.test('a frozen node on which notifications pile up stops nobody, and Postgres ends its sessions', { skip }, async (t) => {
  const postgres = await startPostgres(t)
  const frozen = await startNode(t, postgres, { timeout: 1000 })
  frozen.kill('SIGSTOP')
  // Far more than the sockets' buffers hold, so that its session is stuck in a write.
  await postgres.sql(`SELECT pg_notify(ws_auth.channel('app', ''), rpad(nth::text, 7000))
    FROM generate_series(1, 5000) AS nth`)
  await until(async () => (await postgres.sql("SELECT FROM pg_stat_activity WHERE wait_event = 'ClientWrite'")).length)
  const [a, b] = await Promise.all([joinStore(t, postgres), joinStore(t, postgres)])
  await a.link.publish(message('goes on'))
  await b.receives('goes on')
  await t.resolves(until(async () => (await sessionsOf(postgres)).length === 4))
})
