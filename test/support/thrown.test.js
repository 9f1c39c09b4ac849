// Every function that an app gives the plugin, against every odd thing that it could throw. The logger is on.
import { once } from 'node:events'
import wsAuth, { errors } from 'fastify-ws-auth'
import { addChannel } from 'fastify-ws-auth/channels'
import { addHub, CallError } from 'fastify-ws-auth/hub'
import mercurius from 'mercurius'
import t from 'tap'
import { speak } from '../channels/helpers.js'
import { createApp, echo, listen, secret, sign } from '../helpers/app.js'
import { handshake, invocation, record } from '../hub/helpers.js'

const raise = () => { throw new Error('secret') }
const errorWith = (fields) => Object.assign(new Error('secret'), fields)
const withGetter = (name) => Object.defineProperty(new Error('secret'), name, { get: raise, enumerable: true })

function revokedProxy () {
  const { proxy, revoke } = Proxy.revocable({}, {})
  revoke()
  return proxy
}

function ownAggregate () {
  const error = new AggregateError([], 'secret')
  error.errors.push(error)
  return error
}

const VALUES = {
  undefined: () => undefined,
  null: () => null,
  'a string': () => 'secret',
  'a Symbol': () => Symbol('secret'),
  'an object with no prototype': () => Object.create(null),
  'a frozen error': () => Object.freeze(new Error('secret')),
  'an error that holds a frozen one': () => errorWith({ inner: Object.freeze(new Error('secret')) }),
  'an error that holds itself': ownAggregate,
  'a message that throws': () => withGetter('message'),
  'a status that throws': () => withGetter('statusCode'),
  'a field that throws': () => withGetter('detail'),
  'a cause whose message throws': () => errorWith({ cause: withGetter('message') }),
  'a stack that is no text': () => errorWith({ stack: Symbol('stack'), cause: new Error('secret') }),
  'a code that is no text': () => errorWith({ code: Object.create(null) }),
  'one of our codes with no status': () => errorWith({ code: 'FST_WS_AUTH_TOKEN_MISSING' }),
  'one of our errors, frozen': () => Object.freeze(new errors.FST_WS_AUTH_NOT_READY()),
  'a revoked Proxy': revokedProxy
}

/** A hook meets every value in the first of its ways, and a few in the others. */
const WAYS = {
  rejects: (value) => Promise.reject(value),
  throws: (value) => { throw value },
  'gives a thenable that rejects': (value) => ({ then (resolve, reject) { setImmediate(() => reject(value)) } }),
  'gives a thenable that throws': (value) => ({ then () { throw value } })
}

/** The one hook that fails now, and how. */
let fault

function hook (name, usual = () => {}) {
  return (...args) => {
    if (fault?.name !== name) return usual(...args)
    fault.reached()
    return fault.act()
  }
}

const standard = (validate) => ({ '~standard': { version: 1, vendor: 'test', validate } })
const stream = (iterator) => () => ({ [Symbol.asyncIterator]: () => iterator })

const methods = {
  handler: hook('handler'),
  plain: () => 1,
  schema: { args: [standard(hook('schema'))], handler: () => t.fail('ran') },
  compiled: { args: [hook('a compiled validator')], handler: () => t.fail('ran') },
  policy: { policy: hook('a method\'s policy'), handler: () => t.fail('ran') },
  toJSON: () => ({ toJSON: hook('toJSON') }),
  join: ({ connection }) => connection.join('room', { policy: 'unlisted' })
}

const hubMethods = {
  ...methods,
  items: { streams: [standard(hook('an item\'s schema'))], handler: (call, items) => items.next() },
  iterate: () => ({ [Symbol.asyncIterator]: hook('a stream\'s start') }),
  next: stream({ next: hook('a stream\'s next') }),
  return: stream({ next: () => ({ done: true }), return: hook('a stream\'s return') }),
  listen ({ signal, caller }) {
    signal.onabort = hook('onabort')
    const removed = () => t.fail('a removed listener ran')
    signal.addEventListener('abort', removed)
    signal.removeEventListener('abort', removed)
    signal.addEventListener('abort', { handleEvent: hook('a signal\'s listener') })
    caller.send('Listening')
    return once(signal, 'abort')
  }
}

