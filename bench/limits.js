// Each limit at its edge and far past it, and ten times the usual sizes. load-tests.md has the method.
import { redisServer, startRedis } from '../test/helpers/redis.js'
import { Child } from './harness/child.js'
import { casesFor } from './limits/edges.js'
import { markdownTable } from './report/table.js'

const HEAP_CAP = '--max-old-space-size=128'
const MAX_RSS = 300e6
const MAX_DURATION = 15_000

/** Ten times the input, and half as much again for caches and for tables that grow by doubling. */
const MAX_GROWTH = 15

const GROWTHS = [
  ['roles', '1,000 connections with this many roles', 50],
  ['revocations', 'revocations', 10_000],
  ['redis', 'revocations in Redis, and a new node loading them', 10_000],
  ['target', '200 counts of a target with this many user ids', 1000]
]

async function withChild (file, flags, work) {
  const child = new Child(new URL(file, import.meta.url), undefined, flags)
  try {
    await child.ready
    return await work(child)
  } finally {
    await child.stop()
  }
}

function verdict (holds) {
  if (!holds) process.exitCode = 1
  return holds ? '' : '**failed**'
}

if (redisServer.skip) throw new Error(`This ${redisServer.skip}`)

const edges = []
for (const nth of casesFor().keys()) {
  await withChild('./limits/server.js', [HEAP_CAP], async (server) => {
    let start
    const startClock = () => { start = performance.now() }
    const [limit, input, expected, attempt] = casesFor(server, await server.call('start'), startClock)[nth]
    startClock()
    const seen = await attempt()
    const duration = performance.now() - start
    const rss = await server.call('peakMemory')
    const result = verdict(expected.test(seen) && rss < MAX_RSS && duration < MAX_DURATION)
    edges.push({ limit, input, seen, ms: duration.toFixed(0), 'peak RSS, MB': (rss / 1e6).toFixed(0), result })
  })
}
console.log(`${markdownTable(edges)}\n`)

const cleanups = []
const redis = await startRedis({ teardown: (cleanup) => cleanups.push(cleanup) })
const growths = []
for (const [name, work, size] of GROWTHS) {
  const measure = (size) => withChild('./limits/growth.js', [], (child) => child.call('measure', name, size, redis.url))
  const [usual, large] = [await measure(size), await measure(size * 10)]
  const growth = (key, unit, digits) => `${(usual[key] / unit).toFixed(digits)} → ` +
    `${(large[key] / unit).toFixed(digits)} (${(large[key] / usual[key]).toFixed(1)}×)`
  growths.push({
    work,
    size: `${size.toLocaleString('en')} → ${(size * 10).toLocaleString('en')}`,
    'CPU, ms': growth('cpu', 1000, 0),
    'heap, MB': growth('heap', 1e6, 1),
    result: verdict(large.cpu < usual.cpu * MAX_GROWTH && large.heap < usual.heap * MAX_GROWTH)
  })
}
console.log(markdownTable(growths))
for (const cleanup of cleanups) await cleanup()
