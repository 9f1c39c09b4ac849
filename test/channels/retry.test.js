import { once } from 'node:events'
import t from 'tap'
import { z } from 'zod'
import { memoryBroker } from 'fastify-ws-auth'
import { CallError } from 'fastify-ws-auth/channels'
import { gate } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { clientOf, connectionOf, join, queueOf, startChannels, watch } from './helpers.js'
import { alice, brokerWith, createDesk, moveTo, retrySuite, save, speakOn, UNKNOWN } from './retry-suite.js'

t.test('on two nodes', async (t) => retrySuite(t, memoryBroker))
t.test('with resume', async (t) => retrySuite(t, memoryBroker, { resume: true }))

async function start (t, options, channel) {
  const desk = createDesk(t)
  const node = await desk.start(undefined, options, channel)
  return { desk, node, doc: await join(t, node, alice, 'doc') }
}

/** Moves the clocks of both sides on, with no timer firing, as a sleep does. */
function skipTime (t, duration, clocks = [Date, performance]) {
  for (const clock of clocks) {
    const now = clock.now.bind(clock)
    t.capture(clock, 'now', () => now() + duration)
  }
}

t.test('with the default broker, a call outlives a dropped link, and a plain one does not', async (t) => {
  const { desk, node, doc } = await start(t, {}, { limits: { maxConcurrentCalls: 2 } })
  const [saving, plain] = [save(doc, 'slow'), doc.call('save', 'slow plain')]
  await desk.tries(2)
  connectionOf(node, 'alice').socket.terminate()
  await Promise.all([t.rejects(plain, { code: 'FST_WS_AUTH_CONNECTION_CLOSED' }), desk.tries(3)])
  desk.held.release()
  t.equal(await saving, 'alice saved slow')
  t.strictSame(desk.signals.map(({ aborted }) => aborted), [false, true])
})

t.test('another process with the default broker cannot know, and does not run the call again', async (t) => {
  const { desk, doc } = await start(t)
  const saving = save(doc, 'slow')
  await desk.held.reached
  moveTo(doc, await desk.start())
  await t.rejects(saving, UNKNOWN)
  t.equal(await save(doc, 'next'), 'alice saved next')
  t.strictSame(desk.runs, ['slow', 'next'])
})

t.test('a call that a draining process has not started is new for the next', async (t) => {
  const { desk, node, doc } = await start(t)
  const next = await desk.start()
  doc.client.on('close', () => moveTo(doc, next))
  const plain = doc.call('save', 'slow')
  await desk.held.reached
  node.app.wsAuth.drain({ over: 0 })
  const saving = save(doc, 'late')
  desk.held.release()
  t.strictSame(await Promise.all([plain, saving]), ['alice saved slow', 'alice saved late'])
})

t.test('a kick aborts the call, and its caller is not told that it has not run', async (t) => {
  const { desk, node, doc } = await start(t)
  const saving = save(doc, 'slow')
  await desk.held.reached
  connectionOf(node, 'alice').close(4401)
  await Promise.all([once(desk.signals[0], 'abort'), t.rejects(saving, UNKNOWN)])
  t.equal(desk.runs.length, 1)
})

t.test('a call waits while its channel is out of order after a reconnect', async (t) => {
  let opened = 0
  const { desk, node, doc } = await start(t, {}, { onSubscribe () { if (++opened === 2) throw new Error('outage') } })
  const saving = save(doc, 'slow')
  await desk.held.reached
  connectionOf(node, 'alice').socket.terminate()
  t.equal((await doc.unsubscribed.next()).willRetry, true)
  const behind = save(doc, 'behind')
  desk.held.release()
  t.strictSame(await Promise.all([saving, behind]), ['alice saved slow', 'alice saved behind'])
})

