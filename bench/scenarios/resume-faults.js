import { once } from 'node:events'
import { connect as dial, createServer } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from 'fastify-ws-auth/client'
import { io } from 'socket.io-client'
import { redisServer, startRedis } from '../../test/helpers/redis.js'
import { OURS, ours, socketIo } from '../harness/contenders.js'
import { pick } from '../harness/measure.js'
import { login } from '../harness/tokens.js'
import { messageText } from '../harness/workload.js'

const MESSAGES = 300
const PAUSE = 3
const RETRY = 200

/** How long the client may take to come back and catch up, after the last message has left. */
const PATIENCE = 1000

export const skip = redisServer.skip

const all = { text: `all ${MESSAGES}`, isMet: ({ value }) => value === MESSAGES }

/** Each gives a way to stop. */
const clients = {
  [OURS] (port, token, onOpen, onMessage) {
    const client = connect(`ws://127.0.0.1:${port}/`, { token: () => token, backoff: { min: RETRY, max: RETRY } })
    client.on('error', () => {})
    client.on('open', onOpen)
    client.on('message', onMessage)
    return () => client.abort()
  },
  [socketIo.name] (port, token, onOpen, onMessage) {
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

export default async function resumeFaults (stage) {
  const { token } = await login(0)
  const sides = []
  for (const contender of [ours, socketIo]) {
    const options = { redis: (await startRedis(stage)).url, resume: true }
    const start = () => stage.server(contender, options)
    sides.push({ name: contender.name, profiled: {}, start, survivor: await start() })
  }

  /** Gives how many messages arrived exactly once. `fault` comes after `at` of them. */
  async function trial ({ name, survivor }, home, at, fault) {
    const balancer = await startBalancer(stage, home.port, survivor.port)
    const counts = new Map()
    let stop
    await new Promise((resolve) => {
      stop = clients[name](balancer.port, token, resolve, (text) => {
        if (counts.set(text, (counts.get(text) ?? 0) + 1).size === at) fault(balancer)
      })
    })
    if (at === 0) fault(balancer)
    await survivor.server.call('send', { first: 0, count: MESSAGES, perTurn: 1, pause: PAUSE })
    await sleep(PATIENCE)
    stop()
    return Array.from({ length: MESSAGES }, (_, id) => counts.get(messageText(id)))
      .filter((count) => count === 1).length
  }

  const samples = await stage.compare('resume faults', sides, async (side) => {
    const home = await side.start()
    return {
      'the link is cut': await trial(side, home, 100, ({ cut }) => cut()),
      'the link drops before the first message': await trial(side, home, 0, ({ cut }) => cut()),
      'the node is killed': await trial(side, home, 100, () => home.server.stop())
    }
  }, () => {})
  return Object.keys(samples[OURS][0])
    .map((work) => ({ work, unit: 'messages', samples: pick(samples, work), targets: { [OURS]: all } }))
}
