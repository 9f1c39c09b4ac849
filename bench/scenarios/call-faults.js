// Calls with `retry` from the client library, while links are cut and nodes are killed.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from 'fastify-ws-auth/client'
import WebSocket from 'ws'
import { startProxy } from '../../test/helpers/store-proxy.js'
import { STORES } from '../../test/helpers/stores.js'
import { channels } from '../harness/contenders.js'
import { seeded } from '../harness/random.js'
import { Tally } from '../harness/tally.js'
import { logins } from '../harness/tokens.js'

const NODES = 3
const CALLS_AT_ONCE = 4

/** One call in so many brings each fault. */
const CLIENT_CUT_EVERY = 10
const STORE_CUT_EVERY = 150

/** In milliseconds. An outage stays far below `nodeTimeout`, past which a live node rightly counts as dead. */
const LONGEST = { handler: 20, outage: 300, halfOpen: 300 }

const stores = STORES.filter(({ skip }) => !skip)

export const skip = stores.length === 0 && STORES[0].skip

/** Throws the first broken promise. `runs` are the ledger's lines, and `calls` what each user's client saw. */
function check (calls, runs) {
  const lastRun = []
  for (const { user, nth, node } of runs) {
    const call = calls[user][nth]
    if (call.ranOn !== undefined) throw new Error(`call ${call.name} ran twice`)
    if (nth < lastRun[user]) throw new Error(`call ${call.name} ran after a later one`)
    call.ranOn = node
    lastRun[user] = nth
  }
  for (const { name, ranOn, result, error, killedNodes } of calls.flat()) {
    if (error === undefined) {
      if (result !== name) throw new Error(`call ${name} got the result of ${result}`)
      if (ranOn === undefined) throw new Error(`call ${name} got a result and never ran`)
    } else if (error.code !== 'FST_WS_AUTH_OUTCOME_UNKNOWN') {
      throw new Error(`call ${name} failed with ${error.code}: ${error.message}`)
    } else if (ranOn === undefined ? killedNodes.length === 0 : !killedNodes.includes(ranOn)) {
      throw new Error(`call ${name} is unknown, though no killed node had it: ${error.message}`)
    }
  }
}

