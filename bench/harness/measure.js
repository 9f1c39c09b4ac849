import { availableParallelism } from 'node:os'
import { now } from './clock.js'

/** The share of a core, or of the machine, from which it counts as used up. */
export const SATURATED = 0.85

/** Microseconds of CPU that `child` spends per unit. `step` gives the units that it did, and repeats for `duration`. */
export async function cpuPerUnit (child, duration, step) {
  const before = await child.call('cpu')
  const end = now() + duration
  let units = 0
  do units += await step()
  while (now() < end)
  return (await child.call('cpu') - before) / units
}

/** The usual sample: the server's CPU per delivery of a plan. */
export const cpuPerDelivery = (stage, plan) =>
  (side) => cpuPerUnit(side.server, stage.size.duration, () => side.deliver(plan))

/**
 * Runs `work`, and gives its result with the time that it took and the share of a core that each named process used.
 */
export async function timed (processes, work) {
  const readAll = () => Promise.all(Object.values(processes).map((child) => child.call('cpu')))
  const before = await readAll()
  const start = now()
  const result = await work()
  const elapsed = now() - start
  const after = await readAll()
  const busy = Object.fromEntries(
    Object.keys(processes).map((name, nth) => [name, (after[nth] - before[nth]) / 1000 / elapsed])
  )
  return { result, elapsed, busy }
}

export async function stallDuring (child, work) {
  await child.call('watchStalls')
  const result = await work()
  return { result, stall: await child.call('longestStall') }
}

/** The nearest-rank percentile. */
export function percentile (values, share) {
  return Float64Array.from(values).sort()[Math.ceil(values.length * share) - 1]
}

export function median (values) {
  const sorted = Float64Array.from(values).sort()
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

const mapValues = (object, change) =>
  Object.fromEntries(Object.entries(object).map(([key, value]) => [key, change(value)]))

/** One figure out of samples that hold several. */
export const pick = (samples, key) => mapValues(samples, (rounds) => rounds.map((sample) => sample[key]))

/** For each contender, says which process held a rate back, from its samples' `busy`. */
export function limitsOf (samples, cores = availableParallelism()) {
  return mapValues(pick(samples, 'busy'), (rounds) => {
    const shares = Object.keys(rounds[0]).map((name) => [name, median(rounds.map((busy) => busy[name]))])
    const saturated = shares.filter(([, share]) => share >= SATURATED).map(([name]) => name)
    const total = shares.reduce((sum, [, share]) => sum + share, 0)
    const limit = saturated.join(' and ') || (total >= SATURATED * cores ? 'all cores' : 'none saturated')
    return `${limit} (${shares.map(([name, share]) => `${name} ${Math.round(share * 100)}%`).join(', ')})`
  })
}

/** Samples the server's CPU per handshake. The closes are left out. `usersOf` may give a side logins of its own. */
export function compareHandshakes (stage, name, sides, usersOf = () => stage.size.some) {
  const { some: sockets } = stage.size
  async function sample (side) {
    const cost = await cpuPerUnit(side.server, 0, () => side.connect(usersOf(side)).then(() => sockets))
    await side.disconnect()
    return cost
  }
  // Code that runs once per connection takes thousands of them to be optimised.
  return stage.compare(name, sides, sample, async (side) => {
    for (let pass = 0; pass < 4; pass++) await sample(side)
  })
}
