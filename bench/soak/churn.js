// Two nodes on Redis under churn and abuse.
import { setTimeout as sleep } from 'node:timers/promises'
import { startRedis } from '../../test/helpers/redis.js'
import { Child } from '../harness/child.js'
import { markdownTable } from '../report/table.js'
import { Crowd, TENANTS } from './crowd.js'

const ROUND_PAUSE = 500
const EVENT_PAUSE = 10
const MAX_EVENTS_AT_ONCE = 150

/** For V8's caches, and tables that have grown. A connection that leaked would leave some 7 kB. */
const HEAP_ALLOWANCE = 1_000_000

/** The broker's timers for calls that happen to be under way. */
const TIMER_ALLOWANCE = 4

async function measureAtRest ({ child }) {
  for (let wait = 0; wait < 100 && (await child.call('stats')).sockets > 0; wait++) await sleep(100)
  const timers = await child.call('pendingTimers')
  const { connections, users, rooms, sockets, broker } = await child.call('stats')
  const kept = connections + users + rooms + sockets
  // For its collections, between which finalizers run.
  await child.call('heap')
  return {
    heap: await child.call('dataBytes'),
    descriptors: await child.call('descriptors'),
    timers,
    kept,
    lost: broker.gaps + broker.dropped + broker.skipped
  }
}

export default async function churn ({ minutes, connections, random, ledger, teardown }) {
  const nodes = []
  const crowd = new Crowd(ledger, nodes, random)

  async function sendRound () {
    ledger.issued++
    await Promise.all(nodes.map(({ child }, nth) => child.call('sendRound', nth, ledger.issued, TENANTS)))
    ledger.settle()
  }

  async function run (size, duration) {
    await crowd.fill(size)
    const end = Date.now() + duration
    const underWay = new Set()
    const repeat = async (step, pause) => {
      while (Date.now() < end) await Promise.all([step(), sleep(pause)])
    }
    await Promise.all([repeat(sendRound, ROUND_PAUSE), repeat(() => {
      if (underWay.size >= MAX_EVENTS_AT_ONCE) return
      const event = crowd.stir().catch((error) => ledger.fault(error.message)).then(() => underWay.delete(event))
      underWay.add(event)
    }, EVENT_PAUSE)])
    await Promise.all(underWay)
    await sendRound()
    await crowd.empty()
  }

  async function phase (size, duration) {
    for (const { child } of nodes) await child.call('watchTimers')
    await run(size, duration)
    return Promise.all(nodes.map(measureAtRest))
  }

  const redis = await startRedis({ teardown })
  while (nodes.length < 2) {
    const child = new Child(new URL('./node.js', import.meta.url))
    teardown(() => child.stop())
    await child.ready
    nodes.push({ child, port: await child.call('start', redis.url) })
  }

  const before = await phase(Math.min(connections, 1000), 5000)
  ledger.received = 0
  crowd.counts = {}
  const after = await phase(connections, minutes * 60_000)

  after.forEach(({ heap, descriptors, timers, kept, lost }, nth) => {
    const began = before[nth]
    if (heap > began.heap + HEAP_ALLOWANCE) ledger.fault(`node ${nth} kept ${heap - began.heap} bytes of heap`)
    if (descriptors > began.descriptors) ledger.fault(`node ${nth} kept ${descriptors - began.descriptors} descriptors`)
    if (timers > began.timers + TIMER_ALLOWANCE) ledger.fault(`node ${nth} kept ${timers - began.timers} timers`)
    if (kept > 0) ledger.fault(`node ${nth} kept ${kept} sockets or groups`)
    if (lost > 0) ledger.fault(`node ${nth}'s broker reported ${lost} losses`)
  })
  if (ledger.received === 0) ledger.fault('no message arrived')

  const figure = (count) => count.toLocaleString('en')
  console.log(`${figure(connections)} connections for ${minutes} minutes: ` +
    `${figure(ledger.received)} messages checked, ${ledger.faultCount} faults.`)
  console.log(`${Object.entries(crowd.counts).sort().map(([name, count]) => `${figure(count)} ${name}`).join(', ')}.\n`)
  console.log(markdownTable(after.map((end, nth) => ({
    node: String(nth),
    'heap without code, MB': `${(before[nth].heap / 1e6).toFixed(1)} → ${(end.heap / 1e6).toFixed(1)}`,
    descriptors: `${before[nth].descriptors} → ${end.descriptors}`,
    timers: `${before[nth].timers} → ${end.timers}`
  }))))
}