/** `store` is a running server, as `{ host, port, url }`. Gives counts of what happened. */
export async function callUnderFaults (stage, store, seed) {
  const { many: total, nodes: kills, few } = stage.size
  const random = seeded(seed)
  const anyOf = (list) => list[random(list.length)]
  const folder = mkdtempSync(join(tmpdir(), 'ws-auth-ledger-'))
  stage.teardown(() => rmSync(folder, { recursive: true }))
  const ledger = join(folder, 'runs')
  const counts = { started: 0, clientCuts: 0, storeCuts: 0, repeats: 0 }
  const [nodes, killed, users, faults] = [[], [], [], []]
  const unsettled = new Tally()
  let lastNode = 0

  async function addNode () {
    const id = ++lastNode
    const link = await startProxy(stage, store)
    nodes.push({ id, link, ...await stage.server(channels, { store: link.url, ledger, node: id }) })
  }

  async function replaceNode (node) {
    nodes.splice(nodes.indexOf(node), 1)
    killed.push(node.id)
    await node.server.stop()
    await addNode()
  }

  async function cutStoreLink ({ link }) {
    counts.storeCuts++
    link.cut()
    await sleep(random(LONGEST.outage))
    link.restore()
  }

  /** Half of the time the node learns of it late, and so works on the old link while the client tries a new one. */
  async function cutClientLink (user) {
    await sleep(random(LONGEST.handler))
    const { socket } = user
    if (socket.readyState !== WebSocket.OPEN || socket.isPaused) return
    counts.clientCuts++
    if (random(2) === 0) {
      socket.pause()
      socket.emit('close', 1006, Buffer.alloc(0))
      await sleep(random(LONGEST.halfOpen))
    }
    socket.terminate()
  }

  /** Calls set the pace of the faults, so those come while calls are under way on a machine of any speed. */
  function stir (user) {
    const begin = (fault) => faults.push(fault.catch((error) => unsettled.fail(error.message)))
    if (random(CLIENT_CUT_EVERY) === 0) begin(cutClientLink(user))
    if (random(STORE_CUT_EVERY) === 0) begin(cutStoreLink(anyOf(nodes)))
    const isKillDue = ++counts.started > total * (killed.length + 1) / (kills + 1)
    if (isKillDue && nodes.length === NODES && nodes.includes(user.node)) begin(replaceNode(user.node))
  }

  /** Goes to any node, as through a load balancer, and notes each try that it carries. */
  function dial (user, protocols) {
    const node = user.node = anyOf(nodes)
    const socket = user.socket = new WebSocket(`ws://127.0.0.1:${node.port}/`, protocols)
    const send = socket.send.bind(socket)
    socket.send = (text) => {
      const { type, args, age } = JSON.parse(text.slice(text.indexOf('{')))
      if (type === 'call') user.calls[args[1]].sentTo.push(node.id)
      if (age !== undefined) counts.repeats++
      send(text)
    }
    return socket
  }

  async function keepCalling (user, channel) {
    while (counts.started < total) {
      const call = { name: `${user.index} ${user.calls.length}`, sentTo: [] }
      const nth = user.calls.push(call) - 1
      stir(user)
      await channel.with({ retry: true }).call('record', user.index, nth, random(LONGEST.handler))
        .then((result) => { call.result = result }, (error) => { call.error = error })
      call.killedNodes = call.sentTo.filter((id) => killed.includes(id))
      unsettled.done()
    }
  }

  await Promise.all(Array.from({ length: NODES }, addNode))
  unsettled.add(total)
  for (const { index, token } of await logins(few / 5)) {
    const user = users[index] = { index, calls: [] }
    user.client = connect('ws://127.0.0.1/', {
      token: () => token, backoff: { min: 10, max: 100 }, WebSocket: (url, protocols) => dial(user, protocols)
    })
    user.client.on('error', () => {})
    const channel = user.client.channel('news')
    for (let lane = 0; lane < CALLS_AT_ONCE; lane++) keepCalling(user, channel)
  }
  try {
    await unsettled.settled()
  } finally {
    counts.started = total
    for (const { client } of users) client.abort()
    await Promise.all(faults)
    for (const { server } of nodes) await server.stop()
  }

  const runs = readFileSync(ledger, 'utf8').trim().split('\n').map((line) => JSON.parse(line))
  check(users.map(({ calls }) => calls), runs)
  const calls = users.flatMap(({ calls }) => calls)
  const results = calls.filter(({ error }) => error === undefined)
  const recovered = results.filter(({ sentTo, ranOn }) => sentTo.at(-1) !== ranOn).length
  if (recovered === 0 || !calls.some(({ killedNodes }) => killedNodes.length > 0)) {
    throw new Error('the faults hit no call that was under way')
  }
  return {
    'calls settled': calls.length,
    'with the result of another node\'s run': recovered,
    'with an unknown outcome': calls.length - results.length,
    'unknown, and had run': runs.length - results.length,
    'repeated tries': counts.repeats,
    'client links cut': counts.clientCuts,
    'store links cut': counts.storeCuts,
    'nodes killed': killed.length
  }
}

export default async function callFaults (stage) {
  const sides = stores.map((store) => ({ ...store, seed: 0 }))
  const samples = await stage.compare('call faults', sides, async (side) => {
    const seed = ++side.seed
    return callUnderFaults(stage, await side.start(stage), seed)
      .catch((error) => { throw new Error(`on ${side.name} with seed ${seed}, ${error.message}`) })
  }, () => {})
  return Object.entries(samples).flatMap(([name, rounds]) =>
    Object.keys(rounds[0]).map((work) => ({ work, unit: '', samples: { [name]: rounds.map((seen) => seen[work]) } }))
  )
}
