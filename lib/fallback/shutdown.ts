import type { Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyInstance } from 'fastify'
import { withDeadline } from '../support/async.js'

/** How long a connection has for its first byte, once the server has stopped listening. */
const GRACE = 100

/** A gentle close needs the clients' answers, which come in new requests. So the server listens until `ended`. */
export function listenUntil (app: FastifyInstance, ended: () => Promise<unknown>, timeout: number): void {
  // Past its own timeout, Fastify would skip the later hooks.
  const longest = Math.min(timeout, (app.initialConfig.pluginTimeout || Infinity) / 2)
  app.addHook('preClose', () => withDeadline(longest, ended).catch(() => {}))
}

/** Node's `fetch` opens a spare connection after each abort. A closing server would wait for its first request. */
export function dropUnusedConnections ({ server }: FastifyInstance): void {
  const sockets = new Set<Socket>()
  function forget (this: Socket): void {
    sockets.delete(this)
  }
  for (const event of ['connection', 'secureConnection']) {
    server.on(event, (socket: Socket) => sockets.add(socket.on('close', forget)))
  }
  // No hook runs when the server stops accepting.
  const { close } = server
  server.close = function (...args) {
    sleep(GRACE, undefined, { ref: false }).then(() => {
      for (const socket of sockets) if (socket.bytesRead === 0) socket.destroy()
    })
    return close.apply(this, args)
  }
}