for (const code of ['ECONNREFUSED', undefined]) {
  t.test(`when the channel's policy throws ${code ?? 'a plain error'}, a running call is unknown and the next runs later`, async (t) => {
    let judged = 0
    function policy () {
      if (++judged === 2) throw Object.assign(new Error('outage'), { code })
      return true
    }
    const { desk, node, doc } = await start(t, {}, { policy })
    const closes = queueOf(doc.client, 'close')
    const [running, behind] = [save(doc, 'slow'), save(doc, 'behind')]
    await t.rejects(doc.call('unknown'))
    await node.app.wsAuth.within('a').all().reauthorize()
    await doc.subscribed.next()
    await t.rejects(doc.call('unknown'), { code: 'FST_WS_AUTH_HUB_METHOD_UNKNOWN' })
    desk.held.release()
    await t.rejects(running, UNKNOWN)
    t.strictSame([await behind, desk.runs, closes.unread], ['alice saved behind', ['slow', 'behind'], []])
  })
}

t.test('a refusal by onSubscribe after a reconnect is not taken for the call\'s own error', async (t) => {
  let opened = 0
  const { desk, node, doc } = await start(t, {}, { onSubscribe () { if (++opened === 2) throw new CallError('Shut') } })
  const saving = save(doc, 'slow')
  await desk.held.reached
  connectionOf(node, 'alice').socket.terminate()
  await t.rejects(saving, { ...UNKNOWN, cause: { message: 'Shut' } })
})

t.test('calls that outlive their links are capped for each user', async (t) => {
  const { desk, node } = await start(t)
  async function abandon (sub, slot) {
    const peer = await speakOn(node, { ...alice, sub })
    peer.retry({ slot, args: ['slow'.padEnd(1_000_000)] }).catch(() => {})
    await desk.tries(desk.judged + 1)
    connectionOf(node, sub).socket.terminate()
    await peer.closed
    return desk.signals.at(-1).aborted
  }
  const aborted = []
  for (let slot = 0; slot < 19; slot++) aborted.push(await abandon('mallory', String(slot)))
  t.strictSame(aborted, [...Array(17).fill(false), true, true])
  t.equal(await abandon('bob', 's'), false)
  desk.held.release()
  desk.held = gate()
  t.equal(await abandon('mallory', 's'), false, 'those that have ended no longer count')
})

t.test('a later try that a schema or a limit refuses is unknown, since the first may have run', async (t) => {
  const [made, held] = [new Set(), gate()]
  const isNew = z.string().refine((name) => !made.has(name))
  const make = { args: [isNew], handler: (call, name) => made.add(name) && held.wait() }
  const { node, doc } = await start(t, {}, { methods: { make } })
  const making = doc.with({ retry: true }).call('make', 'x')
  await held.reached
  connectionOf(node, 'alice').socket.terminate()
  await t.rejects(making, UNKNOWN)
  await t.rejects(doc.with({ retry: true }).call('make', 'x'), { code: 'FST_WS_AUTH_HUB_BAD_CALL' })
  held.release()
})

t.test('a device that has slept for two minutes does not have its call run', async (t) => {
  const { desk, node, doc } = await start(t)
  connectionOf(node, 'alice').socket.terminate()
  const saving = save(doc, 'lost on the way')
  skipTime(t, 121_000, [Date])
  await t.rejects(saving, UNKNOWN)
  t.strictSame(desk.runs, [])
})

t.test('the client gives a call up after two minutes, and the store forgets it a little later', async (t) => {
  const clock = fakeClock(t, ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'performance'])
  const { desk, node, doc } = await start(t, { heartbeat: false })
  const peer = await speakOn(node, alice)
  await peer.retry()
  const saving = save(doc, 'slow')
  await desk.held.reached
  clock.tick(120_000)
  await Promise.all([t.rejects(saving, UNKNOWN), once(desk.signals[1], 'abort')])
  clock.tick(29_000)
  t.equal((await peer.retry({ args: ['y'] })).code, 'FST_WS_AUTH_HUB_BAD_CALL')
  clock.tick(11_000)
  t.equal((await peer.retry({ args: ['y'] })).value, 'alice saved y')
})

t.test('a try that has waited on the server for two minutes does not run', async (t) => {
  const { desk, doc } = await start(t)
  const [slow, saving] = [doc.call('save', 'slow'), save(doc, 'behind')]
  await desk.held.reached
  await t.rejects(doc.call('unknown'))
  skipTime(t, 121_000)
  desk.held.release()
  await Promise.all([slow, t.rejects(saving, UNKNOWN)])
  t.strictSame(desk.runs, ['slow'])
})

