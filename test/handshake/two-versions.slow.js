import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import t from 'tap'
import { releases } from '../helpers/released.js'

const main = fileURLToPath(new URL('./two-versions-main.js', import.meta.url))
const REFUSED = 'FST_WS_AUTH_INCOMPATIBLE two versions are loaded'

for (const { version, loader, skip } of Object.values(releases)) {
  t.test(`beside ${version}, the version that was imported first works, and the other stops the boot`, { skip }, async (t) => {
    for (const order of [['today', loader], [loader, 'today']]) {
      const { stdout } = await promisify(execFile)(process.execPath, [main, ...order])
      t.strictSame(JSON.parse(stdout), { first: '401 200', second: REFUSED, mixed: REFUSED }, order.join(', then '))
    }
  })
}
