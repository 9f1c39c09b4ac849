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
import { withDeadline } from '../support/async.js'
import { errors } from '../support/errors.js'
import { type Failure, logFailure, logThrown, toReadable } from '../support/failure.js'
import { HubContext } from './context.js'
import { Exchange, sendCounted } from './exchange.js'
import { awaitHandshake } from './handshake-wait.js'
import type { HubHost } from './host.js'
import { errorText } from './hub-error.js'
import { Intake, type IntakeOwner } from './intake.js'
import { closeMessage, isAboutCall, MessageType } from './messages.js'
import { readOrder, toOutcome } from './orders.js'
import type { HubProtocol } from './protocol.js'
import type { HubRecord } from './records.js'

/** The server's side of one hub connection, from the protocol's handshake to `onDisconnected`. */
export class HubSession implements Session, IntakeOwner {
  readonly connection: LiveConnection
  /** Absent before the handshake. */
  protocol: HubProtocol | undefined
  readonly #host: HubHost
  readonly #intake: Intake
  readonly #lifetime = new Cancellation()
  #stopWaiting: (() => void) | undefined
  /** Resolves to whether `onConnected` succeeded. */
  #connected: Promise<boolean> | undefined
  /** Aborts the signal of `onConnected`, at the end of the connection or of its principal. */
  #greeting: Cancellation | undefined
  #isGreeting = false
  #lastWords: Promise<unknown> | undefined
  /** A drain has closed the connection while it was busy, so its calls have used up their time. */
  #isCutShort = false
  #onFinished: (() => void) | undefined
  // Made on first use: many connections only listen.
  #exchange: Exchange | undefined

