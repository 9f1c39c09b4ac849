import type { Socket } from 'node:net'
import type { FastifyInstance } from 'fastify'
import { withDeadline } from '../support/async.js'

/** No event says that a server has stopped listening. */
const CHECK_INTERVAL = 100

/** A gentle close needs the clients' answers, which come in new requests. So the server listens until `ended`. */
export function listenUntil (app: FastifyInstance, ended: () => Promise<unknown>, timeout: number): void {
  // Past its own timeout, Fastify would skip the later hooks.
  const longest = Math.min(timeout, (app.initialConfig.pluginTimeout || Infinity) / 2)
  app.addHook('preClose', () => withDeadline(longest, ended).catch(() => {}))
}

/** Node's `fetch` opens a spare connection after each abort. A closing server would wait for its first request. */
export function dropUnusedConnections (app: FastifyInstance): void {
  const { server } = app
  const sockets = new Set<Socket>()
  function forget (this: Socket): void {
    sockets.delete(this)
  }
  for (const event of ['connection', 'secureConnection']) {
    server.on(event, (socket: Socket) => sockets.add(socket.on('close', forget)))
  }
  app.addHook('preClose', async () => {
    if (!server.listening) return
    const timer = setInterval(() => {
      if (server.listening) return
      clearInterval(timer)
      for (const socket of sockets) if (socket.bytesRead === 0) socket.destroy()
    }, CHECK_INTERVAL).unref()
  })
}
