import { once } from 'node:events'
import { connect as dial, createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from 'fastify-ws-auth/client'
import { httpFallback } from 'fastify-ws-auth/client/fallback'
import { io } from 'socket.io-client'
import { startProxy } from '../../test/helpers/store-proxy.js'
import { now } from '../harness/clock.js'
import { OURS } from '../harness/contenders.js'
import { pick } from '../harness/measure.js'
import { login } from '../harness/tokens.js'
import { messageText } from '../harness/workload.js'

const MESSAGES = 300
const PAUSE = 3
const RETRY = 200

/** How long the client may take to come back and catch up, after the last message has left and the fault is over. */
const PATIENCE = 1000

/** The same after a fault of the store. Socket.IO's Postgres adapter reconnects within 3 s. */
const STORE_PATIENCE = 3500

const all = { text: `all ${MESSAGES}`, isMet: ({ low }) => low === MESSAGES }

/** By the contender's wire. Each gives a way to stop. */
const clients = {
  streamed: (...args) => clients.plain(...args, httpFallback),
  plain (port, token, onOpen, onMessage, fallback) {
    const backoff = { min: RETRY, max: RETRY }
    const client = connect(`ws://127.0.0.1:${port}/`, { token: () => token, backoff, fallback })
    client.on('error', () => {})
    client.on('open', onOpen)
    client.on('message', onMessage)
    return () => client.abort()
  },
  'socket.io' (port, token, onOpen, onMessage) {
    const socket = io(`http://127.0.0.1:${port}`, {
      transports: ['websocket'],
      auth: { token },
      reconnectionDelay: RETRY,
      reconnectionDelayMax: RETRY,
      forceNew: true
    })
    socket.on('connect', onOpen).on('m', onMessage)
    return () => socket.close()
  }
}

/** A load balancer: the first link goes to one port, and every later one to another. */
async function startBalancer (stage, first, later) {
  const ends = []
  const server = createServer((inner) => {
    const outer = dial(ends.length === 0 ? first : later, '127.0.0.1')
    for (const [one, other] of [[inner, outer], [outer, inner]]) {
      one.on('error', () => {}).on('close', () => other.destroy()).pipe(other)
    }
    ends.push(inner)
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')
  stage.teardown(() => server.close())
  return { port: server.address().port, cut: () => ends[0].destroy() }
}

/** Each strikes `after` so many messages. The client starts on `home`, whose link to the store is `link`. */
export const CLIENT_FAULTS = {
  'the link is cut': { after: 100, strike: ({ balancer }) => balancer.cut() },
  'the link drops before the first message': { after: 0, strike: ({ balancer }) => balancer.cut() },
  'the node is killed': { after: 100, strike: ({ home }) => home.server.stop() }
}

export const STORE_FAULTS = {
  'the node\'s link to the store is cut': {
    after: 100,
    patience: STORE_PATIENCE,
    async strike ({ link }) {
      link.cut()
      await sleep(RETRY)
      link.restore()
    }
  },
  'the store crashes': {
    after: 100,
    patience: STORE_PATIENCE,
    strike: ({ store }) => store.kill().then(() => store.start())
  }
}

/** How many messages arrived exactly once, and after all earlier ones that arrived. */
function countIntact (heard) {
  const ids = Array.from({ length: MESSAGES }, (_, id) => messageText(id))
  return ids.filter((text, id) => {
    const at = heard.indexOf(text)
    return at >= 0 && at === heard.lastIndexOf(text) && heard.slice(at).every((later) => ids.indexOf(later) >= id)
  }).length
}

/**
 * Takes `[contender, startStore]` pairs. A contender may bring its own `startBalancer`.
 * With `grace`, late messages have that many milliseconds more, and the longest wait for one is reported too.
 */
export async function underFaults (stage, contenders, faults, grace = 0) {
  const { token } = await login(0)
  const sides = []
  for (const [contender, startStore] of contenders) {
    const store = await startStore(stage, { durable: true })
    const link = await startProxy(stage, store)
    const start = ({ url }) => stage.server(contender, { store: url, resume: true })
    sides.push({ ...contender, profiled: {}, store, link, start, survivor: await start(store) })
  }

  async function trial (side, home, { after, strike, patience = PATIENCE }) {
    const { wire, survivor, store, link } = side
    const balancer = await (side.startBalancer ?? startBalancer)(stage, home.port, survivor.port, side)
    const heard = []
    const times = []
    let stop, striking
    const fault = () => { striking = strike({ balancer, home, store, link }) }
    await new Promise((resolve) => {
      stop = clients[wire](balancer.port, token, resolve, (text) => {
        times.push(now())
        if (heard.push(text) === after) fault()
      })
    })
    if (after === 0) fault()
    times.push(now())
    await survivor.server.call('send', { first: 0, count: MESSAGES, perTurn: 1, pause: PAUSE })
    await striking
    for (const end = now() + grace; heard.length < MESSAGES && now() < end;) await sleep(10)
    await sleep(patience)
    stop()
    if (heard.length < after) throw new Error(`only ${heard.length} messages arrived before the fault was due`)
    return { intact: countIntact(heard), wait: Math.max(...times.slice(1).map((time, nth) => time - times[nth])) }
  }

  const samples = await stage.compare('faults', sides, async (side) => {
    const home = await side.start(side.link)
    const results = {}
    for (const [work, fault] of Object.entries(faults)) results[work] = await trial(side, home, fault)
    return results
  }, () => {})
  return Object.keys(faults).flatMap((work) => [
    { work, unit: 'messages', samples: pick(pick(samples, work), 'intact'), targets: { [OURS]: all } },
    ...grace ? [{ work: `longest wait, ${work}`, unit: 'ms', samples: pick(pick(samples, work), 'wait') }] : []
  ])
}
