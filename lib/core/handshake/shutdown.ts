import type { IncomingMessage, ServerResponse } from 'node:http'
import { Socket } from 'node:net'
import { type Duplex, finished } from 'node:stream'
import type { FastifyInstance } from 'fastify'
import type { Drain } from '../node/drain.js'
import type { Deadline } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { beforeRoutingUpgrade, lifecycleOf } from '../../compat/fastify.js'
import { RETRY_AFTER_SECONDS } from './refusal.js'

/** Ends every upgraded or upgrading socket when the app closes. The HTTP server would wait for them without end. */
export class Shutdown {
  readonly timeout: number
  /** The waits of upgrades under way. */
  readonly pending = new Set<Deadline>()
  /** One for each socket. A response closes with its socket, whose own list of listeners is costly to grow. */
  readonly #responses = new Set<ServerResponse>()
  readonly #tasks = new Set<Promise<unknown>>()
  #timer: NodeJS.Timeout | undefined
  #drained: (() => void) | undefined
  #isOver = false

  constructor (app: FastifyInstance, drain: Drain, timeout: number) {
    this.timeout = timeout
    const lifecycle = lifecycleOf(app)
    const responses = this.#responses
    const noteDrained = (): void => this.#noteDrained()
    // One listener for all sockets, rather than a closure each.
    function forget (this: ServerResponse): void {
      responses.delete(this)
      noteDrained()
    }
    app.addHook('onRequest', (request, reply, done) => {
      const transport = request.ws ? reply.raw.socket : null
      if (transport === null || transport.destroyed) return done()
      responses.add(reply.raw.on('close', forget))
      // The stream pair of injectWS does not close when both sides have ended, as a socket does.
      if (!((transport as Duplex) instanceof Socket)) finished(transport, () => transport.destroy())
      done()
    })

    // Fastify answers with a 503 of its own. Once @fastify/websocket has let go, upgrades come as plain requests.
    const adviseRetry = (raw: IncomingMessage, response: ServerResponse): void => {
      if (lifecycle.closing && raw.headers.upgrade !== undefined) response.setHeader('retry-after', RETRY_AFTER_SECONDS)
    }
    beforeRoutingUpgrade(app, adviseRetry)
    app.server.prependListener('request', adviseRetry)

    // It does not wait here, so that the server stops listening at once.
    app.addHook('preClose', async () => {
      for (const deadline of this.pending) deadline.abort(new errors.FST_WS_AUTH_SHUTTING_DOWN())
      drain.dismissAll()
      this.#timer ??= setTimeout(() => {
        for (const { socket } of responses) socket?.destroy()
        if (this.#tasks.size > 0) app.log.warn('shutdownTimeout has passed: no longer waiting for %d calls of onDisconnected or of methods', this.#tasks.size)
        responses.clear()
        this.#tasks.clear()
        this.#isOver = true
        noteDrained()
      }, timeout)
    })
  }

  /** Has a shutdown wait, within its timeout, for what the app does about a closed connection. `task` must not reject. */
  waitFor (task: Promise<unknown>): void {
    if (this.#isOver) return
    this.#tasks.add(task)
    task.then(() => {
      this.#tasks.delete(task)
      this.#noteDrained()
    })
  }

  /** Resolves once the sockets and tasks are gone. Sockets of `injectWS` are not the HTTP server's to wait for. */
  async finished (): Promise<void> {
    if (this.#timer !== undefined && !this.#isDrained()) await new Promise<void>((resolve) => { this.#drained = resolve })
    this.#isOver = true
    clearTimeout(this.#timer)
  }

  #isDrained (): boolean {
    return this.#responses.size === 0 && this.#tasks.size === 0
  }

  #noteDrained (): void {
    if (this.#isDrained()) this.#drained?.()
  }
}
