import type { Socket } from 'node:net'
import type { FastifyRequest } from 'fastify'
import type { AnyApp } from '../../types/any-app.js'
import { expectOtherListeners } from '../compat/upgrade-listeners.js'
import { expectArgument } from '../support/expect.js'
import { DEFAULT_LIMITS } from '../support/limits.js'

/** Node has no timeout for an upgrade, so one that no listener wants would stay for ever. */
function dropIfUnanswered (socket: Socket): void {
  const timer = setTimeout(() => {
    if (socket.bytesWritten === 0) socket.destroy()
  }, DEFAULT_LIMITS.handshakeTimeout).unref()
  socket.once('close', () => clearTimeout(timer))
}

/**
 * Leaves the upgrades that `isTheirs` picks to another `upgrade` listener on the app's server, such as Vite's.
 * No route sees them, and the plugin does not guard them. Call it on the root, after the plugin is registered.
 */
export function passUpgrades (app: AnyApp, isTheirs: (request: FastifyRequest) => boolean): void {
  expectArgument(typeof isTheirs === 'function',
    'passUpgrades() takes the app, and a function from the request to true or false')
  expectArgument(app.hasDecorator('wsAuth'),
    'passUpgrades() needs the plugin; write await app.register(wsAuth, …) ahead of it')
  expectOtherListeners(app)
  app.addHook('onRequest', (request, reply, done) => {
    if (request.ws && isTheirs(request) === true) {
      reply.hijack()
      if (reply.raw.socket !== null) dropIfUnanswered(reply.raw.socket)
    }
    done()
  })
}
