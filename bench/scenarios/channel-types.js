import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { root } from '../../scripts/project.js'
import { compile } from '../../test/package/tools.js'
import { timed } from '../harness/measure.js'
import { under } from '../report/rows.js'

const METHODS = 10
const OPTIONS = { noEmit: true, skipLibCheck: true, module: 'nodenext', lib: ['es2022', 'dom'] }

const repeat = (count, write, separator = '\n') =>
  Array.from({ length: count }, (_, nth) => write(nth)).join(separator)
const streams = (method) => method % 3 === 2

// Each has field names of its own, so the compiler cannot reuse another's types.
const methodOf = (channel, method, field = `f${channel}_${method}`) => `m${method}: {
  args: [z.string(), z.object({ ${field}: z.number(), tags: z.array(z.enum(['a', 'b'])).optional() })],
  async ${streams(method) ? '*' : ''} handler (call, text, input) {
    const rows = [{ id: call.params.id, text }]
    ${streams(method) ? 'yield' : 'return'} { ${field}: input.${field}, at: new Date(), rows }
  }
},`

const channelOf = (channel) => `const c${channel} = addChannel(app, 'c${channel}/:id', {
  policy: 'authenticated',
  message: z.object({ text${channel}: z.string() }),
  onSubscribe: async (call) => ({ title${channel}: call.params.id }),
  methods: { ${repeat(METHODS, (method) => methodOf(channel, method))} }
})`

function callOf (channel, method, field = `f${channel}_${method}`) {
  const args = `('m${method}', 'text', { ${field}: 1 })`
  const use = `show(result.${field}, result.at)`
  return streams(method)
    ? `for await (const result of channel.stream${args}) ${use}`
    : `{ const result = await channel.with({ retry: true }).call${args}; ${use} }`
}

// The expected errors would be missing if the types had become `any`.
const componentOf = (channel) => `export async function use${channel} (id: string) {
  const channel = client.channel(\`c${channel}/\${id}\`)
  ${repeat(METHODS, (method) => callOf(channel, method))}
  const { state, call } = useChannel(client, \`c${channel}/\${id}\`, {
    reduce: (state, message) => ({ ...state, title${channel}: message.text${channel} })
  })
  show((await call('m0', 'text', { f${channel}_0: 1 })).f${channel}_0, state?.title${channel})
  // @ts-expect-error
  await channel.call('m0', 'text', { f${channel}_0: 'one' })
  // @ts-expect-error
  state?.nonesuch
}`

const filesOf = (channels) => ({
  'server.ts': `import Fastify from 'fastify'
    import wsAuth from 'fastify-ws-auth'
    import { addChannel } from 'fastify-ws-auth/channels'
    import { z } from 'zod'
    const app = Fastify()
    await app.register(wsAuth, { jwt: { secret: 'secret' } })
    ${repeat(channels, channelOf)}
    export type Channels = ${repeat(channels, (channel) => `typeof c${channel}`, ' | ') || 'never'}`,
  'page.ts': `import { connect } from 'fastify-ws-auth/client'
    import { useChannel } from 'fastify-ws-auth/react'
    import type { Channels } from './server.js'
    declare function show (count: number, text?: string): void
    const client = connect<Channels>('/ws')
    ${repeat(channels, componentOf)}`
})

export default async function channelTypes (stage) {
  // Within this package, where its name and its dependencies resolve.
  mkdirSync(join(root, '.cache'), { recursive: true })
  const folder = mkdtempSync(join(root, '.cache', 'channel-types-'))
  stage.teardown(() => rmSync(folder, { recursive: true }))

  const name = `${stage.size.channels} channels`
  const sides = [{ name, files: filesOf(stage.size.channels) }, { name: 'none', files: filesOf(0) }]
  const samples = await stage.compare('tsc', sides, async ({ files }) => {
    for (const [file, text] of Object.entries(files)) writeFileSync(join(folder, file), text)
    const { elapsed } = await timed({}, () => compile(folder, Object.keys(files), OPTIONS))
      .catch((error) => { throw new Error(`the app does not compile:\n${error.stdout}`) })
    return elapsed / 1000
  }, () => {})
  const extra = samples[name].map((seconds, round) => seconds - samples.none[round])
  return [
    { work: 'tsc', unit: 's', samples },
    { work: 'tsc, more than with none', unit: 's', samples: { [name]: extra }, targets: { [name]: under(5) } }
  ]
}
