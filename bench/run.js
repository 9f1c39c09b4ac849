import { loadavg } from 'node:os'
import { parseArgs } from 'node:util'
import { bunVersion } from './harness/contenders.js'
import { expectOpenFiles } from './harness/open-files.js'
import { prepareRelease } from './harness/release.js'
import { FULL, QUICK } from './harness/sizes.js'
import { Stage } from './harness/stage.js'
import { describeMachine } from './report/machine.js'
import { writeSections } from './report/page.js'
import { tableOf } from './report/table.js'

/** Each file in scenarios/, with its default number of rounds. */
const SCENARIOS = {
  broadcast: 9,
  compression: 7,
  feed: 5,
  tls: 7,
  targeted: 5,
  chat: 3,
  echo: 15,
  handshake: 45,
  'cold-handshake': 15,
  boot: 31,
  issuers: 21,
  introspection: 21,
  heap: 2,
  timers: 1,
  silent: 1,
  expiry: 2,
  client: 15,
  redis: 5,
  'redis-restore': 1,
  postgres: 5,
  'postgres-faults': 1,
  'postgres-idle': 1,
  'channel-broadcast': 5,
  'channel-calls': 9,
  'call-faults': 2,
  'stream-items': 9,
  'stream-stall': 3,
  'channel-types': 3,
  'channel-heap': 1,
  presence: 2,
  'client-size': 1,
  'resume-cost': 9,
  'resume-memory': 1,
  'resume-storm': 1,
  'resume-faults': 2,
  'hub-calls': 7,
  'hub-broadcast': 9,
  'fallback-open': 5,
  'fallback-cpu': 9,
  'fallback-heap': 2,
  'fallback-faults': 2,
  'fallback-size': 1
}

const USAGE = `Usage: npm run bench -- [scenario…] [--rounds N] [--beside RELEASE] [--quick] [--profile] [--write]
Scenarios: ${Object.keys(SCENARIOS).join(', ')}`

function readArguments () {
  const flag = { type: 'boolean' }
  const text = { type: 'string' }
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: { rounds: text, beside: text, quick: flag, profile: flag, write: flag, help: flag }
  })
  const unknown = positionals.find((name) => !Object.hasOwn(SCENARIOS, name))
  if (unknown !== undefined) throw new Error(`There is no scenario "${unknown}".\n${USAGE}`)
  if (values.rounds !== undefined && !/^[1-9]\d*$/.test(values.rounds)) {
    throw new Error('--rounds takes a positive integer.')
  }
  if (values.write && (values.quick || values.profile)) {
    throw new Error('--write cannot go with --quick or --profile, which distort the figures.')
  }
  if (values.write && values.beside) throw new Error('--write cannot go with --beside: the page shows today\'s code.')
  return { ...values, names: positionals.length > 0 ? positionals : Object.keys(SCENARIOS) }
}

async function main ({ names, rounds: givenRounds, beside, quick, profile, write, help }) {
  if (help) return console.log(USAGE)
  const size = quick ? QUICK : FULL
  expectOpenFiles(size.many)
  const onRelease = beside === undefined ? undefined : await prepareRelease(beside)
  const machine = describeMachine()
  console.log(machine)
  if (!bunVersion) console.log('Bun is left out. To add it, run npm ci, put bun on PATH or name it in BUN.')

  for (const name of names) {
    console.log(`\n## ${name}\n`)
    const rounds = Number(givenRounds ?? (quick ? 1 : SCENARIOS[name]))
    const start = performance.now()
    try {
      const { default: scenario, skip } = await import(`./scenarios/${name}.js`)
      if (skip) {
        console.log(`Skipped: ${skip}`)
        continue
      }
      const table = tableOf(await new Stage({ size, rounds, profile, onRelease }).play(scenario))
      console.log(`${table}\n\nRounds: ${rounds}, in ${Math.round((performance.now() - start) / 1000)} s.`)
      const conditions =
        `Rounds: ${rounds}. Date: ${new Date().toISOString().slice(0, 10)}. Load average: ${loadavg()[0].toFixed(1)}.`
      if (write) writeSections({ machine, [name]: `${table}\n\n${conditions}` })
    } catch (error) {
      console.error(`${name} failed: ${error.message}`)
      process.exitCode = 1
    }
  }
}

// An exit, unlike a signal, ends the stores too.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1))

try {
  await main(readArguments())
} catch (error) {
  console.error(error.message)
  process.exitCode = 1
}
