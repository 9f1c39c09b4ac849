import { randomBytes } from 'node:crypto'
import type { RawData } from 'ws'
import { CloseCode } from '../../protocol/close-codes.js'
import {
  type ClientControl, parseControl, type RefreshRequest, type ServerControl, toRefreshRequest, type Welcome
} from '../../protocol/messages.js'
import type { Failure } from '../../support/failure.js'
import { topLevelOf } from '../../support/json-scan.js'
import type { IdentityChange, Session } from '../plug-points.js'
import { Message } from '../wire/message.js'
import type { LiveConnection } from './connection.js'
import { markOf } from './principal.js'

/** A text this short is cheap to parse, however it is nested. Of a longer one, only the top level is parsed. */
export const isShort = (json: Buffer): boolean => json.length <= 256

/** The server's side of ws-auth.v1. */
export class ControlSession implements Session {
  readonly connection: LiveConnection
  readonly #marker = randomBytes(16).toString('base64url')
  #announcedExpiry: number
  /** How many marks the client has been sent, and how many it has confirmed. A client need not confirm any. */
  #marksSent = 1
  #marksConfirmed = 0
  #confirmLeaving: (() => void) | undefined

  /** `protocol` is the application's subprotocol. */
  constructor (connection: LiveConnection, protocol: string) {
    const { features, registry } = connection.core
    this.connection = connection
    this.#announcedExpiry = connection.expiresAt
    const welcome: Welcome = {
      type: 'welcome',
      marker: this.#marker,
      expiresIn: this.#expiresIn(),
      heartbeat: registry.heartbeat?.options ?? null,
      protocol,
      probe: true,
      principal: markOf(connection)
    }
    for (const feature of features) Object.assign(welcome, feature.welcome?.(connection))
    connection.writeControl(new Message(welcome))
    for (const feature of features) feature.afterWelcome?.(this)
  }

  /** The message that is being read was sent for an earlier principal, and its client has given it up. */
  get isOutdated (): boolean {
    return this.#marksConfirmed > 0 && this.#marksConfirmed < this.#marksSent
  }

  intercept (data: RawData, isBinary: boolean): boolean {
    const marker = this.#marker
    const text = data as Buffer
    const mayBeMarked = !isBinary && text[0] === marker.charCodeAt(0)
    if (!mayBeMarked || text.toString('latin1', 0, marker.length) !== marker) return this.isOutdated

    const json = text.subarray(marker.length)
    const control = parseControl(isShort(json) ? json.toString() : topLevelOf(json))
    if (control === undefined || !this.#receive(control, json)) {
      this.connection.log.info('closing a connection that sent a malformed control message')
      this.connection.close(CloseCode.BadControlMessage, 'malformed control message')
    }
    return true
  }

  onPing (): void {
    this.send({ type: 'heartbeat' })
  }

  /** A browser drops what its page sends once a close has arrived, so a client that confirms gets the time to stop. */
  beforeDrainClose (): Promise<void> | undefined {
    for (const feature of this.connection.core.features) feature.beforeDrainClose?.(this.connection)
    this.send({ type: 'leaving' })
    return this.#marksConfirmed === 0 ? undefined : new Promise((resolve) => { this.#confirmLeaving = resolve })
  }

  canChangePrincipal (): boolean {
    return this.#marksConfirmed > 0 || !this.connection.isReadingBehind
  }

  onIdentityChange ({ ending }: IdentityChange): void {
    if (ending === undefined) return
    this.#marksSent++
    this.send({ type: 'principal', principal: markOf(this.connection) })
  }

  afterIdentityChange (): void {
    if (this.#announcedExpiry === this.connection.expiresAt) return
    this.#announcedExpiry = this.connection.expiresAt
    this.send({ type: 'expiry', expiresIn: this.#expiresIn() })
  }

  /** For a few small messages: they do not count against `maxBufferedBytes`. */
  send (control: ServerControl): void {
    this.connection.writeControl(new Message(this.#marker + JSON.stringify(control)))
  }

  /** For a message that holds the app's data, or that a client can cause at will. */
  sendCounted (control: ServerControl): void {
    this.sendJson(JSON.stringify(control))
  }

  /** Like `sendCounted`, for a message that is JSON already. */
  sendJson (json: string): void {
    this.connection.write(new Message(this.#marker + json), Date.now())
  }

  /** Calls back once all that was sent before has left. */
  flush (done: (error?: Error) => void): void {
    this.connection.socket.send(this.#marker + JSON.stringify({ type: 'heartbeat' }), done)
  }

  /** Tells the client that envelopes may follow, and escapes the app's messages from here on. */
  useEnvelopes (): void {
    if (this.connection.takesEnvelopes) return
    this.connection.takesEnvelopes = true
    this.send({ type: 'envelopes' })
  }

  /** Gives `false` for a message that is malformed, or of a type that this server does not have. */
  #receive (control: ClientControl, json: Buffer): boolean {
    switch (control.type) {
      case 'principal':
        return ++this.#marksConfirmed <= this.#marksSent
      case 'leaving':
        this.#confirmLeaving?.()
        return true
      case 'heartbeat':
        this.sendCounted({ type: 'heartbeat' })
        return true
      case 'refresh':
        return this.#refresh(toRefreshRequest(control))
    }
    for (const feature of this.connection.core.features) {
      const isValid = feature.onControl?.(this, control, json)
      if (isValid !== undefined) return isValid
    }
    return false
  }

  #refresh (request: RefreshRequest | undefined): boolean {
    if (request === undefined) return false
    const { id, token } = request
    const { renewal, core: { identifier } } = this.connection
    if (!renewal.mayAskForRefresh()) return true
    renewal.refresh(() => identifier.verify(token, this.connection.request)).then(
      () => this.send({ type: 'refreshed', id, expiresIn: this.#expiresIn() }),
      ({ statusCode, code }: Failure) => this.send({ type: 'refused', id, status: statusCode, code })
    )
    return true
  }

  #expiresIn (): number | null {
    const { expiresAt } = this.connection
    return expiresAt === Infinity ? null : Math.max(0, Math.floor(expiresAt - Date.now()))
  }
}
