import { BY_HAND, withBun, withCorked } from '../harness/contenders.js'
import { limitsOf, pick, SATURATED, timed } from '../harness/measure.js'
import { atLeast } from '../report/rows.js'

/** A rate holds if the 99th percentile of latency stays within this many milliseconds. */
const LATENCY_BOUND = 100
const MAX_STEPS = 8

export default async function chat (stage) {
  const { some: sockets, trial: duration } = stage.size
  const sides = await stage.sides(withCorked(withBun), { sockets, onMessage: 'relay' })
  const firstRate = 3 * sockets
  const rates = new Map()

  async function attempt ({ server, load }, rate) {
    const { result, busy } = await timed({ server, load }, () => load.call('chat', rate, duration))
    return { ...result, busy, rate, holds: result.p99 <= LATENCY_BOUND }
  }

  /** A rate that fails with CPU to spare may have met a hiccup, and gets a second try. */
  async function trial (side, rate) {
    const first = await attempt(side, rate)
    return first.holds || Math.max(first.busy.server, first.busy.load) >= SATURATED ? first : attempt(side, rate)
  }

  /** Steps from the side's last rate to the highest that holds, and gives that trial. */
  async function search (side, factor) {
    let best = await trial(side, rates.get(side) ?? firstRate)
    const rising = best.holds
    for (let step = 0; step < MAX_STEPS && best.holds === rising; step++) {
      const next = await trial(side, rising ? best.rate * factor : best.rate / factor)
      if (rising && !next.holds) break
      best = next
    }
    rates.set(side, best.rate)
    return best
  }

  const samples = await stage.compare('chat', sides, (side) => search(side, 1.1), async (side) => {
    await attempt(side, firstRate)
    await search(side, 2)
    await search(side, 1.3)
  })
  return [
    {
      work: 'chat deliveries',
      unit: '/s',
      samples: pick(samples, 'perSecond'),
      limits: limitsOf(samples),
      targets: { [BY_HAND]: atLeast(2) }
    },
    { work: 'p99 latency at that rate', unit: 'ms', samples: pick(samples, 'p99') }
  ]
}
