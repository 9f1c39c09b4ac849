import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { errors } from 'fastify-ws-auth'
import t from 'tap'
import { allPages, indexedPages } from '../docs/pages.js'
import { secret, sign } from '../helpers/app.js'
import { open } from '../helpers/peer.js'

const root = new URL('../../', import.meta.url)
const read = (path) => readFileSync(new URL(path, root), 'utf8')

/** Runs source text as a module of this package, and gives a function for its next line of output. */
function run (t, source, env) {
  const child = spawn(process.execPath, ['--input-type=module', '--eval', source], {
    cwd: root, env, stdio: ['ignore', 'pipe', 'inherit']
  })
  const exited = once(child, 'exit')
  t.teardown(() => child.kill() && exited)
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]()
  return async () => (await lines.next()).value
}

t.test('the README\'s samples run as printed', async (t) => {
  const samples = [...read('README.md').matchAll(/```js\n(.*?)```/gs)].map(([, source]) => source)
  t.equal(samples.length, 2)
  const printed = new URL((await run(t, samples[0], { JWT_SECRET: secret, PORT: '0' })()).replace('Try ', ''))
  const token = printed.searchParams.get('access_token')
  const url = `ws://${printed.host}/ops`

  for (const peer of [await open(printed.href), await open(url, { protocols: ['bearer.' + token] })]) {
    t.equal(await peer.next(), 'hello alice')
  }
  const clientLine = run(t, `const url = '${url}', auth = { getAccessToken: async () => '${token}' }\n${samples[1]}`)
  t.equal(await clientLine(), 'hello alice')
  const outsider = await open(url, {
    protocols: ['bearer.' + sign({ sub: 'carol', roles: ['admin'], org_id: 'globex' })]
  })
  await fetch(`http://${printed.host}/alerts`, { method: 'POST', headers: { authorization: `Bearer ${token}` } })
  t.equal(await clientLine(), '{"type":"alert"}')
  t.strictSame(await outsider.drain(), ['hello carol'], 'another tenant\'s admin gets no alert')
})

t.test('the README lists every page', async (t) => {
  const manual = read('README.md').split('## Manual')[1]
  t.strictSame(indexedPages.filter((page) => !manual.includes(`(${page})`)), [])
})

t.test('the reference has every error', async (t) => {
  const reference = read('docs/reference.md')
  t.strictSame(Object.keys(errors).filter((code) => !reference.includes(`\`${code.replace('FST_WS_AUTH_', '')}\``)), [])
})

t.test('every link between the pages leads somewhere', async (t) => {
  const anchorsOf = (file) => [...readFileSync(file, 'utf8').matchAll(/^#+ (.*)/gm)]
    .map(([, title]) => title.toLowerCase().replace(/[^\w -]/g, '').replaceAll(' ', '-'))
  const linksIn = (page) => [...read(page).replace(/```.*?```/gs, '').matchAll(/\]\((?!https?:)([^)]+)\)/g)]
  const broken = allPages.flatMap((page) => linksIn(page).filter(([, link]) => {
    const target = new URL(link, new URL(page, root))
    return !existsSync(target) || (target.hash !== '' && !anchorsOf(target).includes(target.hash.slice(1)))
  }).map(([, link]) => `${page}: ${link}`))
  t.strictSame(broken, [])
})
