import type { FastifyReply, HookHandlerDoneFunction } from 'fastify'
import { errors } from '../../../support/errors.js'
import { Handshake } from '../handshake.js'

/**
 * Plain HTTP on a route that takes only sockets. The app's later hooks may answer it, but they count on an identity,
 * so they run only for a caller whom the policy admits. Every other way ends in 426, and none reaches the handler.
 */
export class PlainRequest extends Handshake {
  readonly #reply: FastifyReply

  constructor (...args: ConstructorParameters<typeof Handshake>) {
    super(...args)
    this.#reply = args[0]
  }

  override refuse (_cause: unknown, done: HookHandlerDoneFunction): void {
    super.refuse(new errors.FST_WS_AUTH_UPGRADE_REQUIRED(), done)
  }

  override enter (): unknown {
    this.refuse(undefined, (failure) => { this.#reply.send(failure) })
    return Promise.resolve(this.#reply)
  }
}
