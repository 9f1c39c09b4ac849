import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { redisBroker } from 'fastify-ws-auth/redis'
import { secret, sign } from '../../test/helpers/app.js'
import { cpu, heap } from '../harness/meters.js'
import { serve } from '../harness/serve.js'
import { redisClient } from '../servers/common.js'

const range = (length, make) => Array.from({ length }, (_, nth) => make(nth))

async function start (redisUrl, prefix) {
  const app = Fastify()
  await app.register(wsAuth, {
    jwt: { secret },
    ...redisUrl && { broker: redisBroker(await redisClient(redisUrl), { prefix, recoveryWindow: 0 }) }
  })
  app.get('/', { websocket: true }, () => {})
  await app.ready()
  return app
}

async function connectAll (app, count, claims) {
  for (let sub = 0; sub < count; sub++) {
    await app.injectWS('/', { headers: { authorization: `Bearer ${sign({ sub, ...claims })}` } })
  }
}

async function revokeAll (app, count) {
  for (let first = 0; first < count; first += 1000) {
    await Promise.all(range(1000, (nth) => app.wsAuth.revoke({ jti: `token-${first + nth}` })))
  }
  if (app.wsAuth.stats().revocations !== count) throw new Error('revocations are missing')
}

/** Each prepares, and gives the work to measure, whose result stays in memory until it has been weighed. */
const works = {
  async roles (size) {
    const app = await start()
    return () => connectAll(app, 1000, { roles: range(size, (nth) => `role-${nth}`) })
  },

  async revocations (size) {
    const app = await start()
    return () => revokeAll(app, size)
  },

  async redis (size, redisUrl) {
    const prefix = `growth-${process.pid}`
    const first = await start(redisUrl, prefix)
    return async () => {
      await revokeAll(first, size)
      const later = await start(redisUrl, prefix)
      if (later.wsAuth.stats().revocations !== size) throw new Error('a later node lacks revocations')
    }
  },

  async target (size) {
    const app = await start()
    await connectAll(app, 10_000)
    const user = range(size, String)
    return async () => {
      const selections = range(200, () => app.wsAuth.to({ user }))
      for (const selection of selections) if (await selection.count() !== size) throw new Error('users are missing')
      return selections
    }
  }
}

const kept = []

serve({
  async measure (name, size, redisUrl) {
    const work = await works[name](size, redisUrl)
    const before = { heap: await heap(), cpu: cpu() }
    kept.push(work, await work())
    return { cpu: cpu() - before.cpu, heap: await heap() - before.heap }
  }
})
