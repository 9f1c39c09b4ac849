import { randomUUID } from 'node:crypto'
import type { Duplex } from 'node:stream'
import type { FastifyRequest } from 'fastify'
import type { Connection, ConnectionInfo } from '../../../types/connections.js'
import type { Identity, Scalar } from '../../../types/identity.js'
import type { Policy } from '../../../types/policy.js'
import { CHANNEL_KEY } from '../groups/channel-key.js'
import type { GroupKey } from '../groups/group-index.js'
import type { Selector } from '../groups/selector.js'
import type { Credential, Grant } from '../identity/credential.js'
import { revocableValue } from '../identity/revocations.js'
import type { Gatekeeper } from '../policy/gatekeeper.js'
import { CloseCode } from '../../protocol/close-codes.js'
import { detached } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { handled } from '../../support/failure.js'
import { NO_VALUES, withMembers } from '../../support/values.js'
import { type GuardedSocket, kOwner } from '../wire/guarded-socket.js'
import { enforce } from './enforce.js'
import { ConnectionHandle } from './handle.js'
import type { Holding, Memberships } from './memberships.js'
import type { Monitor } from './monitor.js'
import type { Parcel } from './parcel.js'
import { markOf, Principal } from './principal.js'
import { type Registry, REVOCATION_KEYS } from './registry.js'
import { Renewal } from './renewal.js'
import { Rooms } from './rooms.js'
import type { SocketRoute } from './route.js'
import { type KeeperServices, SocketKeeper } from './socket-keeper.js'
import type { Subject } from './subject.js'
import type { Trail } from './trail.js'

/** randomUUID gives a rope of many pieces, which takes 450 bytes until something flattens it. */
const newId = (): string => randomUUID().toLowerCase()

const listOf = (value: string | undefined): readonly string[] => value === undefined ? NO_VALUES : [value]

/** What one node's connections share. */
export interface ConnectionServices extends KeeperServices {
  readonly gatekeeper: Gatekeeper
  readonly registry: Registry<LiveConnection>
  readonly monitor: Monitor
  readonly drain: { readonly hasDismissedAll: boolean, dismiss (connection: LiveConnection): unknown }
  readonly shutdown: { waitFor (task: Promise<unknown>): void }
}

export const connectionOf = (socket: GuardedSocket): LiveConnection | undefined => socket[kOwner] as LiveConnection | undefined

/** A socket with an identity: its groups, rooms and channels, from its admission to its close. */
export class LiveConnection extends SocketKeeper<ConnectionServices> implements Connection, Subject {
  readonly handle: ConnectionHandle
  readonly id: string
  readonly connectedAt = Date.now()
  judgedRequest: FastifyRequest
  credential: Credential
  identity: Identity
  /** Set at its first subscription. */
  channels: Memberships | undefined
  holding: Holding | undefined
  /** Set once its client has asked to be able to resume. */
  trail: Trail | undefined
  queuePosition = -1
  heartbeatSlot = 0
  #unfinishedCalls = 0
  #idle: { readonly reached: Promise<void>, readonly resolve: () => void } | undefined
  // Made on first use: most connections need none of them.
  #principal: Principal | undefined
  #rooms: Rooms | undefined
  #renewal: Renewal | undefined

  constructor (services: ConnectionServices, socket: GuardedSocket, request: FastifyRequest, route: SocketRoute, { credential, identity }: Grant, id = newId()) {
    super(services, socket, request, route, credential.expiresAt ?? Infinity)
    this.id = id
    this.judgedRequest = request
    this.credential = credential
    this.identity = identity
    this.handle = new ConnectionHandle(this)
    services.registry.add(this)
  }

