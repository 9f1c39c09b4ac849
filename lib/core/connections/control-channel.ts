import { randomBytes } from 'node:crypto'
import type { RawData } from 'ws'
import { CloseCode } from '../../protocol/close-codes.js'
import { type ClientControl, parseControl, type ServerControl, toRefreshRequest, type Welcome } from '../../protocol/messages.js'
import type { Failure } from '../../support/failure.js'
import { topLevelOf } from '../../support/json-scan.js'
import { Message } from '../wire/message.js'
import type { LiveConnection } from './connection.js'
import type { ControlFeature, ControlPort } from './control-feature.js'
import type { Dialect } from './dialect.js'
import { RefreshBudget } from './refresh-budget.js'

/** A text of up to this many bytes is cheap to parse, however it is nested. */
const SHORT = 256

/** What a node has beyond refreshes. Each is added at boot. */
export type ControlFeatures = Array<ControlFeature<LiveConnection>>

/** The server's side of ws-auth.v1. */
export class ControlChannel implements Dialect, ControlPort<LiveConnection> {
  readonly connection: LiveConnection
  readonly #features: ControlFeatures
  readonly #marker = randomBytes(16).toString('base64url')
  #announcedExpiry: number
  #budget: RefreshBudget | undefined
  /** How many marks the client has been sent, and how many it has confirmed. A client need not confirm any. */
  #marksSent = 1
  #marksConfirmed = 0
  #confirmLeaving: (() => void) | undefined

  /** `protocol` is the application's subprotocol. */
  constructor (connection: LiveConnection, protocol: string, heartbeat: Welcome['heartbeat'], features: ControlFeatures) {
    this.#features = features
    this.connection = connection
    this.#announcedExpiry = connection.expiresAt
    const welcome: Welcome = { type: 'welcome', marker: this.#marker, expiresIn: this.#expiresIn(), heartbeat, protocol, probe: true }
    welcome.principal = connection.principalMark
    for (const feature of features) Object.assign(welcome, feature.announce(connection))
    connection.deliverControl(new Message(welcome))
    for (const feature of features) feature.welcomed?.(this)
  }

  get isOutdated (): boolean {
    return this.#marksConfirmed > 0 && this.#marksConfirmed < this.#marksSent
  }

  intercept (data: RawData, isBinary: boolean): boolean {
    const marker = this.#marker
    const text = data as Buffer
    if (isBinary || text[0] !== marker.charCodeAt(0) || text.toString('latin1', 0, marker.length) !== marker) return this.isOutdated

    const json = text.subarray(marker.length)
    const control = parseControl(json.length <= SHORT ? json.toString() : topLevelOf(json))
    if (control === undefined || !this.#receive(control, json)) {
      this.connection.log.info('closing a connection that sent a malformed control message')
      this.connection.close(CloseCode.BadControlMessage, 'malformed control message')
    }
    return true
  }

  heartbeat (): void {
    this.send({ type: 'heartbeat' })
  }

  /** A browser drops what its page sends once a close has arrived, so a client that confirms gets the time to stop. */
  takeLeave (): Promise<void> | undefined {
    this.connection.channels?.cutCalls()
    this.send({ type: 'leaving' })
    return this.#marksConfirmed === 0 ? undefined : new Promise((resolve) => { this.#confirmLeaving = resolve })
  }

  canChangePrincipal (): boolean {
    return this.#marksConfirmed > 0 || !this.connection.isReadingBehind
  }

  principalChanged (): void {
    this.#marksSent++
    this.send({ type: 'principal', principal: this.connection.principalMark })
  }

  identityChanged (): void {
    if (this.#announcedExpiry === this.connection.expiresAt) return
    this.#announcedExpiry = this.connection.expiresAt
    this.send({ type: 'expiry', expiresIn: this.#expiresIn() })
  }

  send (control: ServerControl): void {
    this.connection.deliverControl(new Message(this.#marker + JSON.stringify(control)))
  }

  sendCounted (json: string): void {
    this.connection.deliverUnescaped(new Message(this.#marker + json), Date.now())
  }

  useEnvelopes (): void {
    if (this.connection.takesEnvelopes) return
    this.connection.takesEnvelopes = true
    this.send({ type: 'envelopes' })
  }

  /** Gives `false` for a message that is malformed, or of a type that this server does not have. */
  #receive (control: ClientControl, json: Buffer): boolean {
    if (control.type === 'principal') return ++this.#marksConfirmed <= this.#marksSent
    if (control.type === 'leaving') {
      this.#confirmLeaving?.()
      return true
    }
    if (control.type === 'heartbeat') {
      this.sendCounted('{"type":"heartbeat"}')
      return true
    }
    const request = toRefreshRequest(control)
    if (request === undefined) return this.#features.find(({ types }) => types.includes(control.type))?.receive(this, control, json) ?? false
    if ((this.#budget ??= new RefreshBudget()).spend()) {
      const { id, token } = request
      this.connection.refresh(token).then(
        () => this.send({ type: 'refreshed', id, expiresIn: this.#expiresIn() }),
        ({ statusCode, code }: Failure) => this.send({ type: 'refused', id, status: statusCode, code })
      )
    } else {
      this.connection.exceed(RefreshBudget.limit, CloseCode.TooManyRequests)
    }
    return true
  }

  #expiresIn (): number | null {
    const { expiresAt } = this.connection
    return expiresAt === Infinity ? null : Math.max(0, Math.floor(expiresAt - Date.now()))
  }
}
