import { getEventListeners, once, setMaxListeners } from 'node:events'
import t from 'tap'
import { gate } from '../helpers/app.js'
import { clientOf, join, speak, startChannels, watch } from './helpers.js'

const alice = { sub: 'alice' }

/** `hang` ignores its signal, and never returns before the test's end. `note` records that it has run. */
async function start (t, channel, options) {
  const [hung, notes, signals] = [gate(), [], []]
  const methods = {
    hang (call) {
      signals.push(call.signal)
      return hung.wait()
    },
    note: (call, text) => notes.push(text),
    slowToJudge: { policy: hung.wait, handler: () => notes.push('judged') },
    describe: ({ id, meta }) => ({ id, meta })
  }
  const server = await startChannels(t, { doc: { methods, ...channel } }, options)
  t.teardown(hung.release)
  return { server, hung, notes, signals, doc: await join(t, server, alice, 'doc') }
}

t.test('a timeout aborts the handler, and the next call does not wait for it', async (t) => {
  const { doc, signals } = await start(t)
  await t.rejects(doc.with({ timeout: 20 }).call('hang'), { code: 'FST_WS_AUTH_TIMEOUT' })
  t.equal(await doc.call('note', 'next'), 1)
  t.equal(signals[0].reason.code, 'FST_WS_AUTH_HUB_CANCELLED')
})

t.test('a signal rejects with its reason as the cause, and a call that waits on the server never runs', async (t) => {
  const { doc, hung, notes, signals } = await start(t)
  const [running, waiting] = [new AbortController(), new AbortController()]
  const first = doc.with({ signal: running.signal }).call('hang')
  const second = doc.with({ signal: waiting.signal }).call('note', 'cancelled')
  await hung.reached
  waiting.abort('no longer needed')
  await t.rejects(second, { code: 'FST_WS_AUTH_HUB_CANCELLED', name: 'AbortError', cause: 'no longer needed' })
  running.abort()
  await Promise.all([t.rejects(first), once(signals[0], 'abort')])
  await doc.call('note', 'last')
  t.strictSame(notes, ['last'])
})

t.test('a call that is cancelled while its policy waits frees the queue, and never runs', async (t) => {
  const { doc, hung, notes } = await start(t)
  await t.rejects(doc.with({ timeout: 20 }).call('slowToJudge'), { code: 'FST_WS_AUTH_TIMEOUT' })
  await doc.call('note', 'next')
  hung.release(true)
  await doc.call('ping')
  t.strictSame(notes, ['next'])
})

t.test('cancelled handlers that go on still count as pending', async (t) => {
  const { doc, signals } = await start(t, { limits: { maxPendingCalls: 3 } })
  for (let i = 0; i < 3; i++) await t.rejects(doc.with({ timeout: 5 }).call('hang'), { code: 'FST_WS_AUTH_TIMEOUT' })
  await t.rejects(doc.call('hang'), { code: 'FST_WS_AUTH_LIMIT_EXCEEDED' })
  t.equal(signals.length, 3)
})

t.test('cancelling many calls at once does not pass maxMessagesPerSecond', async (t) => {
  const { doc, hung } = await start(t, {}, { limits: { maxMessagesPerSecond: 100 } })
  const controller = new AbortController()
  setMaxListeners(0, controller.signal)
  doc.call('hang').catch(() => {})
  const calls = Array.from({ length: 80 }, () => doc.with({ signal: controller.signal }).call('note'))
  controller.abort()
  await Promise.allSettled(calls)
  await t.rejects(doc.call('unknown'), { code: 'FST_WS_AUTH_HUB_METHOD_UNKNOWN' })
  hung.release()
})

t.test('a call that ends while it waits offline, or has ended before, never runs', async (t) => {
  const { server, notes } = await start(t)
  const signIn = gate()
  const client = clientOf(t, server, alice, { token: async () => signIn.wait() })
  const doc = watch(client, 'doc')
  const controller = new AbortController()
  const cancelled = doc.with({ signal: controller.signal, retry: true }).call('note', 'cancelled')
  controller.abort()
  await t.rejects(cancelled, { code: 'FST_WS_AUTH_HUB_CANCELLED' })
  await t.rejects(doc.with({ timeout: 5 }).call('note', 'late'), { code: 'FST_WS_AUTH_TIMEOUT' })
  await t.rejects(doc.with({ timeout: 5 }).stream('note', 'late').next(), { code: 'FST_WS_AUTH_TIMEOUT' })
  signIn.release(server.app.jwt.sign(alice))
  await doc.subscribed.next()
  await t.rejects(doc.with({ signal: controller.signal }).call('note', 'never'), { name: 'AbortError' })
  await doc.call('note', 'only')
  t.strictSame(notes, ['only'])
})

t.test('a call leaves no listener on its signal', async (t) => {
  const { doc } = await start(t)
  const { signal } = new AbortController()
  await doc.with({ signal }).call('ping')
  await t.rejects(doc.with({ signal }).call('unknown'))
  t.strictSame(getEventListeners(signal, 'abort'), [])
})

t.test('a wrong option throws, and names it', async (t) => {
  const { doc } = await start(t)
  for (const options of [{ timeout: 0 }, { retry: 3 }, { signal: {} }, { meta: 'a' }, { retries: 1 }]) {
    t.throws(() => doc.with(options), { code: 'FST_WS_AUTH_INVALID_OPTION', message: Object.keys(options)[0] })
  }
  t.throws(() => doc.with(), { code: 'FST_WS_AUTH_INVALID_ARGUMENT' })
})

t.test('a method gets meta, and an id of its own', async (t) => {
  const { doc } = await start(t)
  const meta = { traceparent: '00-1', é: '\n' }
  const seen = [await doc.with({ meta }).call('describe'), await doc.call('describe')]
  seen.push(await doc.with({ retry: true }).call('describe'), await doc.with({ retry: true }).call('describe'))
  t.strictSame(seen.map(({ meta }) => meta), [meta, {}, {}, {}])
  for (const { id } of seen) t.matchStrict(id, /^[\da-f]{32}$/)
  t.equal(new Set(seen.map(({ id }) => id)).size, 4)
})

t.test('bad meta and an unknown cancel get coded refusals, and the connection goes on', async (t) => {
  const { server, doc, notes } = await start(t)
  const sized = (bytes) => ({ a: 'x'.repeat(bytes - '{"a":""}'.length) })
  await doc.with({ meta: sized(2048) }).call('ping')
  await t.rejects(doc.with({ meta: sized(2049) }).call('note'), { code: 'FST_WS_AUTH_LIMIT_EXCEEDED' })
  for (const meta of [{ a: 1 }, { a: {} }, ['a'], JSON.parse('{"__proto__":"a"}')]) {
    await t.rejects(doc.with({ meta }).call('note'), { code: 'FST_WS_AUTH_HUB_BAD_CALL' })
  }
  t.strictSame(notes, [])

  const peer = await speak(server, { sub: 'mallory' })
  const refusal = { type: 'failed', id: 1, code: 'FST_WS_AUTH_HUB_BAD_CALL' }
  const hanging = doc.call('hang').catch(() => 'ended')
  for (let id = 1; id < 20; id++) t.hasStrict(await peer.ask({ type: 'cancel', id }), { ...refusal, id })
  t.equal(await Promise.race([hanging, 'still running']), 'still running')
  peer.control({ type: 'cancel', id: 'one' })
  t.equal((await peer.closed).code, 1008)
  doc.leave()
})
