import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { root } from '../../scripts/project.js'
import { allPages } from './pages.js'
import { checkSamples } from './samples.js'

const manual = Object.fromEntries(allPages.map((name) => [name, readFileSync(join(root, name), 'utf8')]))

const fenced = (language, source) => `\`\`\`${language}\n${source}\n\`\`\`\n`

/** Pages with one mistake each, and what must be said about it. */
const MISTAKES = {
  'a misspelt option': [
    fenced('js', 'await app.register(wsAuth, { jwt: { secret }, isolates: "tenant" })'),
    /isolates/
  ],
  'a misspelt limit': [fenced('js', 'await app.register(wsAuth, { limits: { maxPayloads: 1 } })'), /maxPayloads/],
  'a misspelt field of a policy': [
    fenced('js', 'app.get("/", { websocket: true, policy: { role: ["admin"] } }, handler)'),
    /'role'/
  ],
  'a misspelt method': [fenced('js', 'app.wsAuth.to({ user: "alice" }).emit("hello")'), /emit/],
  'a misspelt member in a handler': [
    fenced('js', 'app.get("/", { websocket: true }, (socket, request) => request.identity.name)'),
    /'name'/
  ],
  'a misspelt event': [fenced('js', 'client.channel("news").on("subscribe", render)'), /"subscribe"/],
  'a missing export': [fenced('js', 'import { addRoom } from "fastify-ws-auth/channels"'), /addRoom/],
  'a missing subpath': [fenced('js', 'import { addRoom } from "fastify-ws-auth/rooms"'), /Cannot find module/],
  'an undeclared name': [fenced('js', 'render(nobody)'), /nobody/],
  'a fragment that is no program': [fenced('js', 'sum: { args: [], handler (call) { return 1 } }'), /expected/],
  'a missing type in TypeScript': [
    fenced('ts', 'export const twice = (value) => value * 2'),
    /implicitly has an 'any'/
  ],
  'a mistake inside a list': ['- An item\n\n  ```js\n  client.sned(1)\n  ```\n', /sned/],
  'a mistake between tildes': ['~~~js\nclient.sned(1)\n~~~\n', /sned/],
  'a block with no language': [fenced('', 'client.sned(1)'), /not a known language/],
  'a block with a flag': [fenced('js skip', 'client.sned(1)'), /not a known language/],
  'code that is marked as text': [fenced('text', 'await client.sned(1)'), /looks like code/],
  'a script inside HTML': [fenced('html', '<script>client.sned(1)</script>'), /looks like code/],
  'a silenced compiler': [fenced('js', '// @ts-nocheck\nclient.sned(1)'), /silences/],
  'a file that hides another': [
    fenced('js', '// a.js\nclient.sned(1)') + fenced('js', '// a.js\nclient.send(1)'),
    /same file name/
  ]
}

/** Where another library's types are narrower than the library. test/integrations/ runs these samples. */
const EXCUSED = [
  // tRPC needs a type argument for its context.
  /^docs\/integrations.md:.*'req' does not exist on type '(\{\}|object)'/,
  // Fastify has no type for the params of a child scope.
  /^docs\/integrations.md:.*'name' does not exist on type 'unknown'/,
  // @fastify/http-proxy does not declare it.
  /^docs\/integrations.md:.*'rewriteRequestHeaders' does not exist in type 'ClientOptions/s
]

// One run for both, since most of the time goes to reading the libraries' types.
const { count, problems } = checkSamples({
  ...manual, ...Object.fromEntries(Object.entries(MISTAKES).map(([name, [page]]) => [name, page]))
})
const isOn = (page) => (problem) => problem.startsWith(`${page}:`)

t.test('every sample in the manual compiles against the built package', async (t) => {
  const found = problems.filter((problem) => !Object.keys(MISTAKES).some((page) => isOn(page)(problem)))
  t.strictSame(found.filter((problem) => !EXCUSED.some((excuse) => excuse.test(problem))), [])
  for (const excuse of EXCUSED) {
    t.equal(found.filter((problem) => excuse.test(problem)).length, 1, `${excuse} excuses one error`)
  }
  t.ok(count >= Object.values(manual).join('\n').match(/```[jt]sx?\n/g).length)
})

t.test('a wrong sample is found, and no sample can opt out', async (t) => {
  for (const [page, [, expected]] of Object.entries(MISTAKES)) {
    t.matchStrict(problems.filter(isOn(page)).join('\n'), expected, page)
  }
})
