import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import Fastify from 'fastify'
import wsAuth, { CloseCode } from 'fastify-ws-auth'
import t from 'tap'
import { root } from '../../scripts/project.js'
import { secret } from '../helpers/app.js'

const read = (...path) => readFileSync(join(root, ...path), 'utf8')
const reference = read('docs/reference.md')

/** Checks that the text has each name in code style, alone or as a member. */
function lists (t, text, names, what) {
  const words = new Set(text.match(/`[^`\n]+`/g).join().match(/\w+/g))
  t.ok(names.length > 0, `there are ${what}`)
  t.strictSame(names.filter((name) => !words.has(String(name))), [], `all ${what} are listed`)
}

/** The names that the boot offers in place of an unknown option. */
async function knownOptions (options) {
  const app = Fastify().register(wsAuth, { jwt: { secret }, ...options })
  const { message } = await app.ready().catch((error) => error)
  await app.close()
  return /use one of: (.*)/.exec(message)[1].split(', ')
}

t.test('the reference has every import', async (t) => {
  for (const subpath of Object.keys(JSON.parse(read('package.json')).exports)
    .filter((name) => name !== './package.json')) {
    const specifier = subpath.replace('.', 'fastify-ws-auth')
    const row = reference.split('\n').find((line) => line.startsWith(`| \`${specifier}\``))
    lists(t, row, Object.keys(await import(specifier)).filter((name) => name !== 'default'), `exports of ${specifier}`)
  }
})

t.test('the reference has every option, or links to the page that has', async (t) => {
  lists(t, reference, await knownOptions({ unknown: true }), 'options')
  lists(t, reference, await knownOptions({ tokenFrom: { unknown: true } }), 'carriers')
  lists(t, reference, await knownOptions({ limits: { unknown: 1 } }), 'limits')
  lists(t, read('docs/providers.md'), await knownOptions({ issuers: [{ unknown: true }] }), 'options of an issuer')
})

t.test('the reference has every member of app.wsAuth', async (t) => {
  const app = await Fastify().register(wsAuth, { jwt: { secret } })
  t.teardown(() => app.close())
  lists(t, reference, Object.keys(app.wsAuth), 'members')
})

t.test('the reference has every code in the source', async (t) => {
  const sources = ['lib', 'types'].flatMap((folder) => readdirSync(join(root, folder), { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .map((name) => read(folder, name)))
  lists(t, reference, [...new Set(sources.join().match(/(?<=FST_WS_AUTH_)[A-Z_]*[A-Z]\b/g))], 'codes')
  lists(t, reference, Object.keys(CloseCode), 'close codes')
})

t.test('the architecture has every folder', async (t) => {
  const page = read('docs/design/architecture.md')
  const folders = readdirSync(join(root, 'lib')).filter((name) => !name.endsWith('.ts'))
  t.strictSame(folders.filter((name) => !page.includes(`| \`lib/${name}/\` |`)), [])
})

t.test('the files that the audit guide lists exist, and are as short as it says', async (t) => {
  const [, ...promises] = /## What to read\n(.*?)\n## /s.exec(read('docs/design/audit.md'))[1].split('\n### ')
  t.equal(promises.length, 2)
  for (const text of promises) {
    const paths = text.match(/(?<=`)[\w/-]+(?:\.ts|\/)(?=`)/g)
    t.strictSame(paths.filter((path) => !existsSync(join(root, 'lib', path))), [])
    const listed = text.match(/^\| `[^|]+/gm).join().match(/[\w/-]+\.ts/g)
    const lines = listed.map((path) => read('lib', path)).join('').split('\n').length
    const bound = Number(/under ([\d,]+) lines/.exec(text)[1].replace(',', ''))
    t.ok(lines < bound, `${lines} lines are under ${bound}`)
  }
})
