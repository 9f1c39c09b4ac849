import type { Duplex } from 'node:stream'
import type { FastifyBaseLogger, FastifyRequest } from 'fastify'
import type { RawData } from 'ws'
import { ABNORMAL, CloseCode, NO_STATUS } from '../../protocol/close-codes.js'
import { ENVELOPE_BYTE } from '../../protocol/envelope.js'
import { errors } from '../../support/errors.js'
import type { AllLimits } from '../../support/limits.js'
import { checkClose, fitReason } from '../wire/closing.js'
import type { Flusher } from '../wire/flusher.js'
import { type GuardedSocket, kOwner } from '../wire/guarded-socket.js'
import { Inbox } from '../wire/inbox.js'
import { Message } from '../wire/message.js'
import type { Outbox } from '../wire/outbox.js'
import type { WireOwner } from '../wire/owner.js'
import { openOutbox } from '../wire/upgrades.js'
import { closeCodeUnder, EXPIRY_REASON, isExpulsion } from './close-code.js'
import type { Dialect } from './dialect.js'
import { ESCAPE, needsEscape } from './parcel.js'
import { kRepeatsRequests, type SocketRoute } from './route.js'

export interface KeeperServices {
  readonly monitor: { readonly counts: { messagesSent: number, messagesReceived: number } }
  readonly flusher: Flusher
  readonly lifecycle: { readonly closing: boolean }
}

/**
 * Decides what may enter and leave one socket, and how it closes. Of the identity it knows only when that expires.
 * It is a base class, because an object of its own would cost each connection memory.
 */
export abstract class SocketKeeper<Services extends KeeperServices> implements WireOwner {
  /** In its groups, and able to send. */
  open = true
  shutOut = false
  /** The node is going away. No new call starts, and what is on its way at the close is still heard. */
  isDismissed = false
  silentSince = 0
  expiresAt: number
  /** A hub swaps it once its own handshake is done. */
  route: SocketRoute
  dialect: Dialect | undefined
  /** Its client has been told to expect envelopes. */
  takesEnvelopes = false
  readonly socket: GuardedSocket
  readonly request: FastifyRequest
  readonly inbox: Inbox
  readonly outbox: Outbox
  readonly #services: Services
  #closing = false
  /** What the peer gets in place of the code given to `close`. A library's own `socket.close` is not translated. */
  #codeForPeer: number | undefined

  constructor (services: Services, socket: GuardedSocket, request: FastifyRequest, route: SocketRoute, expiresAt: number) {
    this.#services = services
    this.socket = socket
    this.request = request
    this.route = route
    this.expiresAt = expiresAt
    this.inbox = new Inbox(socket, this)
    this.outbox = openOutbox(socket, services.flusher.after(route.coalesce), route.limits.maxBufferedBytes)
    socket[kOwner] = this
  }

  abstract mayHearHeld (): boolean

  /** Sets `open` to false. A repeat does nothing. */
  abstract ended (code: number, reason: string): void

  /** Closes it as a drain does. Gives `false` if the shutdown has done that for all connections already. */
  protected abstract dismiss (): boolean

  /** Whether the closing socket may have more time for its peer to read. */
  protected abstract mayLinger (transport: Duplex): boolean

  protected abstract forbidLingering (): void

  protected get services (): Services {
    return this.#services
  }

  get log (): FastifyBaseLogger {
    return this.request.log
  }

  get limits (): AllLimits {
    return this.route.limits
  }

  send (data: unknown): void {
    const message = new Message(data)
    if (this.route.hub === undefined) this.sendMessage(message)
  }

  /** For a message to this connection alone. */
  sendMessage (message: Message): void {
    if (this.deliver(message, Date.now())) this.#services.monitor.counts.messagesSent++
  }

  /** Gives whether the message is on its way. */
  deliver (message: Message, now: number): boolean {
    if (this.route.protocol !== undefined) return false
    if (this.takesEnvelopes && message.firstByte === ENVELOPE_BYTE) this.deliverControl(ESCAPE)
    return this.deliverUnescaped(message, now)
  }

