// The server's side of one hub connection, from the protocol's handshake to `onDisconnected`.
import type { RawData } from 'ws'
import { CallError, describeThrow } from '../calls/call-error.js'
import { Cancellation } from '../calls/context.js'
import type { LiveConnection } from '../core/connections/connection.js'
import { REFRESH_LIMIT } from '../core/connections/renewal.js'
import type { Credential } from '../core/identity/credential.js'
import type { Command } from '../core/node/local-node.js'
import type { IdentityChange, Session } from '../core/plug-points.js'
import { Message } from '../core/wire/message.js'
import { CloseCode } from '../protocol/close-codes.js'
import { afterThisStep, withDeadline } from '../support/async.js'
import { errors } from '../support/errors.js'
import { type Failure, logFailure, logThrown, toReadable } from '../support/failure.js'
import { readCommand, toOutcome } from './audience.js'
import type { HubHost } from './host.js'
import { limitHandshake, RecordInbox } from './inbox.js'
import { HubContext, HubPeer, sendCounted } from './peer.js'
import {
  closeMessage, errorText, type HubProtocol, type HubRecord, isAboutCall, MessageType, readHandshake
} from './protocol.js'

export class HubSession implements Session {
  readonly connection: LiveConnection
  /** Absent before the handshake. */
  protocol: HubProtocol | undefined
  readonly #host: HubHost
  readonly #inbox = new RecordInbox(this)
  #liftHandshakeLimits: (() => void) | undefined
  /** Resolves to whether `onConnected` succeeded. */
  #onConnectedResult: Promise<boolean> | undefined
  /** Aborts the signal of `onConnected`, at the end of the connection or of its principal. */
  #onConnectedCancellation: Cancellation | undefined
  /** `onConnected` is running, or has failed. */
  #isUnconfirmed = false
  #hasEnded = false
  #onCallsStopped: (() => void) | undefined
  // Made on first use: many connections only listen.
  #peer: HubPeer | undefined

