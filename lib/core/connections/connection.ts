// One admitted socket, from its handshake to its close. The wire asks it about every frame in and out, and nothing
// else writes to a socket. The registry files it under its groups and its expiry, and a renewal changes its identity.
import { randomUUID } from 'node:crypto'
import { inspect } from 'node:util'
import type { FastifyBaseLogger, FastifyRequest } from 'fastify'
import type { RawData } from 'ws'
import type { ConnectionInfo } from '../../../types/connections.js'
import type { Identity } from '../../../types/identity.js'
import type { Protocol } from '../../../types/options.js'
import { ABNORMAL, CloseCode, NO_STATUS } from '../../protocol/close-codes.js'
import { ENVELOPE_BYTE } from '../../protocol/envelope.js'
import { afterThisStep } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import type { AllLimits } from '../../support/limits.js'
import { NO_VALUES, withMembers } from '../../support/values.js'
import type { Core } from '../core.js'
import type { GroupKey, Member } from '../groups/group-index.js'
import { NAMESPACE_KEY } from '../groups/selector.js'
import type { Credential, Grant } from '../identity/credential.js'
import type { IdentityChange, Session } from '../plug-points.js'
import type { Rule } from '../policy/rule.js'
import { checkClose, fitReason } from '../wire/closing.js'
import { type GuardedSocket, kOwner } from '../wire/guarded-socket.js'
import { Inbox } from '../wire/inbox.js'
import type { Message } from '../wire/message.js'
import type { Outbox } from '../wire/outbox.js'
import type { WireOwner } from '../wire/owner.js'
import { openOutbox } from '../wire/upgrades.js'
import { closeCodeUnder, EXPIRY_REASON } from './closing.js'
import { ESCAPE, needsEscape } from './envelope.js'
import { ConnectionHandle } from './handle.js'
import { Principal } from './principal.js'
import { Renewal } from './renewal.js'
import { Rooms } from './rooms.js'

/** Marks a protocol whose client repeats an unanswered request. One that is heard after a close would run twice. */
export const kRepeatsRequests = Symbol.for('fastify-ws-auth.repeatsRequests')

/** What the connections of one route share. */
export interface SocketRoute {
  /** As declared, prefix included. */
  readonly url: string
  readonly rule: Rule
  readonly limits: AllLimits
  /** How long a write may wait for others, in milliseconds. */
  readonly coalesce: number
  /** Set if a feature speaks its own protocol on the route. Only sends that name the namespace reach its sockets. */
  readonly namespace: string | undefined
  /** Set if the messages belong to another library. */
  readonly protocol: Protocol | undefined
}

/** Whether the app's plain messages, and ws-auth.v1, are what the route's clients expect. */
export const isRawRoute = (route: SocketRoute): boolean => route.namespace === undefined && route.protocol === undefined

/** randomUUID gives a rope of many pieces, which takes 450 bytes until something flattens it. */
const newId = (): string => randomUUID().toLowerCase()

const listOf = (value: string | undefined): readonly string[] => value === undefined ? NO_VALUES : [value]

export class LiveConnection implements WireOwner, Grant, Member {
  readonly core: Core
  readonly id: string
  readonly connectedAt = Date.now()
  readonly route: SocketRoute
  readonly request: FastifyRequest
  /** What the route's policy is judged on again: the request as it was before its schemas changed it. */
  judgedRequest: FastifyRequest
  readonly socket: GuardedSocket
  readonly inbox: Inbox
  readonly outbox: Outbox
  /** What the app holds. */
  readonly handle: ConnectionHandle
  credential: Credential
  identity: Identity
  expiresAt: number
  session: Session | undefined
  /** In its groups, and able to send. */
  open = true
  /** The node is going away. No new task starts, and what is on its way at the close is still heard. */
  isDraining = false
  /** Its client has been told to expect envelopes. */
  takesEnvelopes = false
  /** The heartbeat's tick of the first ping that is still unanswered, or 0. Any frame from the peer resets it. */
  silentSince = 0
  /** Its place in the queue of expiries, or -1. */
  queuePosition = -1
  heartbeatSlot = 0
  #isShutOut = false
  #isSendingClose = false
  /** Set by `close`, and not by a library's own `socket.close`. */
  #closeTerms: { readonly codeForPeer: number, readonly byPeer: boolean } | undefined
  #unfinishedTasks = 0
  #idle: { readonly reached: Promise<void>, readonly resolve: () => void } | undefined
  // Made on first use: most connections need none of them.
  #principal: Principal | undefined
  #rooms: Rooms | undefined
  #renewal: Renewal | undefined

