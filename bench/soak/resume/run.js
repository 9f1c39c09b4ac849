// Three nodes with `resume` on, while links are cut, nodes replaced, Redis restarted and roles changed.
import { setTimeout as sleep } from 'node:timers/promises'
import { startRedis } from '../../../test/helpers/redis.js'
import { Child } from '../../harness/child.js'
import { markdownTable } from '../../report/table.js'
import { confirmedBy, Sender } from './history.js'
import { NEW_ROLE, Traveller } from './traveller.js'

const NODES = 3
const ROOMS = 100
const EVENT_PAUSE = 25

/** Longer than the broker's `nodeTimeout`, after which a dead node is struck off and a restart is settled. */
const CALM = 6000
const AUDIT_PATIENCE = 60_000

const LEAST_SHARE = 0.9
const LOSS = 'Redis lost a message'

const figure = (count) => count.toLocaleString('en')

export default async function resume ({ minutes, connections, random, ledger, teardown }) {
  const redis = await startRedis({ teardown }, { durable: true })
  const roundPause = Math.max(250, connections / 8)
  const [nodes, senders, travellers] = [[], [], []]
  const reconnects = new Map()
  /** Those since the last audit, as a cause and whether it resumed. */
  const recent = []
  const events = {}
  const note = (name) => { events[name] = (events[name] ?? 0) + 1 }
  let isOver = false
  let isAuditing = false

  const world = {
    ledger,
    senders,
    anyNode: () => nodes[random(nodes.length)],
    count: (cause, resumed) => recent.push([cause, resumed])
  }

  /**
   * A Redis that is killed can lose a message. If a node says that it has, `false` is the right answer to everybody.
   */
  async function tally (wasRedisKilled) {
    let hasLost = false
    for (const node of nodes) {
      const { gaps } = (await node.child.call('stats')).broker
      hasLost ||= gaps > (node.gaps ?? 0)
      node.gaps = gaps
    }
    if (hasLost && !wasRedisKilled) ledger.fault('a node missed messages while Redis was running')
    for (const [cause, resumed] of recent.splice(0)) {
      if (hasLost && cause === 'a channel') continue
      const row = hasLost ? LOSS : cause
      const { all = 0, good = 0 } = reconnects.get(row) ?? {}
      reconnects.set(row, { all: all + 1, good: good + Number(resumed) })
    }
  }

  async function addNode () {
    const child = new Child(new URL('./node.js', import.meta.url))
    teardown(() => child.stop())
    await child.ready
    const node = { child, port: await child.call('start', redis.url) }
    nodes.push(node)
    keepSending(node)
  }

  async function keepSending (node) {
    const sender = new Sender()
    const id = senders.push(sender) - 1
    for (; ; await sleep(roundPause)) {
      if (isOver || node.fate !== undefined) return
      const round = ++sender.issued
      // It fails while Redis is down, and when its node is killed.
      node.child
        .call('sendRound', id, round, ROOMS)
        .then(() => { sender.confirmed = Math.max(sender.confirmed, round) }, () => {})
    }
  }

  async function replaceNode (fate, end) {
    const node = Object.assign(nodes.shift(), { fate })
    await end(node.child)
    await node.child.stop()
    await addNode()
  }

  async function restartRedis (empty) {
    await redis.kill()
    await sleep(500)
    await redis.start({ empty })
  }

  /** Every client must come back, and get all that every node had delivered by now. */
  async function audit () {
    isAuditing = true
    const rounds = confirmedBy(senders)
    let behind = travellers
    for (const end = Date.now() + AUDIT_PATIENCE; behind.length > 0 && Date.now() < end; await sleep(100)) {
      behind = behind.filter((one) => one.lack(rounds))
    }
    for (const one of behind.filter((one) => one.lack(rounds))) ledger.fault(one.lack(rounds))
    isAuditing = false
  }

  function stir () {
    const traveller = travellers[random(travellers.length)]
    if (isAuditing || !traveller.isAtRest) return
    const kind = random(10)
    note(kind < 8 ? 'links cut' : 'roles changed')
    if (kind === 9) traveller.refreshIntoOtherRole()
    else traveller.cutLink(random(2000), kind === 8)
  }

  const upheavals = Object.entries({
    'nodes killed': () => replaceNode('node killed', () => {}),
    'nodes drained': () => replaceNode('node drained', (child) => child.call('drain', 2000)),
    'Redis restarts with its data': () => restartRedis(false),
    'Redis restarts without it': () => restartRedis(true)
  })

  try {
    await Promise.all(Array.from({ length: NODES }, addNode))
    while (travellers.length < connections) {
      const batch = Array.from({ length: Math.min(100, connections - travellers.length) }, (_, nth) =>
        new Traveller(world, travellers.length + nth, random(ROOMS))
      )
      travellers.push(...batch)
      await Promise.all(batch.map(({ client }) => new Promise((resolve) => client.on('open', resolve))))
    }
    const stirring = setInterval(stir, EVENT_PAUSE)
    teardown(() => clearInterval(stirring))
    let wasRedisKilled
    // However short the run, it has each upheaval once.
    for (let turn = 0, end = Date.now() + minutes * 60_000; turn < upheavals.length || Date.now() < end; turn++) {
      const [name, upheaval] = upheavals[turn % upheavals.length]
      note(name)
      await upheaval()
      await sleep(Math.max(CALM, minutes * 2000))
      await audit()
      wasRedisKilled = name.startsWith('Redis')
      await tally(wasRedisKilled)
    }
    clearInterval(stirring)
    await sleep(2 * roundPause)
    await audit()
    await tally(wasRedisKilled)
  } finally {
    isOver = true
    for (const { client } of travellers) client.abort()
  }

  const total = [...reconnects]
    .filter(([cause]) => cause !== 'a channel')
    .reduce((sum, [, { all, good }]) => ({ all: sum.all + all, good: sum.good + good }), { all: 0, good: 0 })
  // A server that never resumed would pass every other check.
  for (const cause of new Set(['link cut', 'node killed', 'node drained', 'a channel', ...reconnects.keys()])) {
    const { all = 1, good = 0 } = reconnects.get(cause) ?? {}
    if (cause !== NEW_ROLE && cause !== LOSS && good < all * LEAST_SHARE) {
      ledger.fault(`only ${good} of ${all} resumed: ${cause}`)
    }
  }
  console.log(`${figure(connections)} resuming clients for ${minutes} minutes: ` +
    `${figure(ledger.received)} messages checked, ${ledger.faultCount} faults.`)
  console.log(`${Object.entries(events).sort().map(([name, count]) => `${figure(count)} ${name}`).join(', ')}.\n`)
  console.log(markdownTable([...[...reconnects].sort(), ['all connections', total]].map(([cause, { all, good }]) => ({
    reconnect: cause, count: figure(all), resumed: `${(100 * good / all).toFixed(1)}%`
  }))))
}
