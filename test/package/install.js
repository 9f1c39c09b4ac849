// `npm run test:package`. It needs the npm registry, so `npm test` leaves it out.
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { manifest, root } from '../../scripts/project.js'
import { compile, run, runTool } from './tools.js'

const scratch = mkdtempSync(join(tmpdir(), 'ws-auth-package-'))
t.teardown(() => rmSync(scratch, { recursive: true, force: true }))

const lines = (text) => text.trim().split('\n')

/** A repository of the working tree's files, with nothing built. */
async function createRepository () {
  const repository = join(scratch, 'repository')
  const files = lines(await run(root, 'git', 'ls-files', '--cached', '--others', '--exclude-standard'))
  for (const file of files.filter((file) => existsSync(join(root, file)))) {
    cpSync(join(root, file), join(repository, file))
  }
  await run(repository, 'git', 'init')
  await run(repository, 'git', 'add', '.')
  await run(
    repository, 'git', '-c', 'user.name=test', '-c', 'user.email=test@example.com', '-c', 'commit.gpgsign=false',
    'commit', '--message=Snapshot'
  )
  return repository
}

async function checkInstalled (t, source) {
  const app = mkdtempSync(join(scratch, 'app-'))
  writeFileSync(join(app, 'package.json'), '{}')
  await run(app, 'npm', 'install', '--prefer-offline', source, `@types/node@${manifest.devDependencies['@types/node']}`)

  const example = readFileSync(new URL('consumer/first-example.ts', import.meta.url), 'utf8')
  const withRequire = example.replace(
    "import wsAuth from 'fastify-ws-auth'", "import wsAuth = require('fastify-ws-auth')"
  )
  const sources = { 'import.mts': example, 'require.cts': withRequire, 'interop.ts': example }
  for (const [file, text] of Object.entries(sources)) writeFileSync(join(app, file), text)
  cpSync(new URL('consumer/entries.cjs', import.meta.url), join(app, 'entries.cjs'))

  const settings = {
    nodenext: [Object.keys(sources), { module: 'nodenext', outDir: 'out' }],
    node16: [Object.keys(sources), { module: 'node16', noEmit: true }],
    node10: [
      ['require.cts', 'interop.ts'],
      { module: 'commonjs', moduleResolution: 'node10', esModuleInterop: true, noEmit: true }
    ],
    bundler: [
      ['interop.ts'],
      { module: 'esnext', moduleResolution: 'bundler', verbatimModuleSyntax: true, noEmit: true }
    ]
  }
  for (const [name, [files, options]] of Object.entries(settings)) {
    await t.resolves(compile(app, files, options), `the first example compiles under ${name}`)
  }

  t.matchStrict(readFileSync(join(app, 'out/require.cjs'), 'utf8'), 'const wsAuth = require("fastify-ws-auth")')
  for (const file of ['import.mjs', 'require.cjs', 'interop.js']) {
    t.strictSame(
      lines(await run(app, process.execPath, `out/${file}`)),
      ['hello alice', '{"type":"alert"}'],
      `${file} runs`
    )
  }
  const loaded = lines(await run(app, process.execPath, 'entries.cjs'))
  t.strictSame(
    [...loaded, './package.json'],
    Object.keys(manifest.exports),
    'require and import agree on every subpath, without ioredis and pg'
  )
}

const repository = await createRepository()
symlinkSync(join(root, 'node_modules'), join(repository, 'node_modules'))
const tarball = join(scratch, lines(await run(repository, 'npm', 'pack', '--pack-destination', scratch)).at(-1))

t.test('publint finds nothing to warn of', (t) => t.resolves(runTool(scratch, 'publint', 'run', tarball, '--strict')))

t.test('the types are right in every resolution mode', (t) =>
  t.resolves(runTool(scratch, 'attw', tarball, '--no-definitely-typed', '--format=ascii'))
)

t.test('it works when installed from the tarball', (t) => checkInstalled(t, tarball))

t.test('it works when installed from a git URL', (t) => checkInstalled(t, `git+${pathToFileURL(repository)}`))