  constructor (host: HubHost, connection: LiveConnection) {
    this.#host = host
    this.connection = connection
    this.#inbox.readAs(host.protocols.get('json')!)
    this.#liftHandshakeLimits = limitHandshake(this)
    connection.socket.on('close', (code, reason) => this.#end(code, String(reason)))
  }

  get isStarting (): boolean {
    return this.protocol === undefined
  }

  intercept (data: RawData): boolean {
    if (this.connection.open || this.connection.isDraining) this.#inbox.add(data as Buffer)
    return true
  }

  receive (record: HubRecord, bytes: number): void {
    const { connection } = this
    connection.core.monitor.counts.messagesReceived++
    if (this.protocol === undefined) return this.#acceptHandshake(record)
    if (isAboutCall(record)) return this.#ensurePeer().receive(record, bytes)
    if (record.type !== MessageType.Close) return
    this.#inbox.stop()
    // The server closes the socket, but the client has asked for it, so what it sent before still counts.
    if (connection.open) connection.close(CloseCode.Normal, '', true)
  }

  /** Gives a promise while its calls have too many bytes pending. */
  room (): Promise<void> | undefined {
    return this.#peer?.dispatcher.flow.room()
  }

  /**
   * `onDisconnected` is owed to the principal that connected, and a running `onConnected` may yet refuse it.
   * Over plain HTTP, only that principal's requests find the connection.
   */
  canChangePrincipal (): boolean {
    const { settings, http } = this.#host
    if (settings.onDisconnected !== undefined || http?.carries(this.connection)) return false
    return !this.#isUnconfirmed && !this.connection.isReadingBehind
  }

  onIdentityChange ({ ending }: IdentityChange): void {
    if (ending !== undefined) {
      this.#peer = this.#peer?.handOver(ending)
      this.#onConnectedCancellation?.abort(ending)
      if (this.#onConnectedResult !== undefined) this.#onConnectedResult = this.#runOnConnected()
    }
    this.#peer?.dispatcher.review()
  }

  onCommand (given: Command): Promise<unknown> {
    const command = readCommand(given)
    if (command.action === 'refresh') return toOutcome(this.#refresh(command.credential))
    const encode = (id: string): Message => this.protocol!.relay(new Message(command.record), command.details, id)
    return toOutcome(this.#ensurePeer().invoke(encode), command.typed)
  }

  beforeClose (code: number, reason: string, writeLast: (message: Message) => void): void {
    if (this.#hasEnded) return
    // This is what tells the client whether to come back.
    writeLast(closeMessage(this.protocol, code, reason))
    // A drain waits for a connection's calls before it closes. If some still run, they have used up their time.
    const isDrain = this.connection.isDraining && code === CloseCode.GoingAway
    const isOutOfTime = isDrain && this.connection.idle() !== undefined
    const pong = isDrain && !isOutOfTime ? this.#pingOnce() : undefined
    // The app's code is told once the connection is out of its groups.
    afterThisStep(() => this.#end(code, reason, isOutOfTime, pong))
  }

  /** Its calls go on from here until `#stopCalls`, and the peer decides how soon its socket closes. */
  onEnd (): Promise<void> | undefined {
    return this.#hasEnded ? undefined : new Promise((resolve) => { this.#onCallsStopped = resolve })
  }

  fail (error: unknown): void {
    const { connection } = this
    if (error instanceof errors.FST_WS_AUTH_HUB_PROTOCOL) {
      logFailure(connection.log, error as Failure, 'closing a hub connection')
      connection.close(CloseCode.BadControlMessage, `${error.code}: ${error.message}`)
    } else {
      logThrown(connection.log, error, 'a hub connection failed')
      connection.close(CloseCode.ServerError, 'server error')
    }
  }

  #ensurePeer (): HubPeer {
    return (this.#peer ??= new HubPeer(this.#host, this.connection, this.protocol!))
  }

  #acceptHandshake (request: HubRecord): void {
    const protocol = this.protocol = readHandshake(request, this.#host.protocols)
    this.#liftHandshakeLimits!()
    this.#liftHandshakeLimits = undefined
    this.#inbox.readAs(protocol)
    sendCounted(this.connection, protocol.accepted)
    this.#host.keepAlive()
    if (this.#host.settings.onConnected !== undefined) this.#onConnectedResult = this.#runOnConnected()
  }

  async #runOnConnected (): Promise<boolean> {
    const { connection } = this
    const { onConnected } = this.#host.settings
    const peer = this.#ensurePeer()
    const cancellation = this.#onConnectedCancellation = new Cancellation()
    peer.dispatcher.hold()
    this.#isUnconfirmed = true
    try {
      await onConnected!(new HubContext(peer, cancellation, 'onConnected'))
    } catch (thrown) {
      const error = toReadable(thrown)
      const refusal = error instanceof CallError ? describeThrow(connection.log, error, 'onConnected') : undefined
      if (refusal !== undefined) connection.close(CloseCode.Forbidden, errorText(refusal))
      else if (!cancellation.explains(error)) this.fail(error)
      peer.dispatcher.close(new errors.FST_WS_AUTH_CONNECTION_CLOSED())
      return false
    }
    this.#isUnconfirmed = false
    peer.dispatcher.release()
    return true
  }

  /** Gives the expiry that is now in force. */
  async #refresh (credential: Credential): Promise<number | undefined> {
    const { connection } = this
    if (!connection.renewal.mayAskForRefresh()) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED(REFRESH_LIMIT)
    await connection.renewal.refresh(async () => credential)
    return connection.credential.expiresAt
  }

  /** The pong comes behind all that the client has sent. The wait is short, to leave `onDisconnected` its time. */
  #pingOnce (): Promise<unknown> {
    const { socket, core } = this.connection
    socket.ping()
    const answered = new Promise((resolve) => socket.once('pong', resolve).once('close', resolve))
    return withDeadline(core.shutdown.timeout / 4, () => answered).catch(() => {})
  }

  #end (code: number, reason: string, isOutOfTime = false, pong?: Promise<unknown>): void {
    if (this.#hasEnded) return
    this.#hasEnded = true
    const closed = new errors.FST_WS_AUTH_CONNECTION_CLOSED()
    this.#liftHandshakeLimits?.()
    this.#onConnectedCancellation?.abort(closed)
    this.#peer?.rejectInvokes(closed)
    if (this.protocol === undefined) return this.#stopCalls(closed)
    const lastCalls = isOutOfTime ? undefined : this.#finishCalls(closed, pong)
    if (lastCalls === undefined) this.#stopCalls(closed)

    const { onDisconnected } = this.#host.settings
    if ((onDisconnected ?? lastCalls) === undefined) return
    const cancellation = new Cancellation()
    cancellation.abort(closed)
    const finished = Promise.all([this.#onConnectedResult ?? true, lastCalls]).then(([wasConnected]) => {
      if (!wasConnected) return undefined
      return onDisconnected?.(new HubContext(this.#ensurePeer(), cancellation, 'onDisconnected'), { code, reason })
    })
    const { core, log } = this.connection
    core.shutdown.waitFor(finished.catch((error: unknown) => logThrown(log, error, 'onDisconnected failed')))
  }

  /**
   * A client's `send` resolves once the call has left, so a client that then leaves expects it to run. If any has to,
   * gives a promise for when all have run or been stopped. Calls may still arrive until `pong`.
   */
  #finishCalls (closed: Error, pong: Promise<unknown> | undefined): Promise<void> | undefined {
    const { connection } = this
    const hasCallsLeft = pong ?? this.#inbox.unread ?? this.#peer?.dispatcher.owesCalls()
    if (!hasCallsLeft || !connection.isStillAuthorized()) return undefined
    this.#ensurePeer().dispatcher.windDown(closed)
    const timeout = connection.isDraining ? connection.core.shutdown.timeout / 2 : connection.limits.handshakeTimeout
    return withDeadline(timeout, async () => {
      await pong
      await this.#inbox.unread
      await connection.idle()
    }).catch(() => {
      connection.log.warn('dropping the calls that a client left behind: they took longer than %d ms', timeout)
    }).then(() => this.#stopCalls(closed))
  }

  #stopCalls (reason: Error): void {
    this.#onCallsStopped?.()
    this.#inbox.stop()
    this.#peer?.dispatcher.close(reason)
  }
}
