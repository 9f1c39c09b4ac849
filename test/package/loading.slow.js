// What an app loads, under each loader. In a copy of the package, every file of the server reports when it runs.
import { appendFileSync, cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'
import t from 'tap'
import { packagedBun } from '../../scripts/bun.js'
import { root } from '../../scripts/project.js'
import { createAppWithCopy } from './copied.js'
import { run, runTool } from './tools.js'

const OPTIONAL = /^(jose$|lib\/(hub|calls|channels|resume|issuers|first-message|fallback|integrations|brokers\/(log|redis|postgres))\/)/

/** `app.wsAuth.channel()` is there in every app. */
const IN_EVERY_APP = ['lib/channels/audience.ts', 'lib/channels/presence/report.ts']

const isOptional = (source) => OPTIONAL.test(source) && !IN_EVERY_APP.includes(source)

const MAX_CORE_FILES = 10

const app = createAppWithCopy(t)
const dist = join(app, 'node_modules/fastify-ws-auth/dist')

const reportLoading = (file, name) => appendFileSync(file, `\n;(globalThis.loadedFiles ??= []).push('${name}')\n`)

/** For each name that may be reported, the sources whose code it holds. */
const sourcesOf = { jose: ['jose'] }

for (const file of readdirSync(join(dist, 'server'), { recursive: true }).filter((file) => file.endsWith('.js'))) {
  const { sources } = JSON.parse(readFileSync(join(dist, 'server', `${file}.map`), 'utf8'))
  sourcesOf[file] = sources.map((source) => source.replace(/^(\.\.\/)+/, ''))
  for (const folder of ['server', 'commonjs/server']) reportLoading(join(dist, folder, file), file)
}

const jose = join(app, 'node_modules/jose')
cpSync(join(root, 'node_modules/jose'), jose, { recursive: true })
reportLoading(join(jose, JSON.parse(readFileSync(join(jose, 'package.json'), 'utf8')).main), 'jose')
reportLoading(join(dist, 'commonjs/vendor/jose/index.js'), 'jose')

const PRINT = '.then((result) => console.log(JSON.stringify(result)))'
const PROGRAMS = {
  'import.mjs': `
    import * as api from 'fastify-ws-auth'
    import tryEachFeature from './each-feature.cjs'
    tryEachFeature(api)${PRINT}`,
  'require.cjs': `require('./each-feature.cjs')(require('fastify-ws-auth'))${PRINT}`,
  'jest.test.js': `
    const api = require('fastify-ws-auth')
    test('each feature', async () => {
      process.stdout.write(JSON.stringify(await require('./each-feature.cjs')(api)))
    })`,
  'mistake.mjs': `
    import Fastify from 'fastify'
    import wsAuth from 'fastify-ws-auth'
    const app = Fastify()
    await app.register(wsAuth, { jwt: { secret: 'a secret that only the tests use' } })
    try { app.wsAuth.to(42) } catch (error) { console.log(error.stack) }`
}
for (const [name, text] of Object.entries(PROGRAMS)) writeFileSync(join(app, name), text)
cpSync(new URL('consumer/each-feature.cjs', import.meta.url), join(app, 'each-feature.cjs'))

/** Fastify itself needs this in an ES module bundle. */
const REQUIRE = "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url)"

async function runBundled (program, format) {
  const outfile = join(app, `bundle.${format === 'esm' ? 'mjs' : 'cjs'}`)
  const banner = { js: format === 'esm' ? REQUIRE : '' }
  await build({ entryPoints: [join(app, program)], outfile, bundle: true, platform: 'node', format, banner })
  return run(app, process.execPath, outfile)
}

const runJest = (...flags) =>
  runTool(app, 'jest', '--runInBand', '--testTimeout=60000', `--cacheDirectory=${join(app, '../cache')}`, ...flags)

const LOADERS = {
  import: () => run(app, process.execPath, 'import.mjs'),
  require: () => run(app, process.execPath, 'require.cjs'),
  Jest: runJest,
  'esbuild, to an ES module': () => runBundled('import.mjs', 'esm'),
  'esbuild, to CommonJS': () => runBundled('require.cjs', 'cjs'),
  'Bun, with import': () => run(app, packagedBun, 'import.mjs'),
  'Bun, with require': () => run(app, packagedBun, 'require.cjs')
}

/** The optional parts that `files` hold code of, such as `resume`. */
function partsIn (files) {
  const sources = files.flatMap((file) => sourcesOf[file]).filter(isOptional)
  return [...new Set(sources.map((source) => source.split('/')[1] ?? source))].sort()
}

for (const [loader, runProgram] of Object.entries(LOADERS)) {
  const skip = loader.startsWith('Bun') && packagedBun === undefined && 'needs the npm package bun'

  t.test(`under ${loader}, a feature loads only when it is used, and then works`, { skip }, async (t) => {
    const { steps, sharesErrors, loadedLater } = JSON.parse(await runProgram())
    const outcomes = Object.entries(steps).map(([name, { heard, loaded }]) => [name, heard, partsIn(loaded)])
    t.strictSame(outcomes, [
      ['core', 'hello alice', []],
      ['first-message', 'hello alice', ['first-message']],
      ['resume', 'hello alice, missed', ['resume']],
      ['issuers', 'hello alice', ['issuers', 'jose']]
    ])
    t.ok(steps.core.loaded.includes('index.js'))
    t.ok(steps.core.loaded.length <= MAX_CORE_FILES, `the core is in ${steps.core.loaded.length} files`)

    const all = [...Object.values(steps).flatMap(({ loaded }) => loaded), ...loadedLater]
    t.strictSame(all, [...new Set(all)], 'no file runs twice')
    t.equal(sharesErrors, true)
  })
}

t.test('each feature works after Jest has reset its modules, though it then loads a core of its own', async (t) => {
  const heard = Object.values(JSON.parse(await runJest('--resetModules')).steps).map((step) => step.heard)
  t.strictSame(heard, ['hello alice', 'hello alice', 'hello alice, missed', 'hello alice'])
})

t.test('the subpaths that need no app load neither the plugin nor jose', async (t) => {
  for (const subpath of ['emitter', 'providers', 'redis', 'postgres']) {
    const program = `require('fastify-ws-auth/${subpath}'); console.log(loadedFiles.join())`
    const loaded = (await run(app, process.execPath, '--eval', program)).trim().split(',')
    const sources = loaded.flatMap((file) => sourcesOf[file])
    t.strictSame(sources.filter((source) => ['lib/plugin.ts', 'jose'].includes(source)), [], subpath)
  }
})

t.test('a stack trace names the plugin\'s functions, and with source maps their files and lines', async (t) => {
  const plain = await run(app, process.execPath, 'mistake.mjs')
  const mapped = await run(app, process.execPath, '--enable-source-maps', 'mistake.mjs')
  const names = Array.from(plain.matchAll(/at (?:new )?(\S+) .*\/dist\/server\/[a-z]+-\w+\.js:/g), ([, name]) => name)
  const places = Array.from(mapped.matchAll(/fastify-ws-auth\/(lib\/\S+\.ts):(\d+)/g), ([, file, line]) => {
    return { text: readFileSync(join(root, file), 'utf8'), line }
  })

  t.ok(names.length >= 2, plain)
  t.equal(places.length, names.length, mapped)
  t.match(names.at(-1), /\bto$/)
  for (const [nth, name] of names.entries()) {
    const own = name.split('.').at(-1)
    t.match(places[nth].text, new RegExp(`(?<!\\w)${own}(?: [(<=]|: )`), `${name} is defined in its frame's file`)
  }
  t.match(places[0].text.split('\n')[places[0].line - 1], /errors\.FST_WS_AUTH_INVALID_ARGUMENT/)
})

t.test('bundling leaves the names of classes as they are', async (t) => {
  for (const file of Object.keys(sourcesOf).filter((name) => name !== 'jose')) {
    t.equal(/\bclass _\w+/.exec(readFileSync(join(dist, 'server', file), 'utf8'))?.[0], undefined, file)
  }
})
