import t from 'tap'
import { redisBroker } from 'fastify-ws-auth/redis'
import { joinBroker, joinStore, key, message, numbers, unavailable } from '../../helpers/broker-link.js'
import { startProxy } from '../../helpers/store-proxy.js'
import { redisServer, startRedis, until } from '../../helpers/redis.js'

const { skip } = redisServer
const invalid = (message) => ({ code: 'FST_WS_AUTH_INVALID_OPTION', message })

t.test('the broker and the client it is given', { skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  t.beforeEach(() => admin.flushall())

  t.test('bad arguments say how to mend them', async (t) => {
    for (const client of [undefined, redis.url, {}, { duplicate () {} }]) {
      t.throws(() => redisBroker(client), invalid(/an ioredis client/))
    }
    t.throws(() => redisBroker(admin, 'app'), invalid(/be an object/))
    t.throws(() => redisBroker(admin, { prefx: 'app' }), invalid(/unknown option "redisBroker.prefx"/))
    const bad = {
      prefix: ['', undefined, 1],
      timeout: [5, '5000', Infinity],
      grace: [0, NaN],
      recoveryWindow: [-1],
      nodeTimeout: [null],
      maxTicketBytes: [0, 1.5],
      maxStreamBytes: [Infinity]
    }
    for (const [name, values] of Object.entries(bad)) {
      for (const value of values) {
        t.throws(() => redisBroker(admin, { [name]: value }), invalid(`"redisBroker.${name}" must`))
      }
    }
  })

  const styles = [
    { keyPrefix: 'outer:', db: 3 },
    { enableOfflineQueue: false, maxRetriesPerRequest: 0, retryStrategy: () => null },
    { autoResendUnfulfilledCommands: true, enableAutoPipelining: true, reconnectOnError: () => 2 },
    { commandTimeout: 1, socketTimeout: 1, blockingTimeout: 1 },
    { stringNumbers: true, protocol: 3, replyMapping: 'resp3' }
  ]
  for (const clientOptions of styles) {
    t.test(`messages arrive once across a cut with ${Object.keys(clientOptions).join(', ')}`, async (t) => {
      const proxy = await startProxy(t, redis)
      const [a, b] = await Promise.all([
        joinStore(t, redis, { clientOptions, via: proxy }),
        joinStore(t, redis, { clientOptions })
      ])
      const cut = proxy.cutBeforeConfirming('first')
      a.link.send(message('first'))
      await cut
      proxy.restore()
      await a.link.publish(message('second'))
      t.strictSame(await a.link.ask('count'), [{ command: 'count', from: b.id }])
      t.strictSame(b.received(), ['first', 'second'])
      await a.link.putTicket('key', 'value', 60_000)
      t.equal(await b.link.takeTicket('key'), 'value')
      await a.link.revoke({ kind: 'jti', value: 'a', at: 5 })
      t.strictSame([...(await joinStore(t, redis, { clientOptions })).revocations()], [
        { kind: 'jti', value: 'a', at: 5 }
      ])
      t.equal(b.stats().outages, 0)
      t.equal(await redis.client({ db: clientOptions.db }).exists((clientOptions.keyPrefix ?? '') + key('log')), 1)
    })
  }

  t.test('closing sends what is queued, ends the two extra connections and leaves the client alone', async (t) => {
    const client = redis.client({ connectionName: 'mine' })
    const countConnections = async () => (await admin.client('LIST')).match(/name=mine/g).length
    await client.ping()
    const reader = await joinStore(t, redis)
    const node = await joinBroker(t, redisBroker(client, { prefix: 'app', recoveryWindow: 0 }))
    t.equal(await countConnections(), 3)
    for (const number of numbers(0, 100)) node.link.send(message(number))
    await node.link.close()
    t.strictSame(await admin.zrange(key('nodes'), 0, -1), [reader.id])
    await reader.receives('99')
    await until(async () => await countConnections() === 1)
    t.equal(await client.ping(), 'PONG')
    t.strictSame([node.logs, client.listenerCount('error')], [[], 1])
  })

  t.test('prefixes that differ only in braces or escapes stay apart', async (t) => {
    const prefixes = ['a', '{a}', 'a}', '}', '%7D', 'a}:log']
    const nodes = await Promise.all(prefixes.map((prefix) => joinStore(t, redis, { prefix })))
    for (const node of nodes) t.strictSame(await node.link.ask('anyone?'), [])
    for (const name of await admin.keys('*')) t.match(name, /^ws-auth:\{[^{}]+\}:[a-z-]+$/)
  })

  t.test('a turn of sends is one entry', async (t) => {
    const [a, b] = await Promise.all([joinStore(t, redis), joinStore(t, redis)])
    for (const number of numbers(0, 5000)) a.link.send(message(number))
    await b.receives('4999')
    t.equal(await admin.xlen(key('log')), 2, 'beside the one that opens the era')
  })

  t.test('tickets are bounded, and lapsed ones make room', async (t) => {
    const { link } = await joinStore(t, redis, { maxTicketBytes: 600 })
    await link.putTicket('a', 'a', 60_000)
    await link.putTicket('b', 'b', 60_000)
    await t.rejects(link.putTicket('c', 'c', 60_000), { ...unavailable, message: /maxTicketBytes/ })
    t.equal(await link.takeTicket('b'), 'b')
    await link.putTicket('c', 'c', 0.5)
    await until(async () => await admin.hlen(key('tickets')) === 1)
    await t.rejects(link.putTicket('d', 'd'.repeat(100), 60_000), unavailable)
    await link.putTicket('d', 'd', 60_000)
    t.equal(await link.takeTicket('a'), 'a')
    await admin.del(key('tickets'), key('ticket-ends'))
    await t.resolves(link.putTicket('e', 'e'.repeat(300), 60_000), 'keys that expire as a whole free all their room')
  })

  t.test('a slow answer is awaited past timeout and nodeTimeout, but not past answerTimeout', async (t) => {
    const answer = (delay) => new Promise((resolve) => setTimeout(resolve, delay, 'done').unref())
    const options = { timeout: 1000, nodeTimeout: 1000 }
    const slow = await joinStore(t, redis, { ...options, hooks: { answer } })
    const patient = await joinStore(t, redis, options)
    t.strictSame(await patient.link.ask(1500), ['done'])
    const hasty = await joinStore(t, redis, { answerTimeout: 500 })
    await t.rejects(hasty.link.ask(600_000), { ...unavailable, message: slow.id })
  })

  t.test('a command that a node cannot run rejects the asker', async (t) => {
    const a = await joinStore(t, redis)
    const b = await joinStore(t, redis, { hooks: { answer () { throw new Error('unknown command') } } })
    await t.rejects(a.link.ask('future'), { ...unavailable, message: `node ${b.id} could not answer` })
    t.equal(b.logged(/unknown command/).length, 1)
  })

  t.test('a wrong password, a missing right or a missing database stops the boot', async (t) => {
    await admin.acl('SETUSER', 'limited', 'on', '>right', '~other:*', '+@all')
    const cases = [
      [{ username: 'limited', password: 'wrong' }, /WRONGPASS/],
      [{ username: 'limited', password: 'right' }, /NOPERM/],
      [{ db: 99 }, /DB index/]
    ]
    for (const [clientOptions, message] of cases) {
      await t.rejects(joinStore(t, redis, { clientOptions }), { ...unavailable, message })
    }
  })
})

t.test('a used ticket does not come back with older data', { skip }, async (t) => {
  const redis = await startRedis(t)
  const node = await joinStore(t, redis)
  await node.link.putTicket('key', 'value', 600_000)
  await redis.client().save()
  t.equal(await node.link.takeTicket('key'), 'value')
  await redis.kill()
  await redis.start()
  await until(() => node.logged(/is back/).length > 0)
  t.equal(await node.link.takeTicket('key'), undefined)
})
