import { once } from 'node:events'
import { memoryBroker } from 'fastify-ws-auth'
import { CallError } from 'fastify-ws-auth/channels'
import { gate, nowInSeconds, sign } from '../helpers/app.js'
import { until } from '../helpers/redis.js'
import { startProxy } from '../helpers/store-proxy.js'
import { connectionOf, join, speak, startChannels, TENANTS } from './helpers.js'

export const alice = { sub: 'alice', roles: ['writer'], org: 'a' }
export const UNKNOWN = { code: 'FST_WS_AUTH_OUTCOME_UNKNOWN' }

/** What the nodes of one test share. `save` is held at `desk.held` for the text 'slow'. */
export function createDesk (t) {
  const desk = { runs: [], signals: [], held: gate(), judged: 0, onJudged () {} }
  const save = {
    policy ({ identity }) {
      desk.onJudged(++desk.judged)
      return identity.groups.role.includes('writer')
    },
    async handler (call, text) {
      desk.runs.push(text)
      desk.signals.push(call.signal)
      if (text.startsWith('slow')) await desk.held.wait()
      if (text.endsWith('error')) throw new CallError(`No ${text}`)
      return `${call.identity.user} saved ${text}`
    }
  }
  return Object.assign(desk, {
    async start (broker, options, channel) {
      const methods = { save, read: () => 'public', id: (call) => call.id }
      const node = await startChannels(t, { doc: { methods, ...channel } }, { ...TENANTS, broker, ...options })
      // Teardowns run in reverse, and the node would wait for a handler that is held.
      t.teardown(() => desk.held.release())
      return node
    },
    /** Resolves once the policy has been asked so often, so that the last try is about to ask the store. */
    tries: (count) => new Promise((resolve) => { desk.onJudged = (judged) => judged === count && resolve() })
  })
}

/** The default broker, with `change(calls)` in place of its store of calls. */
export function brokerWith (change) {
  const broker = memoryBroker()
  return {
    connect (node) {
      const link = broker.connect(node)
      return { ...link, calls: change(link.calls) }
    }
  }
}

export const save = (doc, text, options) => doc.with({ retry: true, ...options }).call('save', text)

/** The client leaves its link, and comes back on `node`. */
export function moveTo (doc, node) {
  doc.client.url = `${node.url}/ws`
}

/** A client that speaks by hand. `retry(fields)` gives the answer to one try. */
export async function speakOn (node, claims) {
  const peer = await speak(node, claims)
  await peer.ask({ type: 'subscribe', id: 1, channel: 'doc' })
  const call = { type: 'call', id: 7, channel: 'doc', method: 'save', args: ['x'], slot: 's' }
  return Object.assign(peer, { retry: (fields) => peer.ask({ ...call, era: peer.welcome.channels.era, ...fields }) })
}

