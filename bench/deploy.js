// A rolling restart and a database outage, on the manual's recipes. load-tests.md has the method.
import { runScenario, skip } from './deploy/scenario.js'
import { markdownTable } from './report/table.js'

if (skip) throw new Error(`The scenario ${skip}`)

// A hang is a failure too. nginx, Redis and the nodes end with this process.
setTimeout(() => { throw new Error('The scenario hung') }, 8 * 60_000).unref()

const cleanups = []
const checks = await runScenario({ teardown: (cleanup) => cleanups.push(cleanup) }, { clients: 200, idleSeconds: 30 })
for (const cleanup of cleanups.reverse()) await cleanup()

console.log(markdownTable(checks.map(({ phase, what, seen, target, isMet }) => (
  { phase, what, seen, target, result: isMet ? 'met' : '**missed**' }
))))
for (const { phase, what, examples = [] } of checks.filter(({ isMet }) => !isMet)) {
  console.error([`Missed in ${phase}: ${what}`, ...examples].join('\n  '))
  process.exitCode = 1
}
