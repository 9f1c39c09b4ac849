// Today's code against what each release stored, sent and exported.
// If one of these fails, change the code, not the fixture.
import { CloseCode, errors } from 'fastify-ws-auth'
import t from 'tap'
import { RELEASED_COMMITS } from '../../scripts/released.js'
import { redisServer, startRedis, until } from '../helpers/redis.js'
import { answersTo, replay, restore } from './redis-data.js'
import { connectAudience, identify, joinHub, outcomesOf, readFixture, startNode, today, users } from './scenario.js'
import { checkLogouts, tenantApp } from './tenant-scenario.js'

for (const version of Object.keys(RELEASED_COMMITS)) {
  t.test(`every export, close code and error of ${version} is still there`, async (t) => {
    const { modules, closeCodes, errorStatuses } = readFixture(version, 'exports')
    for (const [specifier, { values }] of Object.entries(modules)) {
      const module = await import(specifier)
      for (const [name, type] of Object.entries(values)) t.equal(typeof module[name], type, `${name} of ${specifier}`)
    }
    t.hasStrict(CloseCode, closeCodes)
    for (const [code, statusCode] of Object.entries(errorStatuses)) {
      t.hasStrict(new errors[code](), { code, statusCode }, code)
    }
  })

  t.test(`the messages of the client of ${version} get the answers that they got`, async (t) => {
    const { protocols, frames } = readFixture(version, 'client')
    const peer = await (await startNode(t, today)).open('/ws', { protocols })
    t.equal(peer.socket.protocol, 'ws-auth.v1')
    const { marker, ...welcome } = JSON.parse(await peer.next())
    t.hasStrict({ ...welcome, marker: '<marker>' }, JSON.parse(frames[0].text))

    for (const { from, text, bytes } of frames.slice(1)) {
      const data = text?.replace('<marker>', marker) ?? Buffer.from(bytes)
      if (from === 'client') peer.send(data)
      else if (!text?.startsWith('<marker>')) t.strictSame(await peer.next(), data)
      // A control message may gain fields.
      else t.hasStrict(JSON.parse((await peer.next()).slice(marker.length)), JSON.parse(data.slice(marker.length)))
    }
    t.strictSame(await peer.drain(), [])
  })

  t.test(`what ${version} left in Redis`, { skip: redisServer.skip }, async (t) => {
    const redis = await startRedis(t)
    const admin = redis.client({ protocol: 2 })
    const { data, tickets, identity, negotiated } = readFixture(version, 'stored')
    t.beforeEach(() => admin.flushall())

    async function checkRevocations (t, node) {
      t.equal(node.app.wsAuth.stats().revocations, 4)
      for (const claims of [
        { sub: 'm\u00e4llory' },
        { sub: '42', iss: 'https://id.test' },
        { sub: 'bob', jti: 'stolen' },
        { sub: 'bob', sid: 'ended' }
      ]) {
        t.equal(await identify(node, { claims }), 'FST_WS_AUTH_TOKEN_REVOKED', JSON.stringify(claims))
      }
      t.hasStrict(
        await identify(node, { claims: { sub: '42', iss: 'https://other.test', jti: 'own', sid: 'live' } }),
        { user: '42' }
      )
    }

    t.test('opens whole: revocations, tickets and a hub\'s negotiated id', async (t) => {
      await restore(admin, data)
      const node = await startNode(t, today, redis)
      await checkRevocations(t, node)
      for (const ticket of [tickets.anyRoute, tickets.thisRoute]) {
        t.hasStrict(await identify(node, { ticket }), identity)
      }
      for (const ticket of [tickets.anyRoute, tickets.otherRoute, tickets.spent]) {
        t.equal(await identify(node, { ticket }), 'FST_WS_AUTH_TICKET_INVALID')
      }
      await joinHub(node, users.alice, `?id=${negotiated.connectionToken}`)
      t.strictSame([...node.app.hub.all().local()].map(({ id }) => id), [negotiated.connectionId])
    })

    t.test('keeps its revocations over a restart of Redis, and gives up tickets that may have been used', async (t) => {
      await restore(admin, data, { restarted: true })
      const node = await startNode(t, today, redis)
      await checkRevocations(t, node)
      t.equal(await identify(node, { ticket: tickets.anyRoute }), 'FST_WS_AUTH_TICKET_INVALID')
    })

    t.test('in the stream reaches the same connections, and gets the same answers', async (t) => {
      const { from, entries, answers, outcomes } = readFixture(version, 'stream')
      const node = await startNode(t, today, redis)
      const audience = await connectAudience(node)
      await replay(admin, entries)
      await until(async () => (await answersTo(admin, from)).length >= answers.length)
      t.hasStrict(await answersTo(admin, from), answers)
      t.strictSame(await outcomesOf(audience), outcomes)
      t.equal(node.app.wsAuth.stats().broker.skipped, 0)
    })
  })
}

t.test('the logouts and the ticket that 0.2 left in Redis under isolate hold', { skip: redisServer.skip }, async (t) => {
  const redis = await startRedis(t)
  const { data, ticket, identity } = readFixture('0.2', 'tenants')
  await restore(redis.client({ protocol: 2 }), data)
  const node = await startNode(t, today, redis, await tenantApp(t))
  await checkLogouts(t, node)
  t.hasStrict(await identify(node, { ticket }), identity)
})
