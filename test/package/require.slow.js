import { cpSync, mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'
import t from 'tap'
import { createAppWithCopy } from './copied.js'
import { run, runTool } from './tools.js'

const app = createAppWithCopy(t)

t.test('it loads and runs under Jest with no configuration', async (t) => {
  // The second file loads the plugin anew in a process that has had it before.
  mkdirSync(join(app, 'test'))
  for (const name of ['first', 'second']) {
    cpSync(new URL('consumer/under-jest.cjs', import.meta.url), join(app, `test/${name}.test.js`))
  }
  const results = JSON.parse(await runTool(
    app, 'jest', '--json', '--runInBand', '--testTimeout=60000', `--cacheDirectory=${join(app, '../cache')}`
  ))
  t.hasStrict(results, { success: true, numPassedTestSuites: 2, numPendingTests: 0 })
})

t.test('in Node, require and import give one copy', async (t) => {
  const program =
    "import('fastify-ws-auth').then(({ errors }) => console.log(errors === require('fastify-ws-auth').errors))"
  t.equal(await run(app, process.execPath, '--eval', program), 'true\n')
})

t.test('a bundler takes one copy too', async (t) => {
  const stdin = { contents: "import 'fastify-ws-auth/client'; require('fastify-ws-auth/client')", resolveDir: app }
  const { metafile } = await build({ stdin, bundle: true, write: false, metafile: true })
  t.matchStrict(
    Object.keys(metafile.inputs).filter((file) => file.endsWith('client/client.js')),
    { length: 1, 0: /dist\/lib/ }
  )
})
