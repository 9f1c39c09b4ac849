import { BUN, BY_HAND, ours, plainOnes } from '../harness/contenders.js'
import { median, percentile, pick } from '../harness/measure.js'
import { below, cheaperBy, figure } from '../report/rows.js'

const PAUSE = 5

export default async function feed (stage) {
  const { some, trial } = stage.size
  const sockets = some / 4
  const sides = await stage.sides(
    [{ ...ours, name: 'coalesce: 20', options: { coalesce: 20 } }, ...plainOnes()],
    { sockets }
  )
  const plan = { count: trial / PAUSE, perTurn: 1, pause: PAUSE }

  const samples = await stage.compare('feed', sides, async ({ server, load }) => {
    const { first, deliveries } = await load.call('expect', plan)
    const before = await server.call('cpu')
    const sent = await server.call('send', { ...plan, first })
    await load.call('settled')
    const cpu = (await server.call('cpu') - before) / deliveries
    const latencies = (await load.call('times')).map((arrived, nth) => arrived - sent[nth])
    return { cpu, p50: median(latencies), p99: percentile(latencies, 0.99) }
  })
  // Bun's clock starts with its process, so its times cannot be set against the load's.
  const { [BUN]: _, ...onOneClock } = samples
  return [
    {
      work: `${1000 / PAUSE} messages a second to ${figure(sockets)}`,
      unit: 'µs',
      samples: pick(samples, 'cpu'),
      targets: { [BY_HAND]: cheaperBy(3), [BUN]: below(1) }
    },
    { work: 'p50 latency of the feed', unit: 'ms', samples: pick(onOneClock, 'p50') },
    { work: 'p99 latency of the feed', unit: 'ms', samples: pick(onOneClock, 'p99') }
  ]
}
