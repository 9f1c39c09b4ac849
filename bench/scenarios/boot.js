import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { BY_HAND, OURS } from '../harness/contenders.js'
import { pick } from '../harness/measure.js'
import { publicKey } from '../harness/tokens.js'
import { atMost } from '../report/rows.js'

const file = new URL('../servers/boot.js', import.meta.url)

async function bootOnce ({ file, setUp }) {
  const args = [fileURLToPath(file), setUp, publicKey]
  const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 60_000 })
  return JSON.parse(stdout)
}

export default async function boot (stage) {
  const sides = stage.withRelease([{ name: OURS, file, setUp: 'plugin' }, { name: BY_HAND, file, setUp: 'by-hand' }])
  const samples = await stage.compare('boot', sides, bootOnce)
  const targets = { [BY_HAND]: atMost(1.75) }
  return [
    { work: 'import, register and boot', unit: 'ms', samples: pick(samples, 'withoutFastify'), targets },
    { work: 'the same, with Fastify itself', unit: 'ms', samples: pick(samples, 'withFastify') }
  ]
}