t.test('a call whose client does not come back is aborted when its two minutes are over', async (t) => {
  const { desk, node } = await start(t)
  const peer = await speakOn(node, alice)
  peer.retry({ args: ['slow'], age: 119_700 }).catch(() => {})
  await desk.held.reached
  peer.socket.terminate()
  await t.resolves(once(desk.signals[0], 'abort'))
})

t.test('a store that fails after it has taken a write is asked again', async (t) => {
  const failures = { claim: 2, finish: 1 }
  const flaky = (calls, name) => async (...args) => {
    const reply = calls[name](...args)
    if (failures[name]-- > 0) throw new Error('cut')
    return reply
  }
  const desk = createDesk(t)
  const node = await desk.start(brokerWith((calls) => {
    return { ...calls, claim: flaky(calls, 'claim'), finish: flaky(calls, 'finish') }
  }))
  t.equal(await save(await join(t, node, alice, 'doc'), 'x'), 'alice saved x')
  await node.app.close()
  t.strictSame([desk.runs, failures], [['x'], { claim: -1, finish: -1 }])
})

t.test('a later try does not wait for a claim whose reply was lost, once that try has ended', async (t) => {
  const [desk, claimed] = [createDesk(t), gate()]
  let [isAway, isBroken] = [true, false]
  const unlessAway = (reply) => isAway ? Promise.reject(new Error('cut')) : reply()
  function policy () {
    if (isBroken) throw new Error('outage')
    return true
  }
  const node = await desk.start(brokerWith((calls) => ({
    ...calls,
    claim (claim) {
      const reply = calls.claim(claim)
      claimed.wait()
      return unlessAway(() => reply)
    },
    finish: (...args) => unlessAway(() => calls.finish(...args))
  })), {}, { policy })
  const doc = await join(t, node, alice, 'doc')
  const saving = save(doc, 'x')
  await claimed.reached
  isBroken = true
  await node.app.wsAuth.within('a').all().reauthorize()
  isAway = isBroken = false
  await t.rejects(saving, UNKNOWN)
  t.strictSame([await save(doc, 'next'), desk.runs], ['alice saved next', ['next']])
})

t.test('a call that ends while the store is away holds up no other channel', async (t) => {
  const claimed = gate()
  function away () {
    claimed.wait()
    return Promise.reject(new Error('cut'))
  }
  const broker = brokerWith((calls) => ({ ...calls, claim: away, finish: away }))
  const node = await startChannels(t, { 'doc/:id': { methods: { read: () => 'read' } } }, { broker })
  const doc = await join(t, node, alice, 'doc/1')
  const waiting = doc.with({ retry: true }).call('read')
  await claimed.reached
  doc.leave()
  await t.rejects(waiting, { code: 'FST_WS_AUTH_NOT_SUBSCRIBED' })
  t.equal(await doc.client.channel('doc/2').with({ timeout: 30_000 }).call('read'), 'read')
})

t.test('a later try that finds the store full is unknown, since the first may yet run', async (t) => {
  const node = await createDesk(t).start(brokerWith((calls) => ({ ...calls, claim: () => 'full' })))
  const peer = await speakOn(node, alice)
  t.equal((await peer.retry()).code, 'FST_WS_AUTH_LIMIT_EXCEEDED')
  t.equal((await peer.retry({ age: 1 })).code, UNKNOWN.code)
})

