import { ESLint } from 'eslint'
import t from 'tap'
import { root } from '../../scripts/project.js'

const eslint = new ESLint({ cwd: root })

/** The layout rules that `filePath` would break if it imported a type from `specifier`. */
async function broken (filePath, specifier) {
  const [{ messages }] = await eslint.lintText(`export type { Something } from '${specifier}'\n`, { filePath })
  return messages.map(({ ruleId }) => ruleId)
}

t.test('the linter holds the direction of imports', async (t) => {
  t.strictSame(await broken('lib/core/wire/new.ts', '../../support/errors.js'), [])
  t.strictSame(await broken('lib/core/wire/new.ts', '../identity/credential.js'), ['layers/direction'])
  t.strictSame(await broken('lib/core/groups/new.ts', '../wire/message.js'), ['layers/direction'])
  t.strictSame(await broken('lib/client/new.ts', '../support/errors.js'), ['layers/direction'])
  t.strictSame(await broken('lib/unlisted/new.ts', '../support/errors.js'), ['layers/direction'])
})

t.test('the linter finds a circle of types', async (t) => {
  t.strictSame(await broken('lib/core/connections/subject.ts', './connection.js'), ['layers/no-circle'])
})
