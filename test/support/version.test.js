import { readFileSync } from 'node:fs'
import t from 'tap'
import { VERSION } from '../../dist/lib/support/version.js'

t.test('the version by which copies know each other is that of the package', async (t) => {
  t.equal(VERSION, JSON.parse(readFileSync(new URL('../../package.json', import.meta.url))).version)
})
