import { parseArgs } from 'node:util'
import { bunVersion } from './harness/contenders.js'
import { expectOpenFiles } from './harness/open-files.js'
import { prepareRelease } from './harness/release.js'
import { FULL, QUICK } from './harness/sizes.js'
import { Stage } from './harness/stage.js'
import { describeHardware, describeSoftware } from './report/machine.js'
import { LEAST_ROUNDS, sectionOf, writeSections } from './report/page.js'
import { tableOf } from './report/table.js'

/** Each file in scenarios/, with its default number of rounds. */
const SCENARIOS = {
  broadcast: 9,
  compression: 7,
  feed: 5,
  tls: 7,
  targeted: 5,
  chat: 5,
  echo: 15,
  handshake: 45,
  'cold-handshake': 15,
  boot: 31,
  issuers: 21,
  introspection: 21,
  heap: 5,
  silent: 5,
  expiry: 5,
  client: 15,
  redis: 5,
  postgres: 5,
  'postgres-faults': 5,
  'channel-broadcast': 5,
  'channel-calls': 9,
  'call-faults': 5,
  'stream-items': 9,
  'stream-stall': 5,
  'channel-types': 5,
  'channel-heap': 5,
  presence: 5,
  'client-size': 5,
  'resume-cost': 9,
  'resume-memory': 5,
  'resume-storm': 5,
  'resume-faults': 5,
  'hub-calls': 7,
  'hub-broadcast': 9,
  'fallback-open': 5,
  'fallback-cpu': 9,
  'fallback-heap': 5,
  'fallback-faults': 5,
  'fallback-size': 5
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
  if (values.write && Number(values.rounds) < LEAST_ROUNDS) {
    throw new Error(`--write needs at least ${LEAST_ROUNDS} rounds: fewer say little about the spread.`)
  }
  if (values.write && values.beside) throw new Error('--write cannot go with --beside: the page shows today\'s code.')
  return { ...values, names: positionals.length > 0 ? positionals : Object.keys(SCENARIOS) }
}

async function main ({ names, rounds: givenRounds, beside, quick, profile, write, help }) {
  if (help) return console.log(USAGE)
  const size = quick ? QUICK : FULL
  expectOpenFiles(size.many)
  const onRelease = beside === undefined ? undefined : await prepareRelease(beside)
  const software = describeSoftware()
  console.log(`${describeHardware()}. ${software}`)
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
      const rows = await new Stage({ size, rounds, profile, onRelease }).play(scenario)
      console.log(`${tableOf(rows)}\n\nTook ${Math.round((performance.now() - start) / 1000)} s.`)
      if (write) writeSections({ software, [name]: sectionOf(rows, rounds) })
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
