// Feeds the parsers random and damaged input, and holds them against slower ones. load-tests.md has the method.
import { parseArgs } from 'node:util'
import fc from 'fast-check'

const TARGETS = ['carriers', 'control', 'channels', 'position', 'hub', 'message-pack', 'broker', 'presets']

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { seconds: { type: 'string', default: '120' }, seed: { type: 'string', default: '1' } }
})
const [seconds, seed] = [Number(values.seconds), Number(values.seed)]
if (!(seconds > 0 && Number.isInteger(seed) && positionals.every((name) => TARGETS.includes(name)))) {
  throw new Error(`Usage: npm run fuzz -- [--seconds N] [--seed N] [${TARGETS.join(' | ')}]…`)
}

for (const name of positionals.length > 0 ? positionals : TARGETS) {
  const { default: property } = await import(`./fuzz/${name}.js`)
  const end = performance.now() + seconds * 1000
  let runs = 0
  // In batches, each with a seed of its own, so that a failure can be run again quickly.
  for (let batch = seed; performance.now() < end; batch++, runs += 1000) {
    await fc.assert(property, { seed: batch, numRuns: 1000 })
  }
  console.log(`${name}: ${runs.toLocaleString('en')} inputs in ${seconds} s, no failure`)
}
