// The load process of most scenarios.
import { setTimeout as sleep } from 'node:timers/promises'
import { now } from '../harness/clock.js'
import { percentile } from '../harness/measure.js'
import { serve } from '../harness/serve.js'
import { targetOf, TENANT_SIZE } from '../harness/workload.js'
import { Crowd } from './crowd.js'

const crowd = new Crowd()
let times

serve({
  connect: (server, logins) => crowd.connect(server, logins),
  disconnect: () => crowd.disconnect(),
  bytesRead: () => crowd.clients.reduce((sum, client) => sum + client.bytesRead, 0),
  settled: (patience) => crowd.settled(patience),

  /** When each message of a plan with a `pause` arrived, or each user was closed. */
  times: () => times,

  expect (plan) {
    const first = crowd.nextId
    let deliveries = 0
    times = []
    for (let nth = 0; nth < plan.count; nth++) {
      const audience = crowd.audience(targetOf(plan, nth))
      crowd.enter(crowd.wire, audience, {
        size: plan.size,
        source: plan.anyOrder ? crowd.nextId : 0,
        arrived: plan.pause ? () => { times[nth] = now() } : undefined
      })
      deliveries += audience.size
    }
    return { first, deliveries }
  },

  expectCloses (code) {
    times = crowd.expectCloses(code)
  },

  /** Every client sends a message, and the next when that has come back. Gives how many did. */
  async echo (each) {
    const { call, prefix, suffix } = crowd.wire
    const toSend = (bytes) => call
      ? Buffer.from(call.prefix + bytes.toString('latin1', prefix.length, bytes.length - suffix.length) + call.suffix)
      : bytes
    for (const client of crowd.clients) {
      const audience = new Set([client])
      let left = each
      const next = () => left-- > 0 && client.send(toSend(crowd.enter(crowd.wire, audience, { arrived: next })))
      next()
    }
    await crowd.settled()
    return each * crowd.clients.length
  },

  /**
   * The clients take turns to send to their rooms, `rate` messages a second in all, whatever comes back.
   * Latency runs from when a message was due to leave, so a load that falls behind cannot hide a queue.
   */
  async chat (rate, duration) {
    const { clients, wire } = crowd
    const rooms = clients.map(({ person: { tenant } }) => crowd.audience({ tenant }))
    const total = Math.ceil(rate * duration / 1000)
    const latencies = []
    const start = now()
    let deliveries = 0
    for (let sent = 0; sent < total; await sleep(1)) {
      for (const due = Math.min(total, (now() - start) * rate / 1000); sent < due; sent++) {
        // A prime stride, so that the members of a room do not speak in a bunch, which would favour batching.
        const nth = sent * 7_919 % clients.length
        const dueAt = start + sent * 1000 / rate
        const arrived = () => latencies.push(now() - dueAt)
        clients[nth].send(crowd.enter(wire, rooms[nth], { source: clients[nth].index % TENANT_SIZE, arrived }))
        deliveries += rooms[nth].size
      }
    }
    await crowd.settled()
    return { perSecond: deliveries / Math.max(duration, now() - start) * 1000, p99: percentile(latencies, 0.99) }
  }
})