  get principal (): Principal {
    return (this.#principal ??= new Principal(this.handle, this.request, this.identity))
  }

  get tenant (): string | undefined {
    return this.services.gatekeeper.tenantOf(this.identity)
  }

  get principalMark (): string | null {
    return markOf(this, this.tenant)
  }

  /** Whether the plugin or the app has stopped reading the socket, and messages may be waiting in it. */
  get isReadingBehind (): boolean {
    const { socket, request: { raw } } = this
    return socket.brake.isOn || (socket.isPaused && raw.socket?.readableLength !== 0)
  }

  get rooms (): Rooms {
    return (this.#rooms ??= new Rooms(this, this.services))
  }

  get renewal (): Renewal {
    return (this.#renewal ??= new Renewal(this, this.rooms, this.services))
  }

  join (room: Scalar, options?: { policy?: Policy }): Promise<void> {
    return handled(this.rooms.join(room, options))
  }

  leave (room: Scalar): void {
    this.#rooms?.leave(room)
  }

  async authorize (policy: Policy, resource?: unknown): Promise<boolean> {
    const { gatekeeper } = this.services
    const rule = gatekeeper.compile(policy, 'given to authorize()')
    return await gatekeeper.permits(this.request, this.route.limits.handshakeTimeout, () => enforce(gatekeeper, this, this.principal, rule, resource))
  }

  refresh (token: string): Promise<void> {
    return handled(this.renewal.refresh(() => this.services.gatekeeper.verify(token, this.request)))
  }

  toJSON (): ConnectionInfo {
    return { id: this.id, user: this.identity.user, route: this.route.url, connectedAt: this.connectedAt }
  }

  valuesOf (key: GroupKey): Iterable<string> {
    switch (key) {
      case 'connection': return [this.id]
      case 'route': return [this.route.url]
      case 'room': return this.#rooms?.names() ?? NO_VALUES
      case CHANNEL_KEY: return this.channels?.ids() ?? NO_VALUES
      case 'issuer': return listOf(this.identity.issuer)
      case REVOCATION_KEYS.jti: return listOf(revocableValue('jti', this))
      case REVOCATION_KEYS.sid: return listOf(revocableValue('sid', this))
      default: return this.identity.groups[key as string] ?? NO_VALUES
    }
  }

  /** For a message to a channel that the connection is in. */
  deliverToChannel (id: string, parcel: Parcel, selector: Selector, now: number): boolean {
    if (this.holding?.holdBack(id, parcel, selector)) return true
    if (!selector.relayed) return this.deliverUnescaped(parcel.envelope, now)
    if (!this.open || this.expireIfDue(now)) return false
    if (this.outbox.sendRelayed(parcel.envelope)) return true
    this.channels?.fellBehind(id)
    return false
  }

  callBegan (): void {
    this.#unfinishedCalls++
  }

  callFinished (): void {
    if (--this.#unfinishedCalls > 0) return
    this.#idle?.resolve()
    this.#idle = undefined
  }

  /** Gives a promise while any of its calls waits or runs, even one that has been aborted. */
  idle (): Promise<void> | undefined {
    if (this.#unfinishedCalls > 0 && this.#idle === undefined) {
      let resolve!: () => void
      const reached = new Promise<void>((_resolve) => { resolve = _resolve })
      this.#idle = { reached, resolve }
    }
    return this.#idle?.reached
  }

  /** A peer that said all and left is still heard, but one that was shut out is not. */
  mayHearHeld (): boolean {
    return !this.shutOut && this.services.gatekeeper.isCurrent(this)
  }

  assume (grant: Grant): void {
    const { gatekeeper, registry } = this.services
    const { identity: before, channels } = this
    const ending = gatekeeper.tenantOf(grant.identity) === this.tenant ? undefined : this.#endPrincipal()
    if (this.#principal !== undefined) this.#principal.identity = grant.identity
    registry.regroup(this, () => {
      this.credential = grant.credential
      this.identity = this.handle.identity = grant.identity
      this.expiresAt = grant.credential.expiresAt ?? Infinity
    })
    gatekeeper.bestow(grant, this.request)
    this.trail?.identityChanged(before)
    if (ending !== undefined) {
      this.trail?.principalEnded()
      this.dialect?.principalChanged(ending)
      channels?.principalEnded(ending)
    }
    this.dialect?.identityChanged?.()
  }

  ended (code: number, reason: string): void {
    if (!this.open) return
    this.open = false
    const { registry, monitor, shutdown } = this.services
    const idle = this.idle()
    if (idle !== undefined) shutdown.waitFor(idle)
    const duration = Date.now() - this.connectedAt
    registry.delete(this)
    this.dialect?.ended?.()
    this.trail?.ended(this.shutOut && code === CloseCode.Forbidden)
    this.channels?.ended(code, reason, this.shutOut)
    // A send can end a connection. A subscriber that sent from within it would overtake it, and recurse for each one due.
    detached(() => queueMicrotask(() => monitor.closed(this.handle, code, reason, duration)))
  }

  protected dismiss (): boolean {
    const { drain } = this.services
    if (!drain.hasDismissedAll) drain.dismiss(this)
    return !drain.hasDismissedAll
  }

  protected mayLinger (transport: Duplex): boolean {
    const { gatekeeper, registry } = this.services
    return gatekeeper.isCurrent(this) && registry.lingerers.keep(this, transport)
  }

  protected forbidLingering (): void {
    this.services.registry.lingerers.refuse(this)
  }

  /**
   * Gives the reason for the principal's work to stop. Another library's work cannot be stopped, and unread messages
   * would pass for the next principal's. So then it closes and throws, and the client comes back as the next one.
   */
  #endPrincipal (): Error {
    const isReplaceable = this.route.protocol === undefined && !this.inbox.holdsMessages
    if (!isReplaceable || !(this.dialect?.canChangePrincipal() ?? !this.isReadingBehind)) {
      this.close(CloseCode.TryAgainLater, 'FST_WS_AUTH_USER_CHANGED')
      throw new errors.FST_WS_AUTH_CONNECTION_CLOSED()
    }
    const { principal, credential, identity } = this
    const request = Object.create(this.request) as FastifyRequest
    this.services.gatekeeper.bestow({ credential, identity }, request)
    // Apps key their state by `call.connection`, so the next principal must not get the same object.
    this.#principal = new Principal(withMembers(this.handle, {}), this.request, identity)
    this.channels = undefined
    return principal.end(request)
  }
}
