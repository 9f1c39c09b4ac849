import type { FastifyReply } from 'fastify'
import type { WebSocket } from 'ws'
import { closeCodeFor, closeCodeUnder } from '../core/connections/close-code.js'
import { CloseCode } from '../protocol/close-codes.js'
import { errors } from '../support/errors.js'
import { type Failure, handled } from '../support/failure.js'
import { networkOf } from '../support/network.js'
import { type EarlyListener, EarlySocket, type RawMessage } from './early-socket.js'
import { type GuardedSocket, kLink } from '../core/wire/guarded-socket.js'
import type { GuardedRoute } from '../core/handshake/routes/guarded-route.js'
import { precedesToken, shortestRefusal, tokenInFirst } from './protocol.js'
import { headOf } from '../compat/neighbours/upgrade-marks.js'
import type { Waiter } from './waiting-room.js'

const CLOSE_CODES: Readonly<Record<string, number>> = {
  FST_WS_AUTH_FIRST_MESSAGE_TOO_BIG: CloseCode.MessageTooBig,
  FST_WS_AUTH_SHUTTING_DOWN: CloseCode.GoingAway
}

/**
 * An upgrade that is accepted in the middle of its handshake, so that its first message can bring the token.
 * The request waits in `preValidation` meanwhile. The later hooks and the gate then run as for any other upgrade,
 * and the handler's own `handleUpgrade` gets this socket.
 */
export class EarlyUpgrade implements Waiter, EarlyListener {
  readonly address: string
  readonly #firstMessage: Promise<RawMessage>
  readonly #reply: FastifyReply
  readonly #route: GuardedRoute
  #first!: { resolve (message: RawMessage): void, reject (error: Error): void }
  #early: EarlySocket | undefined
  #openedAt = 0
  #stage: 'silent' | 'judged' | 'admitted' | 'refused' | 'handed over' = 'silent'

  /** Throws if there is no room. */
  constructor (reply: FastifyReply, route: GuardedRoute) {
    this.#reply = reply
    this.#route = route
    // A request of injectWS has no socket, and `ip` would throw under trustProxy.
    this.address = reply.request.socket === undefined ? '' : networkOf(String(reply.request.ip))
    route.waitingRoom.enter(this)
    this.#firstMessage = handled(new Promise((resolve, reject) => { this.#first = { resolve, reject } }))
  }

  /** The 101 has left, so a refusal has to be a close. */
  get isOpen (): boolean {
    return this.#early !== undefined
  }

  get isBeingJudged (): boolean {
    return this.#stage === 'judged'
  }

  /** Accepts the upgrade, and gives the token in the first message, if that has one. */
  async openForToken (): Promise<string | undefined> {
    this.#open()
    return await tokenInFirst(await this.#firstMessage, this.#route.protocol!, this.#reply.request)
  }

  /** A deadline that passes in silence is the caller's fault, not an outage. */
  blame (error: unknown): Failure | undefined {
    const isLate = error instanceof errors.FST_WS_AUTH_TIMEOUT && this.isOpen && this.#stage === 'silent'
    return isLate ? new errors.FST_WS_AUTH_TOKEN_MISSING() as Failure : undefined
  }

  precedesToken (message: RawMessage): boolean {
    return precedesToken(message, this.#route.protocol!, this.#reply.request)
  }

  first (message: RawMessage): void {
    this.#stage = 'judged'
    this.#first.resolve(message)
  }

  overflowed (isTooBig: boolean): void {
    this.#fail(isTooBig ? new errors.FST_WS_AUTH_FIRST_MESSAGE_TOO_BIG() : new errors.FST_WS_AUTH_LIMIT_EXCEEDED('of messages before admission'))
  }

  evict (): void {
    this.#fail(new errors.FST_WS_AUTH_SERVER_FULL('maxWaitingSockets'), false)
    this.#reply.raw.socket?.destroy()
  }

  admitted (): void {
    if (this.#stage !== 'judged') return
    this.#stage = 'admitted'
    this.#route.waitingRoom.leave(this)
  }

  /** Only an admitted socket gets to `take`. */
  handOver (take: (socket: WebSocket) => void): void {
    if (this.#stage !== 'admitted') return this.refuse(new errors.FST_WS_AUTH_TOKEN_MISSING() as Failure)
    this.#stage = 'handed over'
    this.#reply.raw.socket?.off('close', this.#onGone)
    this.#early!.handOver(take)
  }

  /** The socket keeps its seat until it is gone. */
  refuse (failure: Failure, mayPause = true): void {
    if (this.#stage === 'refused' || this.#stage === 'handed over') return
    this.#stage = 'refused'
    if (this.#reply.raw.socket?.destroyed !== false) this.#route.waitingRoom.leave(this)
    if (this.#early === undefined) return
    this.#reply.hijack()
    const code = CLOSE_CODES[failure.code] ?? closeCodeFor(failure)
    const { protocol } = this.#route
    const pause = mayPause && code !== CloseCode.GoingAway ? this.#openedAt + shortestRefusal(protocol!) - performance.now() : 0
    this.#early.close(closeCodeUnder(protocol, code, this.#reply.log), failure.code, pause)
  }

  #open (): void {
    const { raw: { socket: transport }, request } = this.#reply
    if (transport === null || transport.destroyed) return this.#onGone()
    transport.once('close', this.#onGone)
    const server = this.#route.proxy ?? request.server.websocketServer
    server.handleUpgrade(request.raw, transport, headOf(request.raw), (socket) => {
      // The app's verifyClient may have taken longer than the handshake had.
      if (this.#stage !== 'silent' || !(kLink in socket)) return socket.terminate()
      this.#early = new EarlySocket(socket as GuardedSocket, server.clients, this.#route.limits.maxFirstMessageBytes, this)
      this.#openedAt = performance.now()
      this.#turnRepliesIntoCloses()
    })
  }

  #fail (error: Error, mayPause?: boolean): void {
    this.refuse(error as Failure, mayPause)
    this.#first.reject(error)
  }

  /** A peer that said all and left is still judged, and heard. */
  readonly #onGone = (): void => {
    if (this.#stage === 'silent') this.#fail(new errors.FST_WS_AUTH_TOKEN_MISSING())
    if (!this.isBeingJudged) this.#route.waitingRoom.leave(this)
  }

  /** A later hook, a schema or the error handler may answer the request. HTTP would be garbage on this socket. */
  #turnRepliesIntoCloses (): void {
    const { raw: response } = this.#reply
    const close = (): void => {
      const { statusCode } = response
      this.refuse(Object.assign(new errors.FST_WS_AUTH_REFUSED('The app answered the request'), { statusCode }) as Failure)
    }
    Object.assign(response, {
      flushHeaders: close,
      writeEarlyHints () {},
      write () {
        close()
        return true
      },
      end () {
        close()
        return response
      }
    })
  }
}
