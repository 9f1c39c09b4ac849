// A support desk. Each tenant has a ticket with messages, presence and a streamed suggestion for a reply.
import { randomBytes } from 'node:crypto'
import { join } from 'node:path'
import fastifyStatic from '@fastify/static'
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { addChannel, type ChannelCall } from 'fastify-ws-auth/channels'
import { build } from 'vite'
import { z } from 'zod'
import { listen } from '../listen.js'
import { scriptedAnswer } from './scripted-answer.js'

const app = Fastify()
await app.register(wsAuth, {
  jwt: { secret: randomBytes(32), sign: { expiresIn: '10m' } },
  claims: { tenant: 'org' },
  isolate: 'tenant'
})

// A STAND-IN for signing in: whoever asks gets anyone's token. Use your identity provider instead.
for (const [sub, org] of Object.entries({ alice: 'Acme', bob: 'Acme', carol: 'Globex' })) {
  app.post(`/stand-in-token/${sub}`, async () => app.jwt.sign({ sub, org }))
}

const message = z.object({ id: z.string(), from: z.string(), text: z.string() })
const stored = new Map<string, Array<z.infer<typeof message>>>()

/** `isolate` keeps the tenants' channels apart. Keeping their data apart is the app's job. */
function messagesOf ({ identity, params }: ChannelCall) {
  const key = JSON.stringify([identity.groups.tenant, params.id])
  if (!stored.has(key)) stored.set(key, [])
  return stored.get(key)!
}

export const tickets = addChannel(app, 'ticket/:id', {
  policy: ({ resource }) => resource.id === '1',
  message,
  presence: (identity) => ({ org: String(identity.claims.org) }),
  onSubscribe: (call) => messagesOf(call),
  methods: {
    say: {
      args: [z.string().min(1).max(2000)],
      // The page calls it with `retry`, so it runs at most once, however often the link drops.
      handler (call, text) {
        const said = { id: call.id, from: call.identity.user!, text }
        messagesOf(call).push(said)
        call.channel.send(said)
      }
    },
    async * suggest (call) {
      yield * scriptedAnswer(call.signal)
    }
  }
})

export type Channels = typeof tickets

app.get('/ws', { websocket: true }, () => {})

await build({ root: import.meta.dirname, logLevel: 'warn' })
await app.register(fastifyStatic, { root: join(import.meta.dirname, 'dist') })

const { http } = await listen(app)
console.log(`Open ${http}`)
