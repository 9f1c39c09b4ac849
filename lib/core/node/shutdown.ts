import { once } from 'node:events'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { Duplex, finished } from 'node:stream'
import type { FastifyBaseLogger, FastifyInstance } from 'fastify'
import type { DrainOptions } from '../../../types/resume.js'
import { beforeRoutingUpgrade, lifecycleOf } from '../../compat/fastify.js'
import { CloseCode } from '../../protocol/close-codes.js'
import { type Deadline, withDeadline } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { expectArgument, expectOptionsOf, isDurationOrZero } from '../../support/expect.js'
import { RETRY_AFTER_SECONDS } from '../../support/limits.js'
import type { LiveConnection } from '../connections/connection.js'
import { SHUTDOWN_REASON } from '../wire/closing.js'
import type { LocalNode } from './local-node.js'

/** The longest pause, so that a drain ends soon after the last connection has left by itself. */
const LONGEST_PAUSE = 100

/** The part of the timeout that a connection's tasks may not use. It is for the close, and what the app does then. */
const CLOSING_SHARE = 1 / 6

/** Gives how long it took: on a busy node, timers are late. */
async function pause (duration: number): Promise<number> {
  const start = performance.now()
  await new Promise((resolve) => setTimeout(resolve, duration))
  return Math.max(duration, performance.now() - start)
}

/**
 * Sends a node's clients to the other nodes: slowly in a drain, or all at once when the app closes. The HTTP server
 * would wait for upgraded sockets without end, so this also ends those that stay.
 */
export class Shutdown {
  /** How long a connection may take to close. */
  readonly timeout: number
  /** The waits of upgrades under way, which a shutdown cuts short. */
  readonly pending = new Set<Deadline>()
  readonly #node: LocalNode
  readonly #lifecycle: { readonly closing: boolean }
  /** One for each socket. A response closes with its socket, whose own list of listeners is costly to grow. */
  readonly #responses = new Set<ServerResponse>()
  readonly #tasks = new Set<Promise<unknown>>()
  #hasDrained = false
  #hasRunPreClose = false
  #timer: NodeJS.Timeout | undefined
  #onEmpty: (() => void) | undefined
  #isOver = false

  constructor (app: FastifyInstance, node: LocalNode, timeout: number) {
    this.timeout = timeout
    this.#node = node
    this.#lifecycle = lifecycleOf(app)
    const responses = this.#responses
    const noteIfEmpty = (): void => this.#noteIfEmpty()
    // One listener for all sockets, rather than a closure each.
    function forget (this: ServerResponse): void {
      responses.delete(this)
      noteIfEmpty()
    }
    app.addHook('onRequest', (request, reply, done) => {
      const transport = request.ws ? reply.raw.socket : null
      if (transport === null || transport.destroyed) return done()
      responses.add(reply.raw.on('close', forget))
      // The stream pair of injectWS does not close when both sides have ended, as Node's own streams do.
      if (!((transport as object) instanceof Duplex)) finished(transport, () => transport.destroy())
      done()
    })

    // Fastify answers with a 503 of its own. Once @fastify/websocket has let go, upgrades come as plain requests.
    const adviseRetry = (raw: IncomingMessage, response: ServerResponse): void => {
      if (this.hasBegun && raw.headers.upgrade !== undefined) response.setHeader('retry-after', RETRY_AFTER_SECONDS)
    }
    beforeRoutingUpgrade(app, adviseRetry)
    app.server.prependListener('request', adviseRetry)

    // It does not wait here, so that the server stops listening at once.
    app.addHook('preClose', async () => {
      for (const deadline of this.pending) deadline.abort(new errors.FST_WS_AUTH_SHUTTING_DOWN())
      this.#hasRunPreClose = true
      for (const connection of node.select({ to: 'all' })) this.#closeGently(connection)
      // Behind the closes' own timers, so that even a timeout of 0 lets each send its close frame.
      this.#timer ??= setTimeout(() => this.#giveUp(app.log), timeout)
    })
  }

  /** The app is closing. */
  get hasBegun (): boolean {
    return this.#lifecycle.closing
  }

  /** A node that has begun a drain refuses upgrades for good. */
  get refusesUpgrades (): boolean {
    return this.#hasDrained || this.#lifecycle.closing
  }

  async drain (options: DrainOptions = {}): Promise<void> {
    expectOptionsOf('drain', options, ['over'])
    const { over = 10_000 } = options
    expectArgument(isDurationOrZero(over), '"over" must be a number of milliseconds')
    this.#hasDrained = true
    const connections = this.#node.select({ to: 'all' })
    const closes = []
    let elapsed = 0
    for (const [index, connection] of connections.entries()) {
      const due = over * index / connections.length
      while (connection.open && elapsed < due) elapsed += await pause(Math.min(LONGEST_PAUSE, Math.ceil(due - elapsed)))
      closes.push(this.#closeGently(connection))
    }
    await Promise.all(closes)
  }

  /** For a close by an earlier `preClose` hook. Gives `false` if the plugin's own hook has run already. */
  takeOverClose (connection: LiveConnection): boolean {
    if (!this.#hasRunPreClose) this.#closeGently(connection)
    return !this.#hasRunPreClose
  }

  /** Has a shutdown wait, within its timeout, for what the app does about a closed connection. It must not reject. */
  waitFor (task: Promise<unknown>): void {
    if (this.#isOver) return
    this.#tasks.add(task)
    task.then(() => {
      this.#tasks.delete(task)
      this.#noteIfEmpty()
    })
  }

  /** Resolves once the sockets and tasks are gone. Sockets of `injectWS` are not the HTTP server's to wait for. */
  async finished (): Promise<void> {
    if (this.#hasRunPreClose && !this.#isEmpty) await new Promise<void>((resolve) => { this.#onEmpty = resolve })
    this.#isOver = true
    clearTimeout(this.#timer)
  }

  /** Closes a connection with 1001 once its tasks have finished and its client has stopped sending. Never rejects. */
  async #closeGently (connection: LiveConnection): Promise<void> {
    if (connection.isDraining || !connection.open) return
    connection.isDraining = true
    const { socket, log } = connection
    const closingTime = this.timeout * CLOSING_SHARE
    const idle = connection.idle()
    if (idle !== undefined) {
      await withDeadline(this.timeout - closingTime, () => idle)
        .catch(() => log.warn('cutting calls short to keep within shutdownTimeout'))
    }
    const stopped = connection.open ? connection.session?.beforeDrainClose?.() : undefined
    if (stopped !== undefined) {
      await withDeadline(closingTime, () => Promise.race([stopped, once(socket, 'close')])).catch(() => {})
    }
    if (connection.open) connection.close(CloseCode.GoingAway, SHUTDOWN_REASON)
  }

  #giveUp (log: FastifyBaseLogger): void {
    for (const { socket } of this.#node.select({ to: 'all' })) socket.terminate()
    this.#node.kickFinishing({ to: 'all' })
    for (const { socket } of this.#responses) socket?.destroy()
    const { size } = this.#tasks
    if (size > 0) {
      log.warn('shutdownTimeout has passed: no longer waiting for %d calls of onDisconnected or of methods', size)
    }
    this.#responses.clear()
    this.#tasks.clear()
    this.#isOver = true
    this.#noteIfEmpty()
  }

  get #isEmpty (): boolean {
    return this.#responses.size === 0 && this.#tasks.size === 0
  }

  #noteIfEmpty (): void {
    if (this.#isEmpty) this.#onEmpty?.()
  }
}
