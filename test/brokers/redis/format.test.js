// These literals are what released nodes have stored. Never change them: add a format instead.
import fc from 'fast-check'
import t from 'tap'
import { joinStore, key, message } from '../../helpers/broker-link.js'
import { redisServer, startRedis, until } from '../../helpers/redis.js'

const BODY = Buffer.from([
  'S\x00\x00\x00\x0c{"room":"a"}',
  'T\x00\x00\x00\x03h\xc3\xa9',
  'B\x00\x00\x00\x02\x00\xff',
  'C\x00\x00\x00\x1b{"ask":1,"command":"count"}',
  'R\x00\x00\x00\x7b{"ask":2,"revocation":{"kind":"user","value":"alice","issuer":"https://id.test","at":1700000000000,"until":32503680000000}}'
].join(''), 'latin1')
const DELIVERIES = [{ selector: { room: 'a' }, data: 'hé' }, { selector: { room: 'a' }, data: Buffer.from([0, 255]) }]
const REVOCATION = { kind: 'user', value: 'alice', issuer: 'https://id.test', at: 1700000000000, until: 32503680000000 }
const MEMBER = '{"v":1,"kind":"user","value":"alice","issuer":"https://id.test","until":32503680000000}'
const TICKET = '{"v":1,"value":"identity"}'