  /** For an envelope or a control message, which no text of the app's may pose as. */
  deliverUnescaped (message: Message, now: number): boolean {
    if (!this.open || this.expireIfDue(now)) return false
    if (this.outbox.send(message)) return true
    this.exceed('maxBufferedBytes', CloseCode.TryAgainLater)
    return false
  }

  deliverControl (message: Message): void {
    if (this.open && !this.expireIfDue(Date.now())) this.outbox.sendPastLimit(message)
  }

  /** The checks of `deliver`, for a frame that ws builds. */
  maySend (): boolean {
    if (!this.open || this.expireIfDue(Date.now())) return false
    if (!this.outbox.hasRoom()) this.exceed('maxBufferedBytes', CloseCode.TryAgainLater)
    if (this.open) this.#services.monitor.counts.messagesSent++
    return this.open
  }

  beginMessage (data: unknown): void {
    if (this.takesEnvelopes && needsEscape(data)) this.outbox.sendPastLimit(ESCAPE)
  }

  mayHear (now: number): boolean {
    this.silentSince = 0
    return this.open ? !this.expireIfDue(now) : this.mayHearHeld()
  }

  intercept (data: RawData, isBinary: boolean): boolean {
    if (this.dialect?.intercept(data, isBinary)) return true
    this.#services.monitor.counts.messagesReceived++
    return false
  }

  /** A timer can be late, so each message in either direction asks this too. */
  expireIfDue (now: number): boolean {
    if (now < this.expiresAt) return false
    this.close(CloseCode.Unauthorized, EXPIRY_REASON)
    return true
  }

  assertOpen (): void {
    if (!this.open || this.expireIfDue(Date.now())) throw new errors.FST_WS_AUTH_CONNECTION_CLOSED()
  }

  exceed (limit: string, code: number): void {
    if (!this.open) return this.forbidLingering()
    this.log.warn({ code: 'FST_WS_AUTH_LIMIT_EXCEEDED', limit }, 'closing a connection that is over the limit %s', limit)
    this.close(code, limit)
  }

  close (code: number = CloseCode.Normal, reason = ''): void {
    checkClose(code, reason)
    if (this.open) this.#closeAs(code, fitReason(reason))
    // It may still be heard, or have a hub's calls to run, and this ends that.
    else if (this.isDismissed || this.route.hub !== undefined) this.shutOut = true
  }

  ping (): void {
    this.socket.ping()
    this.dialect?.heartbeat?.()
  }

  dropAsSilent (): void {
    this.silentSince = 0
    // A socket that the server has paused cannot be heard, however alive its peer is.
    if (this.socket.isPaused) return
    this.log.info('dropping a connection that did not answer a ping')
    this.socket.terminate()
  }

  closeWith (code: number | undefined, reason: string, byPeer: boolean, sendClose: (code: number | undefined) => void): void {
    if (this.#closing) return
    const shuttingDown = !byPeer && this.#services.lifecycle.closing
    // @fastify/websocket closes with no code at shutdown, ahead of the plugin's own hook.
    if (shuttingDown && code === undefined && this.dismiss()) return
    this.#closing = true
    try {
      if (!byPeer) this.dialect?.closing?.(code ?? NO_STATUS, reason)
      sendClose(this.#codeForPeer ?? code)
    } finally {
      this.#closing = false
    }
    const isStillHeard = this.isDismissed && code === CloseCode.GoingAway && !Reflect.get(this.route.protocol ?? {}, kRepeatsRequests)
    this.shutOut = !byPeer && !isStillHeard
    this.ended(code ?? NO_STATUS, reason)
    // The peer's answer has to be read, even if the app had paused the socket.
    if (this.socket.isPaused) this.socket.resume()
    this.outbox.flushAll()
    if (shuttingDown) return
    this.outbox.awaitAnswer(isExpulsion(code) ? undefined : { heardAt: () => this.inbox.heardAt, mayStay: (transport) => this.mayLinger(transport) })
  }

  terminated (): void {
    this.shutOut = true
    this.ended(ABNORMAL, '')
  }

  #closeAs (code: number, reason: string): void {
    this.#codeForPeer = closeCodeUnder(this.route.protocol, code, this.log)
    this.socket.close(code, reason)
  }
}
