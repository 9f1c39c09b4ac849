// Long runs with many connections and many faults. load-tests.md has the method.
import { parseArgs } from 'node:util'
import { redisServer } from '../test/helpers/redis.js'
import { expectOpenFiles } from './harness/open-files.js'
import { seeded } from './harness/random.js'
import churn from './soak/churn.js'
import { Ledger } from './soak/ledger.js'
import resume from './soak/resume/run.js'

const SOAKS = { churn, resume }

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    short: { type: 'boolean' },
    minutes: { type: 'string' },
    connections: { type: 'string' },
    seed: { type: 'string' }
  }
})
if (!positionals.every((name) => Object.hasOwn(SOAKS, name))) {
  throw new Error(`The soaks are: ${Object.keys(SOAKS).join(', ')}`)
}
const minutes = Number(values.minutes ?? (values.short ? 0.25 : 10))
const connections = Number(values.connections ?? (values.short ? 1000 : 10_000))
const seed = Number(values.seed ?? 1)
if (!(minutes > 0 && minutes <= 45 && connections >= 200 && Number.isInteger(seed) && seed > 0)) {
  throw new Error('--minutes takes up to 45, --connections 200 or more, and --seed a positive whole number')
}
if (redisServer.skip) throw new Error(`The soak ${redisServer.skip}`)
expectOpenFiles(connections + 200)

const random = seeded(seed)

for (const name of positionals.length > 0 ? positionals : Object.keys(SOAKS)) {
  const ledger = new Ledger()
  const cleanups = []
  // A hang is a failure too. Redis and the nodes end with this process.
  const watchdog =
    setTimeout(() => { throw new Error(`The soak hung. ${ledger.faults.join('; ')}`) }, (minutes + 4) * 60_000).unref()
  console.log(`\n## ${name}\n`)
  try {
    await SOAKS[name]({ minutes, connections, random, ledger, teardown: (cleanup) => cleanups.push(cleanup) })
  } finally {
    for (const fault of ledger.faults) console.error(fault)
    for (const cleanup of cleanups.reverse()) await cleanup()
  }
  clearTimeout(watchdog)
  if (ledger.faultCount > 0) process.exitCode = 1
}
