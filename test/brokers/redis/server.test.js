// Servers that allow less than a plain Redis does.
import t from 'tap'
import { joinStore, key, message, numbers, unavailable } from '../../helpers/broker-link.js'
import { redisServer, startRedis, until } from '../../helpers/redis.js'
import { SCRIPTS } from '../../../dist/lib/brokers/redis/scripts.js'
import { isMisconfigured } from '../../../dist/lib/brokers/redis/refusals.js'
import { documentedUser } from './acl.js'

const { skip } = redisServer
const MIB = 1024 * 1024

t.test('rights and settings', { skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client()
  const { rules, clientOptions } = documentedUser
  t.beforeEach(() => Promise.all([admin.flushall(), admin.acl('SETUSER', clientOptions.username, 'reset', ...rules)]))
  const forbid = (command) => admin.acl('SETUSER', clientOptions.username, `-${command}`)

  t.test('the documented ACL user can do everything', async (t) => {
    const options = { clientOptions: { ...clientOptions, db: 1 }, maxStreamEntries: 20 }
    const [a, b] = await Promise.all([joinStore(t, redis, options), joinStore(t, redis, options)])
    await Promise.all(
      numbers(0, 100).map((value) => a.revokeEverywhere({ kind: 'jti', value, at: 1, until: Date.now() + 60_000 }))
    )
    for (const number of numbers(0, 30)) await a.link.publish(message(number)).then(() => b.receives(number))
    await a.link.putTicket('key', 'value', 60_000)
    t.equal(await b.link.takeTicket('key'), 'value')
    t.strictSame([a.logs, b.logs], [[], []])
    t.strictSame(
      (await admin.acl('LOG')).filter((entry) => !/client\|/.test(JSON.stringify(entry).split('client-info')[0])),
      []
    )
  })

  t.test('a missing right stops the boot, and the error names the command', async (t) => {
    const inScripts = [...Object.values(SCRIPTS).join().matchAll(/redis\.p?call\('(\w+)'/g)]
      .map(([, command]) => command)
    for (const command of new Set([...inScripts, 'EVAL', 'EVALSHA', 'XREAD', 'ZSCAN']).values()) {
      if (command === 'INFO') continue
      await forbid(command)
      await t.rejects(
        joinStore(t, redis, { clientOptions }),
        { ...unavailable, message: new RegExp(`\\b${command}\\b`, 'i') },
        command
      )
      await admin.acl('SETUSER', clientOptions.username, `+${command}`)
    }
  })

  t.test('a right that is taken away later is named in the log', async (t) => {
    const node = await joinStore(t, redis, { clientOptions, timeout: 1000 })
    await forbid('TIME')
    await until(() => node.logged(/may not run TIME/).length > 0)
    await admin.acl('SETUSER', clientOptions.username, '+time')
    await until(() => node.logged(/is back/).length > 0)
    t.equal(node.logged(/may not run TIME/).length, 1)
  })

  t.test('a policy that evicts revocations, or a missing INFO, gets a warning at boot', async (t) => {
    for (const policy of ['allkeys-lru', 'allkeys-random', 'volatile-lru', 'volatile-ttl', 'noeviction']) {
      await admin.config('SET', 'maxmemory-policy', policy)
      const { logs } = await joinStore(t, redis)
      t.strictSame(
        logs.map((line) => JSON.parse(line).slice(0, 2)),
        policy.startsWith('allkeys') ? [['warn', { policy }]] : []
      )
    }
    await forbid('INFO')
    t.matchStrict(
      (await joinStore(t, redis, { clientOptions: { ...clientOptions, enableReadyCheck: false } })).logs,
      [/allow INFO/]
    )
  })

  t.test('a volatile policy evicts tickets and answers, and nothing else', async (t) => {
    const [a, b] = [await joinStore(t, redis), await joinStore(t, redis)]
    await a.revokeEverywhere({ kind: 'jti', value: 'lapsing', at: 1, until: Date.now() + 600_000 })
    await a.link.putTicket('key', 'value', 600_000)
    await admin.config('SET', 'maxmemory-policy', 'volatile-lru', 'maxmemory', 1)
    t.teardown(() => admin.config('SET', 'maxmemory-policy', 'noeviction', 'maxmemory', 0))
    await until(async () => (await admin.info('keyspace')).includes('expires=0'))
    const kept = ['cursors', 'log', 'nodes', 'revocation-ends', 'revocations', 'sizes', 'state']
    t.strictSame((await admin.keys('*')).sort(), kept.map(key))
    t.equal(await b.link.takeTicket('key'), undefined)
    t.strictSame([a.gaps, b.gaps, a.logs, b.logs], [[], [], [], []])
  })

  t.test('the eviction of either key of the tickets refuses them, and frees their room', async (t) => {
    const { link } = await joinStore(t, redis, { maxTicketBytes: 600 })
    for (const evicted of ['tickets', 'ticket-ends']) {
      for (const name of ['a', 'b']) await link.putTicket(name, 'value', 600_000)
      await admin.del(key(evicted))
      t.equal(await link.takeTicket('a'), undefined)
      for (const name of ['c', 'd']) await link.putTicket(name, 'value', 600_000)
      t.strictSame([await link.takeTicket('c'), await link.takeTicket('d')], ['value', 'value'])
    }
  })

  t.test('a write that is too large for the server blocks nothing', async (t) => {
    await admin.config('SET', 'proto-max-bulk-len', MIB)
    t.teardown(() => admin.config('SET', 'proto-max-bulk-len', 512 * MIB))
    const missed = []
    const hooks = { missed: (cause, selector) => missed.push(selector), answer: async (size) => 'x'.repeat(size) }
    const options = { grace: 400 }
    const [a, b] = await Promise.all([joinStore(t, redis, options), joinStore(t, redis, { ...options, hooks })])
    a.link.send(message('before'))
    const refused = t.rejects(a.link.publish({ selector: 'large', data: Buffer.alloc(2 * MIB) }), {
      ...unavailable, message: /keeps refusing/
    })
    for (const number of numbers(0, 20)) a.link.send(message(number.padEnd(100_000)))
    await Promise.all([refused, b.receives('19'.padEnd(100_000))])
    t.strictSame([b.received().map((text) => text.trim()), missed], [['before', ...numbers(0, 20)], ['large']])

    await t.rejects(a.link.revoke({ kind: 'jti', value: 'x'.repeat(2 * MIB), at: 1 }), {
      ...unavailable, message: /keeps refusing/
    })
    await t.rejects(a.link.ask(2 * MIB), { ...unavailable, message: /could not answer/ })
    t.strictSame(await a.link.ask(1), ['x'])
    t.equal(a.stats().queuedBytes, 0)
  })

  t.test('many revocations at once leave in commands of bounded size', async (t) => {
    await admin.config('SET', 'slowlog-log-slower-than', 0, 'slowlog-max-len', 100_000)
    t.teardown(() => admin.config('SET', 'slowlog-log-slower-than', -1))
    const node = await joinStore(t, redis)
    await Promise.all(numbers(0, 3000).map((value) => node.link.revoke({ kind: 'jti', value, at: 1 })))
    t.equal(await admin.zcard(key('revocations')), 3000)
    const scripts = (await admin.slowlog('GET', -1)).map(([, , , args]) => args).filter(([name]) => /^eval/i.test(name))
    t.ok(scripts.length > 0 && scripts.every((args) => args.length < 30))
    t.ok(node.stats().entriesWritten > 1)
  })
})

t.test('a server that lacks a command stops the boot', { skip }, async (t) => {
  const redis = await startRedis(t, { args: ['--rename-command', 'XTRIM', ''] })
  await t.rejects(joinStore(t, redis), { ...unavailable, message: /XTRIM/ })
})

t.test('the refusals of other servers count as a wrong set-up', async (t) => {
  const refusals = [
    'ERR ACL failure in script: User app has no permissions to run the \'time\' command',
    'ERR This Redis command is not allowed from script',
    'ERR This Valkey command is not allowed from script',
    'ERR Unknown command called from script'
  ]
  for (const reason of refusals) t.ok(isMisconfigured(reason), reason)
  for (const reason of ['LOADING Redis is loading the dataset in memory', 'Connection is closed.']) {
    t.notOk(isMisconfigured(reason), reason)
  }
})
