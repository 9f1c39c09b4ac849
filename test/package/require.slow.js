import { cpSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { build } from 'esbuild'
import t from 'tap'
import { root } from '../../scripts/project.js'
import { run, runTool } from './tools.js'

// The package is copied, because Jest would compile a linked one as if it were the app's own code.
const scratch = mkdtempSync(join(tmpdir(), 'ws-auth-require-'))
t.teardown(() => rmSync(scratch, { recursive: true, force: true }))
const app = join(scratch, 'app')
for (const path of ['package.json', 'dist']) {
  cpSync(join(root, path), join(app, 'node_modules/fastify-ws-auth', path), { recursive: true })
}
symlinkSync(join(root, 'node_modules'), join(scratch, 'node_modules'))
writeFileSync(join(app, 'package.json'), '{}')

t.test('it loads and runs under Jest with no configuration', async (t) => {
  // The second file loads the plugin anew in a process that has had it before.
  mkdirSync(join(app, 'test'))
  for (const name of ['first', 'second']) {
    cpSync(new URL('consumer/under-jest.cjs', import.meta.url), join(app, `test/${name}.test.js`))
  }
  const results = JSON.parse(await runTool(
    app, 'jest', '--json', '--runInBand', '--testTimeout=60000', `--cacheDirectory=${join(scratch, 'cache')}`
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