const app = createApp(t)
app.setValidatorCompiler(({ schema }) => schema)
await app.register(wsAuth, {
  jwt: { secret, trusted: hook('trusted', () => true) },
  origins: hook('origins', () => true),
  schemes: { key: hook('a scheme') },
  transformClaims: hook('transformClaims', (claims) => claims),
  claims: { team: hook('a claim mapping') },
  resolvePolicy: hook('resolvePolicy')
})
const protocol = { tokenFrom: hook('tokenFrom'), closeCode: hook('closeCode') }
const around = hook('around', (call, next) => next())
const unchanged = (key, value) => value
app.get('/ws', { websocket: true, policy: hook('a route\'s policy', () => true) }, echo)
app.get('/denied', { websocket: true, policy: { roles: ['nobody'], onDenied: hook('onDenied') } }, echo)
app.get('/first', { websocket: true, config: { wsAuth: { protocol } } }, echo)
app.get('/handler', { websocket: true }, hook('a socket\'s handler'))
app.get('/listener', { websocket: true }, (socket) => socket.on('message', hook('a message listener')))
await app.register(mercurius, {
  schema: 'type Query { me: String }',
  subscription: { verifyClient: hook('verifyClient') }
})
addHub(app, '/hub', {
  methods: hubMethods,
  around,
  onConnected: hook('onConnected'),
  onDisconnected: hook('onDisconnected'),
  json: { replacer: hook('a replacer', unchanged), reviver: hook('a reviver', unchanged) }
})
addChannel(app, 'room', {
  methods,
  around,
  policy: hook('a channel\'s policy', () => true),
  onSubscribe: hook('onSubscribe'),
  presence: hook('presence')
})
const server = await listen(app)

const alice = { sub: 'alice' }
const token = sign(alice)
const codeIn = (text) => /FST_WS_AUTH_(\w+)/.exec(text)?.[1]

/** Gives the hub's answer to `text`. */
async function askHub (text, meanwhile) {
  const peer = await server.open('/hub', { token })
  peer.send(handshake + text)
  await peer.next()
  await meanwhile?.(peer)
  const answer = await peer.next()
  peer.socket.terminate()
  return answer
}

const invoke = (...call) => () => askHub(invocation('1', ...call))
const read = (target) => () => askHub(record({ type: 4, invocationId: '1', target, arguments: [] }))
const cancel = (target) => () => askHub(invocation('1', target), async (peer) => {
  await peer.next()
  peer.send(record({ type: 5, invocationId: '1' }))
})
const upload = () => askHub(
  record({ type: 1, invocationId: '1', target: 'items', arguments: [], streamIds: ['s'] }) +
  record({ type: 2, invocationId: 's', item: 1 })
)

/** Gives the answer to a control message, past any news of presence. */
async function answerTo (peer, message) {
  peer.control(message)
  for (;;) {
    const text = (await peer.next()).slice(peer.welcome.marker.length)
    if (text.includes(`"id":${message.id},`)) return text
  }
}

const callOf = (method, args) => ({ type: 'call', id: 2, channel: 'room', method, args })

/** Subscribes, and gives the answer to that, or else to what `then` does. */
async function askChannel (then) {
  const peer = await speak(server, alice)
  let answer = await answerTo(peer, { type: 'subscribe', id: 1, channel: 'room' })
  if (then !== undefined) answer = await then(peer)
  peer.socket.terminate()
  return answer
}

const call = (method, ...args) => () => askChannel((peer) => answerTo(peer, callOf(method, args)))

const upgrade = (path) => async () => (await server.upgrade(path, { token, origin: 'https://app.example' })).body

const closeOf = (path, options) => async () => {
  const peer = await server.open(path, options)
  peer.send('hello')
  return Object.values(await peer.closed).join(' ')
}

/** Arms the hook only once the subscription stands. */
async function afterReauthorize () {
  const armed = fault
  fault = undefined
  return askChannel(async (peer) => {
    fault = armed
    await app.wsAuth.to({ user: 'alice' }).reauthorize()
    return answerTo(peer, callOf('plain', []))
  })
}

const FAILED = /FST_WS_AUTH_CALLBACK_FAILED/
/** A policy refuses by throwing, unless the error has the status 503. */
const DENIED = /FST_WS_AUTH_(FORBIDDEN|CALLBACK_FAILED)/
const SYNCHRONOUS = ['throws']