  constructor (host: HubHost, connection: LiveConnection) {
    this.#host = host
    this.connection = connection
    this.#intake = new Intake(this, host.json)
    this.#stopWaiting = awaitHandshake(connection, (error) => this.closeOver(error))
    connection.socket.on('close', (code, reason) => this.#end(code, String(reason)))
  }

  get isStarting (): boolean {
    return this.protocol === undefined
  }

  intercept (data: RawData): boolean {
    if (this.connection.open || this.connection.isDraining) this.#intake.add(data as Buffer)
    return true
  }

  take (record: HubRecord, bytes: number): void {
    this.#host.counts.messagesReceived++
    if (this.protocol === undefined) this.#shakeHands(record)
    else if (isAboutCall(record)) this.#calls().take(record, bytes)
    else if (record.type === MessageType.Close) this.#leave()
  }

  room (): Promise<void> | undefined {
    return this.#exchange?.dispatcher.flow.room()
  }

  /** `onDisconnected` is owed to the principal that connected, and a running `onConnected` may yet refuse it. */
  canChangePrincipal (): boolean {
    return this.#host.settings.onDisconnected === undefined && !this.#isGreeting && !this.connection.isReadingBehind
  }

  onIdentityChange ({ ending }: IdentityChange): void {
    if (ending !== undefined) {
      this.#exchange = this.#exchange?.handOver(ending)
      this.#greeting?.abort(ending)
      if (this.#connected !== undefined) this.#connected = this.#greet()
    }
    this.#exchange?.dispatcher.review()
  }

  beforeClose (code: number, reason: string, writeLast: (message: Message) => void): void {
    // This is what tells the client whether to come back.
    if (this.#lifetime.reason === undefined) writeLast(closeMessage(this.protocol, code, reason))
    if (this.connection.isDraining && code === CloseCode.GoingAway) {
      this.#isCutShort = this.connection.idle() !== undefined
      if (!this.#isCutShort) this.#lastWords = this.#awaitLastWords()
    }
    // The app's code is told once the connection is out of its groups.
    queueMicrotask(() => this.#end(code, reason))
  }

  /** Its calls go on from here until `#finishCalls` stops them, and the peer decides how soon its socket closes. */
  onEnd (): Promise<void> | undefined {
    return this.#lifetime.reason === undefined ? new Promise((resolve) => { this.#onFinished = resolve }) : undefined
  }

  onCommand (command: Command): Promise<unknown> {
    const order = readOrder(command)
    if (order.action === 'refresh') return toOutcome(this.#refresh(order.credential))
    return toOutcome(this.#calls().ask((id) => this.protocol!.relay(new Message(order.record), order.details, id)), order.typed)
  }

  closeOver (error: unknown): void {
    const { connection } = this
    if (error instanceof errors.FST_WS_AUTH_HUB_PROTOCOL) {
      logFailure(connection.log, error as Failure, 'closing a hub connection')
      connection.close(CloseCode.BadControlMessage, `${error.code}: ${error.message}`)
    } else {
      logThrown(connection.log, error, 'a hub connection failed')
      connection.close(CloseCode.ServerError, 'server error')
    }
  }

  #calls (): Exchange {
    return (this.#exchange ??= new Exchange(this.#host, this.connection, this.protocol!))
  }

  #shakeHands (request: HubRecord): void {
    const protocol = this.protocol = this.#host.protocolFor(request)
    this.#stopWaiting!()
    this.#stopWaiting = undefined
    this.#intake.switchTo(protocol)
    sendCounted(this.connection, protocol.accepted)
    if (this.connection.open) this.#host.keepAlive(this)
    if (this.#host.settings.onConnected !== undefined) this.#connected = this.#greet()
  }

  async #greet (): Promise<boolean> {
    const { onConnected } = this.#host.settings
    const { dispatcher } = this.#calls()
    const greeting = this.#greeting = new Cancellation()
    dispatcher.hold()
    this.#isGreeting = true
    try {
      await onConnected!(new HubContext(this.#calls(), greeting, 'onConnected'))
    } catch (thrown) {
      const error = toReadable(thrown)
      if (error instanceof CallError) this.connection.close(CloseCode.Forbidden, errorText(describeThrow(this.connection.log, error, 'onConnected')))
      else if (!greeting.explains(error)) this.closeOver(error)
      dispatcher.close(new errors.FST_WS_AUTH_CONNECTION_CLOSED())
      return false
    }
    this.#isGreeting = false
    dispatcher.release()
    return true
  }

  /** The server closes the socket, but the client has asked for it, so what it sent before still counts. */
  #leave (): void {
    const { connection } = this
    this.#intake.stop()
    if (connection.open) connection.close(CloseCode.Normal, '', true)
  }

  /** Gives the expiry that is now in force. */
  async #refresh (credential: Credential): Promise<number | undefined> {
    const { connection } = this
    if (!connection.renewal.mayAskForRefresh()) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED(REFRESH_LIMIT)
    await connection.renewal.refresh(async () => credential)
    return connection.credential.expiresAt
  }

  /** A pong comes behind all that the client has sent. One that does not answer must leave `onDisconnected` its time. */
  #awaitLastWords (): Promise<unknown> {
    const { socket } = this.connection
    socket.ping()
    const answered = new Promise((resolve) => socket.once('pong', resolve).once('close', resolve))
    return withDeadline(this.#host.shutdown.timeout / 4, () => answered).catch(() => {})
  }

  #end (code: number, reason: string): void {
    if (this.#lifetime.reason !== undefined) return
    const closed = new errors.FST_WS_AUTH_CONNECTION_CLOSED()
    this.#stopWaiting?.()
    this.#host.forget(this)
    this.#lifetime.abort(closed)
    this.#greeting?.abort(closed)
    this.#exchange?.stopAsking(closed)
    const lastCalls = this.#finishCalls(closed)

    const { onDisconnected } = this.#host.settings
    if (this.protocol === undefined || (onDisconnected ?? lastCalls) === undefined) return
    this.#host.shutdown.waitFor(Promise.all([this.#connected ?? true, lastCalls])
      .then(([succeeded]) => succeeded && onDisconnected?.(new HubContext(this.#calls(), this.#lifetime, 'onDisconnected'), { code, reason }))
      .catch((error: unknown) => logThrown(this.connection.log, error, 'onDisconnected failed')))
  }

  /** A client's `send` resolves once the call has left, so a client that then leaves expects it to run. Gives a promise if any has to. */
  #finishCalls (closed: Error): Promise<void> | undefined {
    const { connection } = this
    const stop = (): undefined => {
      this.#onFinished?.()
      this.#intake.stop()
      this.#exchange?.dispatcher.close(closed)
    }
    const isOwed = !this.#isCutShort && (this.#lastWords ?? this.#intake.unread ?? this.#exchange?.dispatcher.owesCalls())
    const timeout = connection.isDraining ? this.#host.shutdown.timeout / 2 : connection.limits.handshakeTimeout
    if (this.protocol === undefined || !connection.mayHearHeld() || !isOwed) return stop()
    this.#calls().dispatcher.windDown(closed)
    return withDeadline(timeout, async () => {
      await this.#lastWords
      await this.#intake.unread
      await connection.idle()
    }).catch(() => connection.log.warn('dropping the calls that a client left behind: they took longer than %d ms', timeout)).then(stop)
  }
}