t.test('format 1', { skip: redisServer.skip }, async (t) => {
  const redis = await startRedis(t)
  const admin = redis.client({ protocol: 2 })
  t.beforeEach(() => admin.flushall())

  let sequence = 0
  /** Appends as another node would. */
  async function append (fields) {
    const { head, era } = await admin.hgetall(key('state'))
    const entry = { v: '1', prev: head, era, from: 'other', seq: ++sequence, after: '', ...fields }
    const script = 'redis.call("HSET", KEYS[2], "head", redis.call("XADD", KEYS[1], "*", unpack(ARGV)))'
    await admin.eval(script, 2, key('log'), key('state'), ...Object.entries(entry).flat())
  }
  const text = (data) => Buffer.from(`S\0\0\0\x011T\0\0\0${String.fromCharCode(data.length)}${data}`)

  t.test('is what a node writes', async (t) => {
    const node = await joinStore(t, redis, { hooks: { id: 'n1' } })
    for (const delivery of DELIVERIES) node.link.send(delivery)
    await Promise.all([
      node.link.ask('count'),
      node.link.revoke(REVOCATION),
      node.link.putTicket('hash', 'identity', 60_000)
    ])
    t.strictSame(await admin.zrange('ws-auth:{app}:nodes', 0, -1), ['n1'])
    await node.link.close()

    const names = ['log', 'revocation-ends', 'revocations', 'sizes', 'state', 'ticket-ends', 'tickets']
    t.strictSame((await admin.keys('*')).sort(), names.map((name) => `ws-auth:{app}:${name}`))
    const { era, since, run, ...state } = await admin.hgetall(key('state'))
    const entries = await admin.xrangeBuffer(key('log'), '-', '+')
    const ids = entries.map(([id]) => String(id))
    t.strictSame(entries.map(([, fields]) => fields.map((field) => field.toString('latin1'))), [
      ['v', '1', 'prev', '0-0', 'era', era],
      ['v', '1', 'prev', ids[0], 'era', era, 'from', 'n1', 'seq', '1', 'after', '', 'body', BODY.toString('latin1')],
      ['v', '1', 'prev', ids[1], 'era', era, 'from', 'n1', 'seq', '2', 'after', `${era} ${ids[1]}`, 'body', 'L\0\0\0\0']
    ])
    t.match(`${since} ${run}`, /^\d{13} [0-9a-f]{40}$/)
    t.strictSame(state, { v: '1', head: ids[2], bytes: '197', revocations: '1', 'ticket-bytes': '282' })
    t.strictSame(await admin.lrange(key('sizes'), 0, -1), [`${ids[0]} 0`, `${ids[1]} 192`, `${ids[2]} 5`])
    t.strictSame(await admin.zrange(key('revocations'), 0, -1, 'WITHSCORES'), [MEMBER, '1700000000000'])
    t.strictSame(await admin.zrange(key('revocation-ends'), 0, -1, 'WITHSCORES'), [MEMBER, '32503680000000'])
    t.strictSame(await admin.hgetall(key('tickets')), { hash: TICKET })
  })

  t.test('is what a node reads from the log, and answers in', async (t) => {
    const node = await joinStore(t, redis, {
      hooks: { id: 'n1', answer: async () => 7, revoke: (revocation) => { t.strictSame(revocation, REVOCATION) } }
    })
    await append({ body: BODY })
    await until(async () => await admin.xlen('ws-auth:{app}:answers:other') === 2)
    t.strictSame(node.deliveries, DELIVERIES)
    const answers = await admin.xrange(key('answers:other'), '-', '+')
    t.strictSame(answers.map(([, fields]) => fields), [
      ['answer', '{"v":1,"ask":1,"from":"n1","value":7}'],
      ['answer', '{"v":1,"ask":2,"from":"n1"}']
    ])
    t.ok(await admin.pttl(key('answers:other')) > 0)
    await append({ body: 'H\0\0\0\0D\0\0\0\0' })
    await until(() => node.gaps.length > 0)
    t.matchStrict([node.gaps, node.stats()], [[/other dropped messages/], { skipped: 0 }])
  })

  t.test('names the audience of a drop, and one that cannot be read is everyone', async (t) => {
    const audiences = []
    const node = await joinStore(t, redis, {
      maxQueuedBytes: 100,
      hooks: { missed: (cause, selector) => audiences.push(selector) }
    })
    node.link.send({ selector: { room: 'a' }, data: 'x'.repeat(101) })
    await until(() => node.stats().entriesWritten === 1)
    const [[, fields]] = await admin.xrevrange(key('log'), '+', '-', 'COUNT', 1)
    t.equal(fields.at(-1), 'D\0\0\0\x0c{"room":"a"}')
    await append({ body: 'D\0\0\0\x0c{"room":"a"}D\0\0\0\x01{' })
    await until(() => audiences.length === 2)
    t.strictSame(audiences, [{ room: 'a' }, undefined])
  })

  t.test('is what a node reads from the stores', async (t) => {
    await admin.zadd(key('revocations'), 1700000000000, MEMBER)
    const node = await joinStore(t, redis)
    t.strictSame([...node.revocations()], [REVOCATION])
    await admin.hset(key('tickets'), 'hash', TICKET, 'newer', '{"v":2,"value":"identity"}')
    await admin.zadd(key('ticket-ends'), 32503680000000, 'hash', 32503680000000, 'newer')
    t.equal(await node.link.takeTicket('hash'), 'identity')
    t.equal(await node.link.takeTicket('newer'), undefined)
    t.equal(node.logged(/stored ticket/).length, 1)
  })

  t.test('what cannot be read is logged without its content and skipped', async (t) => {
    const [node, sender] = await Promise.all([joinStore(t, redis), joinStore(t, redis)])
    const oddities = [
      () => admin.xadd(key('log'), '*', 'private', 'private'),
      () => admin.xadd(key(`answers:${node.id}`), '*', 'answer', 'private'),
      () => append({ v: '2', body: text('private') }),
      () => append({ seq: 'private', body: text('private') }),
      () => append({ after: 'private', body: text('private') }),
      () => append({}),
      () => append({ body: Buffer.concat([text('private'), Buffer.from('T\0\0\0\x09')]) }),
      () => append({ body: 'T\0\0\0\x07private' }),
      () => append({ body: 'C\0\0\0\x07private' }),
      () => append({ body: '?\0\0\0\x07private' })
    ]
    for (const [index, write] of oddities.entries()) {
      await write()
      await until(() => node.stats().skipped === index + 1)
    }
    await append({ body: Buffer.concat([text('kept'), Buffer.from('S\0\0\0\x01{T\0\0\0\x07private')]) })
    await sender.link.publish(message('after'))
    await node.receives('after')
    t.strictSame([node.received(), node.gaps, node.logged(/private/)], [['kept', 'after'], [], []])
    t.equal(node.logged(/Skipped/).length, oddities.length + 2)
  })

  t.test('no body stops the reader', async (t) => {
    const node = await joinStore(t, redis)
    const item = fc.tuple(fc.constantFrom(...'STBCR?'), fc.oneof(fc.json(), fc.string())).map(([type, payload]) => {
      const header = Buffer.from(`${type}\0\0\0\0`)
      header.writeUInt32BE(Buffer.byteLength(payload), 1)
      return Buffer.concat([header, Buffer.from(payload)])
    })
    const body = fc.oneof(
      fc.uint8Array().map((bytes) => Buffer.from(bytes)),
      fc.array(item).map((items) => Buffer.concat(items))
    )
    for (const sample of fc.sample(body, { seed: 1, numRuns: 200 })) await append({ body: sample })
    await append({ body: text('the end') })
    await node.receives('the end')
    t.strictSame([node.stats().outages, node.gaps], [0, []])
  })
})
