import { setImmediate as nextTurn } from 'node:timers/promises'
import type { LiveConnection } from '../core/connections/connection.js'
import { CloseCode } from '../protocol/close-codes.js'
import type { HubProtocol } from './protocol.js'
import type { HubRecord, Reader, RecordSink } from './records.js'

/** After this much of one message, other connections get their turn. */
const BYTES_PER_TURN = 1024 * 1024

export interface IntakeOwner {
  readonly connection: LiveConnection
  take (record: HubRecord, bytes: number): void
  /** Gives a promise while it has too much on hand. */
  room (): Promise<void> | undefined
  closeOver (error: unknown): void
}

/**
 * Hands a connection's records over one by one, within its limits. A client joins all its calls of one moment into one
 * message. Parsed at once, that could stall other connections and take many times its size, so the rest waits as bytes.
 */
export class Intake implements RecordSink {
  /** While bytes wait, resolves once all are read. */
  unread: Promise<void> | undefined
  readonly #owner: IntakeOwner
  #reader: Reader | undefined
  #waiting: Buffer[] | undefined
  #bytesInTurn = 0
  #windowStart = 0
  #recordsInWindow = 0

  constructor (owner: IntakeOwner, protocol: HubProtocol) {
    this.#owner = owner
    this.switchTo(protocol)
  }

  /** Holds from the next record on, which may be in the same message. */
  switchTo (protocol: HubProtocol): void {
    this.#reader = protocol.newReader(this, this.#owner.connection.limits.maxPayload)
  }

  /** Drops all that is unread or still to come. */
  stop (): void {
    this.#reader = undefined
  }

  add (data: Buffer): void {
    // A paused socket still hands over the messages of its last read.
    if (this.#waiting !== undefined) {
      this.#waiting.push(data)
      return
    }
    const rest = this.#read(data)
    if (rest !== undefined) this.unread = this.#readLater([rest])
  }

  record (record: HubRecord, bytes: number): boolean {
    const reader = this.#reader
    if (this.#admit()) this.#owner.take(record, bytes)
    else this.stop()
    this.#bytesInTurn += bytes
    return reader === this.#reader && !this.#shouldWait()
  }

  tooLarge (): void {
    this.stop()
    this.#owner.connection.exceed('maxPayload', CloseCode.MessageTooBig)
  }

  #shouldWait (): boolean {
    return this.#bytesInTurn >= BYTES_PER_TURN || this.#owner.room() !== undefined
  }

  /** Gives what has to wait. */
  #read (data: Buffer): Buffer | undefined {
    this.#bytesInTurn = 0
    try {
      while (this.#reader !== undefined) {
        if (this.#shouldWait()) return data
        const used = this.#reader.read(data)
        if (used === data.length) break
        data = data.subarray(used)
      }
    } catch (error) {
      this.stop()
      this.#owner.closeOver(error)
    }
    return undefined
  }

  async #readLater (waiting: Buffer[]): Promise<void> {
    const { brake } = this.#owner.connection.socket
    this.#waiting = waiting
    brake.hold()
    while (waiting.length > 0) {
      await (this.#owner.room() ?? nextTurn())
      let rest: Buffer | undefined
      while (rest === undefined && waiting.length > 0) rest = this.#read(waiting.shift()!)
      if (rest !== undefined) waiting.unshift(rest)
    }
    this.#waiting = this.unread = undefined
    brake.release()
  }

  /** The limit on messages counts records too. A client that has left is still heard, but one that was shut out is not. */
  #admit (): boolean {
    const { connection } = this.#owner
    const now = Date.now()
    if (Math.abs(now - this.#windowStart) >= 1000) {
      this.#windowStart = now
      this.#recordsInWindow = 0
    }
    if (++this.#recordsInWindow <= connection.limits.maxMessagesPerSecond) return connection.open ? connection.isLive(now) : connection.mayHearHeld()
    connection.exceed('maxMessagesPerSecond', CloseCode.TooManyRequests)
    return false
  }
}
