import type { FastifyReply } from 'fastify'
import type { WebSocket } from 'ws'
import { headOf } from '../compat/upgrade-listeners.js'
import { closeCodeFor, closeCodeUnder } from '../core/connections/closing.js'
import { noteHint } from '../core/handshake/refusal.js'
import type { GuardedRoute } from '../core/handshake/route-options.js'
import type { EarlyUpgrade } from '../core/plug-points.js'
import { type GuardedSocket, kSetup } from '../core/wire/guarded-socket.js'
import { CloseCode } from '../protocol/close-codes.js'
import { errors } from '../support/errors.js'
import { isName } from '../support/expect.js'
import { type Failure, handled } from '../support/failure.js'
import { networkOf } from '../support/network.js'
import { EarlySocket, type RawMessage } from './early-socket.js'
import { kPrecedesToken, kShortestRefusal, type ProtocolQuirks } from './quirks.js'
import type { WaitingRoom } from './waiting-room.js'

const CLOSE_CODES: Readonly<Record<string, number>> = {
  FST_WS_AUTH_FIRST_MESSAGE_TOO_BIG: CloseCode.MessageTooBig,
  FST_WS_AUTH_SHUTTING_DOWN: CloseCode.GoingAway
}

/**
 * An upgrade that is accepted in the middle of its handshake, so that its first message can bring the token.
 * The request waits in `preValidation` meanwhile. The later hooks and the gate then run as for any other upgrade,
 * and the handler's own `handleUpgrade` gets this socket.
 */
export class FirstMessageUpgrade implements EarlyUpgrade {
  /** Where it comes from. */
  readonly address: string
  readonly #firstMessage: Promise<RawMessage>
  readonly #reply: FastifyReply
  readonly #route: GuardedRoute
  readonly #room: WaitingRoom
  #first!: { resolve (message: RawMessage): void, reject (error: Error): void }
  #early: EarlySocket | undefined
  #openedAt = 0
  #stage: 'silent' | 'judged' | 'admitted' | 'refused' | 'handed over' = 'silent'

  /** Throws if there is no room. */
  constructor (reply: FastifyReply, route: GuardedRoute, room: WaitingRoom) {
    this.#reply = reply
    this.#route = route
    this.#room = room
    // A request of injectWS has no socket, and `ip` would throw under trustProxy.
    this.address = reply.request.socket === undefined ? '' : networkOf(String(reply.request.ip))
    room.enter(this)
    this.#firstMessage = handled(new Promise((resolve, reject) => { this.#first = { resolve, reject } }))
  }

  get isOpen (): boolean {
    return this.#early !== undefined
  }

  get #quirks (): ProtocolQuirks {
    return this.#route.protocol as ProtocolQuirks
  }

  get isBeingJudged (): boolean {
    return this.#stage === 'judged'
  }

  async openForToken (): Promise<string | undefined> {
    this.#open()
    const { data, isBinary } = await this.#firstMessage
    let token: unknown
    try {
      // A copy, since the handler is to get the message as it came.
      token = await this.#route.protocol!.tokenFrom?.(Buffer.from(data), isBinary)
    } catch {
      // The error is dropped, because a parser's error quotes its input.
      throw new errors.FST_WS_AUTH_TOKEN_INVALID('the protocol\'s tokenFrom threw on the first message')
    }
    if (isName(token)) return token
    const binaryHint = isBinary ? ', which is binary; for tRPC or GraphQL, that needs your own tokenFrom' : ''
    noteHint(this.#reply.request, `the protocol found none in the first message${binaryHint}`)
    return undefined
  }

  /** A deadline that passes in silence is the caller's fault, not an outage. */
  explainFailure (error: unknown): Failure | undefined {
    const isLate = error instanceof errors.FST_WS_AUTH_TIMEOUT && this.isOpen && this.#stage === 'silent'
    return isLate ? new errors.FST_WS_AUTH_TOKEN_MISSING() as Failure : undefined
  }

  /** Whether the token is still to come after this message. */
  precedesToken (message: RawMessage): boolean {
    return this.#quirks[kPrecedesToken]?.(message, this.#reply.request) ?? false
  }

  /** Takes the first message that does not precede the token. */
  first (message: RawMessage): void {
    this.#stage = 'judged'
    this.#first.resolve(message)
  }

  /** The peer has sent too many bytes up to the end of that message, or else too many messages or pings. */
  overflowed (isTooBig: boolean): void {
    if (isTooBig) this.#fail(new errors.FST_WS_AUTH_FIRST_MESSAGE_TOO_BIG())
    else this.#fail(new errors.FST_WS_AUTH_LIMIT_EXCEEDED('of messages before admission'))
  }

  /** Drops the socket at once. */
  evict (): void {
    this.#fail(new errors.FST_WS_AUTH_SERVER_FULL('maxWaitingSockets'), false)
    this.#reply.raw.socket?.destroy()
  }

  admitted (): void {
    if (this.#stage !== 'judged') return
    this.#stage = 'admitted'
    this.#room.leave(this)
  }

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
    if (this.#reply.raw.socket?.destroyed !== false) this.#room.leave(this)
    if (this.#early === undefined) return
    this.#reply.hijack()
    const code = CLOSE_CODES[failure.code] ?? closeCodeFor(failure)
    const notBefore = this.#openedAt + (this.#quirks[kShortestRefusal] ?? 0)
    const pause = mayPause && code !== CloseCode.GoingAway ? notBefore - performance.now() : 0
    this.#early.close(closeCodeUnder(this.#route.protocol, code, this.#reply.log), failure.code, pause)
  }

  #open (): void {
    const { raw: { socket: transport }, request } = this.#reply
    if (transport === null || transport.destroyed) return this.#onGone()
    transport.once('close', this.#onGone)
    const server = this.#route.proxy ?? request.server.websocketServer
    server.handleUpgrade(request.raw, transport, headOf(request.raw), (socket) => {
      // The app's verifyClient may have taken longer than the handshake had.
      if (this.#stage !== 'silent' || !(kSetup in socket)) return socket.terminate()
      const { maxFirstMessageBytes } = this.#route.limits
      this.#early = new EarlySocket(socket as GuardedSocket, server.clients, maxFirstMessageBytes, this)
      this.#openedAt = performance.now()
      this.#turnRepliesIntoCloses()
    })
  }

  #fail (error: Error, mayPause?: boolean): void {
    this.refuse(error as Failure, mayPause)
    this.#first.reject(error)
  }

  /** A client that has closed after its first message is still judged, and its messages are still delivered. */
  readonly #onGone = (): void => {
    if (this.#stage === 'silent') this.#fail(new errors.FST_WS_AUTH_TOKEN_MISSING())
    if (!this.isBeingJudged) this.#room.leave(this)
  }

  /** A later hook, a schema or the error handler may answer the request. HTTP would be garbage on this socket. */
  #turnRepliesIntoCloses (): void {
    const { raw: response } = this.#reply
    const close = (): void => {
      const refusal = new errors.FST_WS_AUTH_REFUSED('The app answered the request')
      this.refuse(Object.assign(refusal, { statusCode: response.statusCode }))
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