  constructor (
    core: Core, socket: GuardedSocket, request: FastifyRequest, route: SocketRoute, grant: Grant, id = newId()
  ) {
    this.core = core
    this.id = id
    this.route = route
    this.request = this.judgedRequest = request
    this.socket = socket
    this.credential = grant.credential
    this.identity = grant.identity
    this.expiresAt = grant.credential.expiresAt ?? Infinity
    this.inbox = new Inbox(socket, this)
    this.outbox = openOutbox(socket, core.flusher.after(route.coalesce), route.limits.maxBufferedBytes)
    this.handle = new ConnectionHandle(this)
    socket[kOwner] = this
    core.registry.add(this)
  }

  get log (): FastifyBaseLogger {
    return this.request.log
  }

  get limits (): AllLimits {
    return this.route.limits
  }

  // What may pass, in either direction.

  /** Closes the connection if its token has expired. A timer can be late, so each message asks this too. */
  isLive (now: number): boolean {
    if (this.open && now >= this.expiresAt) this.close(CloseCode.Unauthorized, EXPIRY_REASON)
    return this.open && now < this.expiresAt
  }

  assertLive (): void {
    if (!this.isLive(Date.now())) throw new errors.FST_WS_AUTH_CONNECTION_CLOSED()
  }

  /** The server has ended it, so nothing more from the peer is heard. It never turns false again. */
  get shutOut (): boolean {
    return this.#isShutOut
  }

  mayReceive (now: number): boolean {
    this.silentSince = 0
    return this.open ? this.isLive(now) : this.isStillAuthorized()
  }

  /** Messages that arrived before the client's own close still count, for as long as its token does. */
  isStillAuthorized (): boolean {
    return !this.#isShutOut && this.core.gatekeeper.isCurrent(this)
  }

  intercept (data: RawData, isBinary: boolean): boolean {
    if (this.session?.intercept(data, isBinary)) return true
    this.core.monitor.counts.messagesReceived++
    return false
  }

  /** Writes a plain message of the app's. Like the other writes, it gives whether the message is on its way. */
  deliver (message: Message, now: number): boolean {
    if (!isRawRoute(this.route)) return false
    if (this.takesEnvelopes && message.firstByte === ENVELOPE_BYTE) this.writeControl(ESCAPE)
    return this.write(message, now)
  }

  /** Writes a message of the session's protocol, unescaped. A reader that is too far behind is closed instead. */
  write (message: Message, now: number): boolean {
    if (!this.isLive(now)) return false
    if (this.outbox.send(message)) return true
    this.exceed('maxBufferedBytes', CloseCode.TryAgainLater)
    return false
  }

  /** For what another client has caused, which must cost no reader its connection. */
  writeIfRoom (message: Message, now: number): boolean {
    return this.isLive(now) && this.outbox.sendRelayed(message)
  }

  /** For a few small messages: they do not count against `maxBufferedBytes`. */
  writeControl (message: Message): void {
    if (this.isLive(Date.now())) this.outbox.sendPastLimit(message)
  }

  /** The checks of `write`, for a frame that ws builds. */
  maySend (): boolean {
    if (!this.isLive(Date.now())) return false
    if (!this.outbox.hasRoom()) this.exceed('maxBufferedBytes', CloseCode.TryAgainLater)
    if (this.open) this.core.monitor.counts.messagesSent++
    return this.open
  }

  beginMessage (data: unknown): void {
    if (this.takesEnvelopes && needsEscape(data)) this.outbox.sendPastLimit(ESCAPE)
  }

  // Its identity and groups.