/** Calls with `retry` on two nodes. Each `createBroker()` gives the broker of a separate app. */
export function retrySuite (t, createBroker, pluginOptions) {
  async function startPair (t, options) {
    const [desk, broker] = [createDesk(t), createBroker()]
    const [a, b] = await Promise.all([1, 2].map(() => desk.start(broker, { ...pluginOptions, ...options })))
    return { desk, a, b, doc: await join(t, a, alice, 'doc') }
  }

  /** The call 'slow' is running on `a`, and its second try waits on `b`. */
  async function startMoved (t, { text = 'slow', ...options } = {}) {
    const pair = await startPair(t)
    const saving = save(pair.doc, text, options)
    await pair.desk.held.reached
    moveTo(pair.doc, pair.b)
    await pair.desk.tries(2)
    return { ...pair, saving }
  }

  t.test('a dropped link does not abort the call, and another node gives its result', async (t) => {
    const { desk, saving } = await startMoved(t)
    desk.held.release()
    t.equal(await saving, 'alice saved slow')
    t.strictSame([desk.runs, desk.signals[0].aborted], [['slow'], false])
  })

  t.test('its error travels the same way', async (t) => {
    const { desk, saving } = await startMoved(t, { text: 'slow error' })
    desk.held.release()
    await t.rejects(saving, { code: 'FST_WS_AUTH_CALL_ERROR', message: 'No slow error' })
    t.equal(desk.runs.length, 1)
  })

  t.test('calls keep their order and run once, though the old node still takes its link for alive', async (t) => {
    const { desk, a, b } = await startPair(t)
    const proxy = await startProxy(t, { host: '127.0.0.1', port: a.port })
    const doc = await join(t, { url: `ws://127.0.0.1:${proxy.port}` }, alice, 'doc')
    const texts = ['slow', ...'abcdefghij']
    const results = texts.slice(0, 6).map((text) => save(doc, text))
    await desk.held.reached
    proxy.blackHole()
    results.push(...texts.slice(6).map((text) => save(doc, text)))
    moveTo(doc, b)
    await desk.tries(2)
    desk.held.release()
    t.strictSame(await Promise.all(results), texts.map((text) => `alice saved ${text}`))
    t.strictSame(desk.runs, texts)
    proxy.cut()
  })

  t.test('a cancel on another node aborts the handler', async (t) => {
    const controller = new AbortController()
    const { desk, saving } = await startMoved(t, { signal: controller.signal })
    controller.abort()
    await Promise.all([t.rejects(saving, { name: 'AbortError' }), once(desk.signals[0], 'abort')])
  })

  t.test('a call that is cancelled on a new link does not run from the queue of the old one', async (t) => {
    const { desk, a, b } = await startPair(t)
    const [old, next] = [await speakOn(a, alice), await speakOn(b, alice)]
    old.control({ type: 'call', id: 2, channel: 'doc', method: 'save', args: ['slow'] })
    next.control({ type: 'call', id: 2, channel: 'doc', method: 'save', args: ['slow'] })
    await desk.tries(2)
    const answers = [old.retry(), next.retry({ age: 1 })]
    next.control({ type: 'cancel', id: 7 })
    t.equal((await answers[1]).code, 'FST_WS_AUTH_HUB_CANCELLED')
    await b.app.wsAuth.within('a').all().count()
    desk.held.release()
    t.equal((await answers[0]).id, 2)
    t.equal((await old.answer()).code, 'FST_WS_AUTH_HUB_CANCELLED')
    t.strictSame(desk.runs, ['slow', 'slow'])
  })

  t.test('a kick on the new node aborts the handler', async (t) => {
    const { desk, b, saving } = await startMoved(t)
    connectionOf(b, 'alice').close(4403)
    await Promise.all([t.rejects(saving, { code: 'FST_WS_AUTH_FORBIDDEN' }), once(desk.signals[0], 'abort')])
  })

  t.test('a caller who loses the policy meanwhile gets no result, and the handler is aborted', async (t) => {
    const { desk, b, saving } = await startMoved(t)
    const aborted = once(desk.signals[0], 'abort')
    connectionOf(b, 'alice').refresh(sign({ ...alice, roles: [] }))
    await Promise.all([t.rejects(saving, { code: 'FST_WS_AUTH_FORBIDDEN' }), aborted])
  })

  const STOPS = {
    'a revocation': (scope, user) => scope.revoke({ user }),
    'a kick': (scope, user) => scope.to({ user }).close(),
    'a reauthorize of its channel': (scope, user) => scope.channel('doc').to({ user }).reauthorize()
  }
  for (const [what, stop] of Object.entries(STOPS)) {
    t.test(`${what} aborts a call whose link has dropped`, async (t) => {
      const { desk, a, b, saving, doc } = await startMoved(t)
      doc.client.abort()
      await t.rejects(saving, { code: 'FST_WS_AUTH_CONNECTION_CLOSED' })
      await until(() => a.app.wsAuth.stats().connections + b.app.wsAuth.stats().connections === 0)
      await stop(b.app.wsAuth.within('a'), 'bob')
      await stop(b.app.wsAuth.within('b'), 'alice')
      t.equal(desk.signals[0].aborted, false)
      await stop(b.app.wsAuth.within('a'), 'alice')
      t.equal(desk.signals[0].aborted, true)
    })
  }

  t.test('a call that outlasts a drain finishes on its node, and those behind it run on the next', async (t) => {
    const { desk, a, b, doc } = await startPair(t, { shutdownTimeout: 60 })
    doc.client.on('close', () => moveTo(doc, b))
    const results = [save(doc, 'slow'), save(doc, 'behind')]
    await desk.held.reached
    await Promise.all([a.app.wsAuth.drain({ over: 0 }), desk.tries(2)])
    desk.held.release()
    t.strictSame(await Promise.all(results), ['alice saved slow', 'alice saved behind'])
    t.strictSame(desk.runs, ['slow', 'behind'])
  })

  t.test('a call whose node shuts down under it is unknown, and is not run again', async (t) => {
    const { desk, a, b, doc } = await startPair(t, { shutdownTimeout: 60 })
    doc.client.on('close', () => moveTo(doc, b))
    const saving = save(doc, 'slow')
    await desk.held.reached
    await Promise.all([a.app.close(), t.rejects(saving, UNKNOWN)])
    t.equal(await save(doc, 'next'), 'alice saved next')
    t.strictSame([desk.runs, desk.signals[0].aborted], [['slow', 'next'], true])
  })

  t.test('a stored result goes only to the same principal, for the same call, while the policy passes', async (t) => {
    const { desk, a, b } = await startPair(t)
    const answerTo = async (claims, fields) => {
      const { value, code } = await (await speakOn(b, claims)).retry({ age: 1, ...fields })
      return value ?? code
    }
    const first = await speakOn(a, alice)
    t.equal((await first.retry()).value, 'alice saved x')
    t.equal(await answerTo(alice), 'alice saved x')
    t.strictSame(desk.runs, ['x'])
    t.equal(await answerTo({ ...alice, roles: [] }), 'FST_WS_AUTH_FORBIDDEN')
    t.equal(await answerTo({ ...alice, roles: [] }, { method: 'read' }), 'FST_WS_AUTH_HUB_BAD_CALL')
    t.equal(await answerTo(alice, { args: ['y'] }), 'FST_WS_AUTH_HUB_BAD_CALL')
    t.equal(await answerTo(alice, { id: 6 }), UNKNOWN.code, 'an earlier call of the slot is over')
    t.strictSame(desk.runs, ['x'])

    const others = [{ ...alice, sub: 'bob' }, { ...alice, org: 'b' }]
    for (const claims of others) t.equal(await answerTo(claims), `${claims.sub} saved x`)
    t.equal(desk.runs.length, 3, 'for them it is a call of their own')
    const ids = await Promise.all([alice, alice, ...others].map((claims) => answerTo(claims, { id: 8, method: 'id' })))
    t.equal(new Set(ids).size, 3)
  })

  t.test('a call does not go on as the next user', async (t) => {
    const { desk, b, doc } = await startPair(t)
    const calls = [save(doc, 'slow'), save(doc, 'behind')]
    await desk.held.reached
    doc.client.claims = { ...alice, sub: 'bob', iat: nowInSeconds() }
    moveTo(doc, b)
    await Promise.all(calls.map((call) => t.rejects(call, { code: 'FST_WS_AUTH_USER_CHANGED' })))
    desk.held.release()
    t.equal(await save(doc, 'own'), 'bob saved own')
    t.strictSame(desk.runs, ['slow', 'own'])
  })
}
