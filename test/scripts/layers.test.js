import { ESLint } from 'eslint'
import t from 'tap'
import { root } from '../../scripts/project.js'

const eslint = new ESLint({ cwd: root })

/** The layout rules that `filePath` would break if it held this line. */
async function broken (filePath, line) {
  const [{ messages }] = await eslint.lintText(`${line}\n`, { filePath })
  return messages.map(({ ruleId }) => ruleId)
}

const code = (specifier) => `export { something } from '${specifier}'`
const types = (specifier) => `export type { Something } from '${specifier}'`
const onDemand = (specifier) => `export const load = (): unknown => import('${specifier}')`

t.test('the linter holds the direction of imports', async (t) => {
  t.strictSame(await broken('lib/core/wire/new.ts', code('../../support/errors.js')), [])
  t.strictSame(await broken('lib/core/wire/new.ts', code('../identity/credential.js')), ['layers/direction'])
  t.strictSame(await broken('lib/core/wire/new.ts', code('../manager.js')), ['layers/direction'])
  t.strictSame(await broken('lib/client/new.ts', types('../support/errors.js')), ['layers/direction'])
  t.strictSame(await broken('lib/unlisted/new.ts', types('../support/errors.js')), ['layers/direction'])
  t.strictSame(await broken('lib/brokers/redis/new.ts', code('../log/new.js')), [])
  t.strictSame(await broken('lib/brokers/log/new.ts', types('../redis/index.js')), ['layers/direction'])
  t.strictSame(await broken('lib/brokers/memory/new.ts', code('../log/new.js')), ['layers/direction'])
})

t.test('the core can neither import nor name a feature', async (t) => {
  for (const feature of ['resume', 'issuers', 'first-message', 'channels', 'hub', 'integrations']) {
    for (const kind of [code, types, onDemand]) {
      const line = kind(`../../${feature}/index.js`)
      t.strictSame(await broken('lib/core/node/new.ts', line), ['layers/direction'], line)
    }
  }
  t.strictSame(await broken('lib/core/node/new.ts', 'export const isHub = true'), ['layers/names'])
  t.strictSame(await broken('lib/hub/new.ts', 'export const isHub = true'), [])
})

t.test('the plugin may load a feature only on demand', async (t) => {
  t.strictSame(await broken('lib/new.ts', onDemand('./resume/index.js')), [])
  t.strictSame(await broken('lib/new.ts', code('./resume/index.js')), ['layers/direction'])
  t.strictSame(await broken('lib/channels/new.ts', code('../resume/index.js')), ['layers/direction'])
})

t.test('the linter finds a circle', async (t) => {
  t.strictSame(await broken('lib/core/connections/rooms.ts', code('./connection.js')), ['layers/no-circle'])
})
