import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { now } from '../harness/clock.js'
import { serve } from '../harness/serve.js'
import { AUDIENCE, ISSUER, messageText, targetOf } from '../harness/workload.js'

export const HOST = '127.0.0.1'

export function jwtOptions (publicKey) {
  return { secret: { public: publicKey }, verify: { algorithms: ['RS256'], allowedIss: ISSUER, allowedAud: AUDIENCE } }
}

export async function listen (app) {
  await app.listen({ host: HOST, port: 0 })
  return { port: app.server.address().port, connections: promisify(app.server.getConnections).bind(app.server) }
}

export async function redisClient (url) {
  const { Redis } = await import('ioredis')
  return new Redis(url).on('error', () => {})
}

/** The source of a stream. With a `pause`, each item comes in a turn of the event loop of its own. */
export async function * items (count, pause) {
  for (let nth = 0; nth < count; nth++) {
    if (pause > 0) await sleep(pause)
    yield messageText(nth)
  }
}

export const isPostgres = (url) => url.startsWith('postgres:')

/** An error of a connection, idle or not, would otherwise end the process. */
export async function postgresPool (connectionString) {
  const { Pool } = await import('pg')
  const ignore = () => {}
  return new Pool({ connectionString }).on('error', ignore).on('connect', (client) => client.on('error', ignore))
}

export async function brokerAt (url) {
  return isPostgres(url)
    ? (await import('fastify-ws-auth/postgres')).postgresBroker(await postgresPool(url))
    : (await import('fastify-ws-auth/redis')).redisBroker(await redisClient(url))
}

/**
 * Makes this process a contender. `start(options)` gives `{ port, connections(), send(text, target) }`, and may add
 * `revoke(user)` and `received(count)`. `options.onMessage` is `'echo'`, `'relay'` (to the sender's room) or absent.
 */
export function contend (start) {
  let server
  serve({
    async start (options) {
      server = await start(options)
      return server.port
    },

    /**
     * Sends `count` messages, `perTurn` in each turn of the event loop.
     * With a `pause` from one to the next, gives when each left.
     */
    async send (plan) {
      const { first, count, size, perTurn = count, pause } = plan
      const times = []
      const start = now()
      for (let nth = 0; nth < count; nth++) {
        if (nth > 0 && nth % perTurn === 0) {
          await (pause ? sleep(Math.max(1, start + nth / perTurn * pause - now())) : nextTurn())
        }
        if (pause) times.push(now())
        server.send(messageText(first + nth, size), targetOf(plan, nth))
      }
      return times
    },

    async revoke (users, pause) {
      const times = []
      for (const user of users) {
        times.push(now())
        await server.revoke(user)
        await sleep(pause)
      }
      return times
    },

    received: (count) => server.received(count),

    async emptied () {
      while (await server.connections() > 0) await sleep(5)
    }
  })
}