  get principal (): Principal {
    return (this.#principal ??= new Principal(this.handle, this.request, this.identity))
  }

  get tenant (): string | undefined {
    return this.core.gatekeeper.tenantOf(this.identity)
  }

  get rooms (): Rooms {
    return (this.#rooms ??= new Rooms(this))
  }

  get renewal (): Renewal {
    return (this.#renewal ??= new Renewal(this))
  }

  /** Whether the plugin or the app has stopped reading the socket, and messages may be waiting in it. */
  get isReadingBehind (): boolean {
    const { socket, request: { raw } } = this
    return socket.backpressure.isOn || (socket.isPaused && raw.socket?.readableLength !== 0)
  }

  /** `undefined` stands for the routes that have no namespace. */
  isIn (namespace: string | undefined): boolean {
    return this.route.namespace === namespace && this.session?.isStarting !== true
  }

  valuesOf (key: GroupKey): Iterable<string> {
    const { route, identity: { groups, issuer } } = this
    switch (key) {
      case 'connection': return [this.id]
      case 'route': return [route.url]
      case 'room': return this.#rooms?.names() ?? NO_VALUES
      case 'issuer': return listOf(issuer)
      case NAMESPACE_KEY: return this.isIn(route.namespace) ? listOf(route.namespace) : NO_VALUES
    }
    if (Object.hasOwn(groups, key)) return groups[key as string]!
    return this.core.features.flatMap((feature) => [...feature.valuesOf?.(this, key) ?? []])
  }

  toJSON (): ConnectionInfo {
    return { id: this.id, user: this.identity.user, route: this.route.url, connectedAt: this.connectedAt }
  }

  /** Its outbox and its features' state lead to other connections, which a dump of its request must not show. */
  [inspect.custom] (): ConnectionInfo {
    return this.toJSON()
  }

  /** Swaps identity, groups and expiry in one step. Closes and throws if the grant's principal cannot take over. */
  replaceIdentity (grant: Grant, verdicts: IdentityChange['verdicts']): void {
    const { gatekeeper, registry, features } = this.core
    const ending = gatekeeper.tenantOf(grant.identity) === this.tenant ? undefined : this.#endPrincipal()
    const change = { before: this.identity, ending, verdicts }
    if (this.#principal !== undefined) this.#principal.identity = grant.identity
    registry.regroup(this, () => {
      this.credential = grant.credential
      this.identity = this.handle.identity = grant.identity
      this.expiresAt = grant.credential.expiresAt ?? Infinity
    })
    gatekeeper.attach(grant, this.request)
    this.session?.onIdentityChange(change)
    for (const feature of features) feature.onIdentityChange?.(this, change)
    this.session?.afterIdentityChange?.()
  }

  /**
   * Gives the reason for the principal's work to stop. Another library's work cannot be stopped, and unread messages
   * would pass for the next principal's. So then it closes and throws, and the client comes back as the next one.
   */
  #endPrincipal (): Error {
    const isReplaceable = this.route.protocol === undefined && !this.inbox.holdsMessages
    if (!isReplaceable || !(this.session?.canChangePrincipal() ?? !this.isReadingBehind)) {
      this.kick(CloseCode.TryAgainLater, 'FST_WS_AUTH_USER_CHANGED')
      throw new errors.FST_WS_AUTH_CONNECTION_CLOSED()
    }
    const { principal, credential, identity } = this
    const request = Object.create(this.request) as FastifyRequest
    this.core.gatekeeper.attach({ credential, identity }, request)
    // Apps key their state by `call.connection`, so the next principal must not get the same object.
    this.#principal = new Principal(withMembers(this.handle, {}), this.request, identity)
    return principal.end(request)
  }

  // Its work, which a drain and a shutdown wait for.

  taskBegan (): void {
    this.#unfinishedTasks++
  }

  taskFinished (): void {
    if (--this.#unfinishedTasks > 0) return
    this.#idle?.resolve()
    this.#idle = undefined
  }

  /** Gives a promise while any of its tasks waits or runs, even one that has been aborted. */
  idle (): Promise<void> | undefined {
    if (this.#unfinishedTasks > 0 && this.#idle === undefined) {
      let resolve!: () => void
      const reached = new Promise<void>((_resolve) => { resolve = _resolve })
      this.#idle = { reached, resolve }
    }
    return this.#idle?.reached
  }

  // Its end.

  ping (): void {
    this.socket.ping()
    this.session?.onPing?.()
  }

  dropAsSilent (): void {
    this.silentSince = 0
    // A socket that the server has paused cannot be heard, however alive its peer is.
    if (this.socket.isPaused) return
    this.log.info('dropping a connection that did not answer a ping')
    this.socket.terminate()
  }

  exceed (limit: string, code: number): void {
    if (!this.open) return this.core.registry.slowClosers.refuse(this)
    const fields = { code: 'FST_WS_AUTH_LIMIT_EXCEEDED', limit }
    this.log.warn(fields, 'closing a connection that is over the limit %s', limit)
    this.close(code, limit)
  }

  /** With `byPeer`, the client has asked for it in the session's protocol, so what it sent before still counts. */
  close (code: number = CloseCode.Normal, reason = '', byPeer = false): void {
    checkClose(code, reason)
    if (this.open) {
      this.#closeTerms = { codeForPeer: closeCodeUnder(this.route.protocol, code, this.log), byPeer }
      this.socket.close(code, fitReason(reason))
    } else if (this.isDraining || this.core.registry.finishing.has(this)) {
      this.#isShutOut = true
    }
  }

  /** Like `close`, but also stops the work that would go on without the link, or already does. */
  kick (code?: number, reason?: string): void {
    this.close(code, reason)
    for (const feature of this.core.features) feature.onKick?.(this)
  }

  closeWith (
    code: number | undefined, reason: string, byPeer: boolean, sendClose: (code: number | undefined) => void
  ): void {
    if (this.#isSendingClose) return
    const { shutdown, registry } = this.core
    const isShuttingDown = !byPeer && shutdown.hasBegun
    // @fastify/websocket closes with no code at shutdown, ahead of the plugin's own hook.
    if (isShuttingDown && code === undefined && shutdown.takeOverClose(this)) return
    this.#isSendingClose = true
    try {
      if (!byPeer) this.session?.beforeClose?.(code ?? NO_STATUS, reason, (last) => this.outbox.sendPastLimit(last))
      sendClose(this.#closeTerms?.codeForPeer ?? code)
    } finally {
      this.#isSendingClose = false
    }
    const isDrained = this.isDraining && code === CloseCode.GoingAway
    const isStillHeard = isDrained && !Reflect.get(this.route.protocol ?? {}, kRepeatsRequests)
    this.#isShutOut ||= !byPeer && !this.#closeTerms?.byPeer && !isStillHeard
    this.ended(code ?? NO_STATUS, reason)
    // The peer's answer has to be read, even if the app had paused the socket.
    if (this.socket.isPaused) this.socket.resume()
    this.outbox.flushAll()
    if (!isShuttingDown) this.outbox.awaitAnswer(registry.slowClosers.termsFor(this, code))
  }

  terminated (): void {
    this.#isShutOut = true
    this.ended(ABNORMAL, '')
  }

  /** Takes it out of its groups. A repeat does nothing. */
  ended (code: number, reason: string): void {
    if (!this.open) return
    this.open = false
    const { registry, monitor, shutdown, features } = this.core
    const idle = this.idle()
    if (idle !== undefined) shutdown.waitFor(idle)
    const duration = Date.now() - this.connectedAt
    registry.delete(this)
    let finished: Promise<unknown> | undefined = this.session?.onEnd?.()
    if (this.isDraining) finished ??= new Promise((resolve) => this.socket.once('close', resolve))
    for (const feature of features) {
      const work = feature.onEnd?.(this, code, reason)
      if (work !== undefined) finished = Promise.all([finished, work])
    }
    if (finished !== undefined) registry.keepUntil(finished, this)
    // A send can end a connection. A subscriber that sent from within it would overtake it, and recurse.
    afterThisStep(() => monitor.closed(this.handle, code, reason, duration))
  }
}