/** The hook, what makes it run, what the client is told, and the ways in which it can fail. */
const HOOKS = [
  ['origins', upgrade('/ws'), /FST_WS_AUTH_(ORIGIN_FORBIDDEN|CALLBACK_FAILED)/],
  ['a scheme', upgrade('/ws'), FAILED],
  ['trusted', upgrade('/ws'), /FST_WS_AUTH_(TOKEN_INVALID|KEYS_UNAVAILABLE)/, ['rejects', 'throws']],
  ['transformClaims', upgrade('/ws'), FAILED],
  ['a claim mapping', upgrade('/ws'), /FST_WS_AUTH_TOKEN_INVALID/],
  ['a route\'s policy', upgrade('/ws'), DENIED],
  ['onDenied', upgrade('/denied'), /FST_WS_AUTH_FORBIDDEN/],
  ['verifyClient', upgrade('/graphql'), /could not complete verifyClient/],
  ['tokenFrom', closeOf('/first'), /^4401 FST_WS_AUTH_TOKEN_INVALID/],
  ['closeCode', closeOf('/first'), /^4401 FST_WS_AUTH_TOKEN_MISSING/, SYNCHRONOUS],
  ['a socket\'s handler', closeOf('/handler', { token }), /^1006/, ['rejects', 'throws']],
  ['a message listener', closeOf('/listener', { token }), /^1011/],
  ['onConnected', invoke('plain'), /"type":7,"error":"server error"/],
  ['onDisconnected', invoke('plain'), /"result":1/],
  ['a reviver', invoke('plain', 1), /FST_WS_AUTH_HUB_BAD_CALL/, SYNCHRONOUS],
  ['a replacer', invoke('plain'), FAILED, SYNCHRONOUS],
  ['an item\'s schema', upload, FAILED],
  ['a stream\'s start', read('iterate'), FAILED, SYNCHRONOUS],
  ['a stream\'s next', read('next'), FAILED],
  ['a stream\'s return', read('return'), /"type":3,"invocationId":"1"}/],
  ['onabort', cancel('listen'), /FST_WS_AUTH_HUB_CANCELLED/],
  ['a signal\'s listener', cancel('listen'), /FST_WS_AUTH_HUB_CANCELLED/],
  ['a channel\'s policy', askChannel, DENIED],
  ['onSubscribe', askChannel, FAILED],
  ['presence', askChannel, FAILED],
  ['presence', afterReauthorize, /"value":1/],
  ...[invoke, call].flatMap((ask) => [
    ['handler', ask('handler'), FAILED],
    ['around', ask('plain'), FAILED],
    ['schema', ask('schema', 1), FAILED],
    ['a compiled validator', ask('compiled', 1), FAILED],
    ['a method\'s policy', ask('policy'), DENIED],
    ['toJSON', ask('toJSON'), FAILED, SYNCHRONOUS],
    ['resolvePolicy', ask('join'), FAILED]
  ])
]

async function answerWhen (name, act, ask) {
  const reached = new Promise((resolve) => { fault = { name, act, reached: resolve } })
  const [answer] = await Promise.all([ask(), reached])
  fault = undefined
  return answer
}

const bystander = await server.connect({ sub: 'bob' })

for (const [name, ask, expected, ways = Object.keys(WAYS)] of HOOKS) {
  t.test(`whatever ${name} throws, only its own client is affected`, async (t) => {
    const wrong = []
    for (const way of ways) {
      const values = way === ways[0] ? Object.keys(VALUES) : ['undefined', 'a frozen error', 'a revoked Proxy']
      for (const value of values) {
        const answer = await answerWhen(name, () => WAYS[way](VALUES[value]()), ask)
        if (!expected.test(answer) || /secret/.test(answer)) wrong.push(`${way} ${value}: ${answer}`)
      }
    }
    t.strictSame(wrong, [])
    bystander.send(name)
    t.equal(await bystander.next(), name)
  })
}

t.test('a CallError reaches its client, whatever its fields hold', async (t) => {
  const callError = (fields) => Object.assign(new CallError('No'), fields)
  for (const [error, code, message] of [
    [Object.freeze(callError()), 'FST_WS_AUTH_CALL_ERROR', 'No'],
    [callError({ code: 404 }), 404, 'No'],
    [callError({ code: 1n, message: 2n }), 'FST_WS_AUTH_CALL_ERROR', '2'],
    [callError({ code: undefined, message: undefined }), 'FST_WS_AUTH_CALL_ERROR', ''],
    [callError({ message: Symbol('No') }), 'FST_WS_AUTH_CALLBACK_FAILED', 'The server could not complete handler']
  ]) {
    const act = () => Promise.reject(error)
    t.strictSame(JSON.parse(await answerWhen('handler', act, call('handler'))), {
      type: 'failed', id: 2, code, message
    })
    t.match(await answerWhen('handler', act, invoke('handler')), /"type":3,"invocationId":"1","error":".+"/)
    t.match(await answerWhen('onConnected', act, invoke('plain')), /"type":7,"error":".+"/)
    t.equal(JSON.parse(await answerWhen('onSubscribe', act, askChannel)).code, code)
  }
})

t.test('a validator\'s result of a strange shape admits nothing', async (t) => {
  const issues = [{ message: 'is wrong' }]
  for (const [result, code] of [
    ...[undefined, null, true, false, 'ok', {}, { issues: 1 }, { issues: [{ path: [null] }] }]
      .map((odd) => [odd, 'CALLBACK_FAILED']),
    [{ issues: [] }, 'HUB_BAD_CALL'],
    [{ then (resolve) { setImmediate(() => resolve({ issues })) } }, 'HUB_BAD_CALL']
  ]) {
    t.equal(codeIn(await answerWhen('schema', () => result, invoke('schema', 1))), code)
  }
  t.equal(
    codeIn(await answerWhen('a compiled validator', () => new Error('no'), invoke('compiled', 1))),
    'CALLBACK_FAILED'
  )
})

t.test('the log keeps the message and the stack of a frozen error', async (t) => {
  const error = Object.freeze(new Error('the database is down'))
  await answerWhen('handler', () => Promise.reject(error), invoke('handler'))
  const { err, method } = JSON.parse(app.logs.findLast((line) => line.includes('a method failed')))
  t.strictSame([method, err.message, err.stack], ['handler', error.message, error.stack])
})
