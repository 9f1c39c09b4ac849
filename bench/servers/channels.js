import { appendFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { addChannel } from 'fastify-ws-auth/channels'
import { chunkOf } from '../harness/workload.js'
import { brokerAt, contend, items, jwtOptions, listen } from './common.js'

contend(async ({ publicKey, store, ledger, node }) => {
  let chunksMade = 0
  const methods = {
    echo: (call, text) => text,
    items: (call, count, pause) => items(count, pause),
    async * chunks (call, count) {
      for (let nth = 0; nth < count; nth++) yield chunkOf(chunksMade++)
    },
    chunksMade: () => chunksMade,
    async record (call, user, nth, duration) {
      // At once and to a file, so that the line outlives a kill.
      appendFileSync(ledger, `${JSON.stringify({ user, nth, node })}\n`)
      await sleep(duration)
      return `${user} ${nth}`
    }
  }

  const app = Fastify()
  await app.register(wsAuth, {
    jwt: jwtOptions(publicKey), claims: { tenant: 'org_id' }, ...store && { broker: await brokerAt(store) }
  })
  addChannel(app, 'news', { policy: 'authenticated', methods })
  addChannel(app, 'doc/:id', { policy: 'authenticated' })
  addChannel(app, 'lobby', { policy: 'authenticated', presence: ({ user }) => ({ name: user }) })
  app.get('/', { websocket: true }, () => {})
  return { ...await listen(app), send: (text) => app.wsAuth.channel('news').send(text) }
})