t.test('a call that loses its right while its claim is on the way never runs', async (t) => {
  const [desk, claiming] = [createDesk(t), gate()]
  const node = await desk.start(brokerWith((calls) => ({
    ...calls, claim: (claim) => claiming.wait().then(() => calls.claim(claim))
  })))
  const [doc, bob] = [await join(t, node, alice, 'doc'), await join(t, node, { ...alice, sub: 'bob' }, 'doc')]
  const calls = [save(doc, 'no role'), save(bob, 'revoked')].map((call) => call.catch(({ code }) => code))
  await desk.tries(2)
  doc.client.claims = { ...alice, roles: [] }
  await doc.client.refresh()
  bob.client.abort()
  await node.app.wsAuth.revoke({ user: 'bob' })
  claiming.release()
  t.strictSame(await Promise.all(calls), ['FST_WS_AUTH_FORBIDDEN', 'FST_WS_AUTH_CONNECTION_CLOSED'])
  await doc.call('ping')
  t.strictSame(desk.runs, [])
})

t.test('a first try moves to a new era only once its client has shown that it is still on the link', async (t) => {
  const desk = createDesk(t)
  const node = await desk.start(brokerWith((calls) => ({ ...calls, era: 'past' })))
  const peer = await speakOn(node, alice)
  t.equal((await peer.retry()).type, 'era')
  t.equal((await peer.answer()).type, 'era', 'it asks again')
  t.strictSame(desk.runs, [])
  const doc = await join(t, node, alice, 'doc')
  t.strictSame(await Promise.all([save(doc, 'a'), save(doc, 'b')]), ['alice saved a', 'alice saved b'])
  peer.socket.terminate()
})

t.test('an honest client keeps few records, and made-up slots fill only their own user\'s share', async (t) => {
  const slots = new Set()
  const desk = createDesk(t)
  const limits = { maxBytesPerSecond: Infinity, maxMessagesPerSecond: Infinity }
  const node = await desk.start(brokerWith((calls) => ({
    ...calls, claim: (claim) => slots.add(claim.slot) && calls.claim(claim)
  })), { limits })
  const doc = await join(t, node, { ...alice, sub: 'bob' }, 'doc')
  for (let i = 0; i < 50; i++) await Promise.all([save(doc, 'a'), save(doc, 'b')])
  t.equal(slots.size, 2)

  const peer = await speakOn(node, alice)
  const { era } = peer.welcome.channels
  for (let id = 0; id < 20_000; id++) {
    peer.control({ type: 'call', id, channel: 'doc', method: 'read', args: [], slot: `s${id}`, era })
  }
  await peer.take(20_000)
  t.equal((await peer.retry()).code, 'FST_WS_AUTH_LIMIT_EXCEEDED')
  t.equal((await (await speakOn(node, { ...alice, org: 'b' })).retry()).code, 'FST_WS_AUTH_LIMIT_EXCEEDED')
  t.equal((await (await speakOn(node, { ...alice, sub: 'bob' })).retry()).value, 'bob saved x')
})

t.test('a malformed try gets a coded refusal', async (t) => {
  const { desk, node } = await start(t)
  const peer = await speakOn(node, alice)
  for (const fields of [
    { slot: 1 }, { slot: null }, { slot: '' }, { slot: 'a b' }, { slot: 'x'.repeat(41) },
    { era: undefined }, { era: '\0' }, { era: 'x'.repeat(65) }, { stream: true }
  ]) t.equal((await peer.retry(fields)).code, 'FST_WS_AUTH_HUB_BAD_CALL', JSON.stringify(fields))
  for (const age of [-1, '1', null, 1e300]) t.equal((await peer.retry({ age })).code, UNKNOWN.code)
  t.strictSame(desk.runs, [])
})

t.test('a broker with no store of calls, and an anonymous caller, are told why', async (t) => {
  const desk = createDesk(t)
  const doc = await join(t, await desk.start(brokerWith(() => undefined)), alice, 'doc')
  await t.rejects(save(doc, 'x'), { code: 'FST_WS_AUTH_UNSUPPORTED', message: /broker/ })
  t.equal(await doc.call('save', 'plain'), 'alice saved plain')

  const open = { policy: 'anonymous', methods: { read () {} } }
  const node = await startChannels(t, { doc: open }, { defaultPolicy: 'anonymous' })
  const guest = watch(clientOf(t, node, {}, { token: () => null }), 'doc')
  await t.rejects(guest.with({ retry: true }).call('read'), { code: 'FST_WS_AUTH_UNSUPPORTED', message: /anonymous/ })
})
