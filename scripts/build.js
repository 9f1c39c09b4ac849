// Writes dist/:
//
//   lib/, types/   tsc's output, file by file. The client is shipped from here, and tests of internals import the rest
//   server/        the server's code, bundled (bundle.js)
//   commonjs/      the shipped code once more, for Jest (commonjs.js)
//   entries/       what `require` loads, and the types (entries.js)
import { spawnSync } from 'node:child_process'
import { existsSync, readdirSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { writeBundle } from './bundle.js'
import { writeCommonJs } from './commonjs.js'
import { entries, writeEntries } from './entries.js'
import { root } from './project.js'

const dist = join(root, 'dist')

/** tsc leaves the output of a deleted source behind, where it would be tested and packed. */
function removeOrphans (folder) {
  for (const output of readdirSync(join(dist, folder), { recursive: true })) {
    const source = output.replace(/\.(js|d\.ts)$/, '.ts')
    if (source !== output && !existsSync(join(root, folder, source))) rmSync(join(dist, folder, output))
  }
}

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
const { status } = spawnSync(process.execPath, [tsc, '--project', root], { stdio: 'inherit' })
if (status !== 0) process.exit(1)

for (const folder of ['lib', 'types']) removeOrphans(folder)
for (const folder of ['server', 'commonjs', 'entries']) rmSync(join(dist, folder), { recursive: true, force: true })
await writeBundle(entries.filter(({ shipped }) => shipped.startsWith('server/')).map(({ module }) => module))
await writeCommonJs()
writeEntries()
