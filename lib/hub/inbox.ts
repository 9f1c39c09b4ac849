// What a hub's connection may send, and how fast it is read.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { CloseCode } from '../protocol/close-codes.js'
import { errors } from '../support/errors.js'
import { RateWindow } from '../support/rates.js'
import type { HubProtocol, HubRecord, RecordReader, RecordSink } from './protocol.js'
import type { HubSession } from './session.js'

/** After this much of one message, other connections get their turn. */
const BYTES_PER_TURN = 1024 * 1024

/** Room for the headers of the frames that carry a handshake request. */
const FRAMING = 1024

/** Bounds the time and the bytes that a client may take for its handshake. Gives a function that lifts the bounds. */
export function limitHandshake (session: HubSession): () => void {
  const { connection } = session
  const { handshakeTimeout, maxPayload } = connection.limits
  const transport = connection.request.raw.socket
  let bytesLeft = maxPayload + FRAMING
  // ws reports nothing of a message until that is whole, and has only the limit on batches.
  function count (chunk: Buffer): void {
    if (bytesLeft < 0 || (bytesLeft -= chunk.length) >= 0) return
    connection.exceed('maxPayload', CloseCode.MessageTooBig)
    // A closing socket would go on gathering the message.
    connection.socket.terminate()
  }
  const timer = setTimeout(() => {
    session.fail(new errors.FST_WS_AUTH_HUB_PROTOCOL(`no handshake request within ${handshakeTimeout} ms`))
  }, handshakeTimeout).unref()
  transport.on('data', count)
  return () => {
    // The listener may still be called for the chunk that held the request.
    bytesLeft = -1
    clearTimeout(timer)
    transport.off('data', count)
  }
}

/**
 * Hands a session its records one by one, within its limits. A client joins all its calls of one moment into one
 * message. Parsed at once, that could stall other connections and take many times its size, so the rest waits as bytes.
 */
export class RecordInbox extends RateWindow implements RecordSink {
  /** While bytes wait, resolves once all are read. */
  unread: Promise<void> | undefined
  readonly #session: HubSession
  #reader: RecordReader | undefined
  #waiting: Buffer[] | undefined
  #bytesInTurn = 0

  constructor (session: HubSession) {
    super()
    this.#session = session
  }

  /** Holds from the next record on, which may be in the same message. */
  readAs (protocol: HubProtocol): void {
    this.#reader = protocol.newReader(this, this.#session.connection.limits.maxPayload)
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

  /** The limit on messages counts records too, and the connection is asked about each as it is about a message. */
  record (record: HubRecord, bytes: number): boolean {
    const { connection } = this.#session
    const reader = this.#reader
    const now = Date.now()
    const isTooFast = this.countInWindow(now, 1000) > connection.limits.maxMessagesPerSecond
    if (isTooFast) connection.exceed('maxMessagesPerSecond', CloseCode.TooManyRequests)
    if (isTooFast || !connection.mayReceive(now)) this.stop()
    else this.#session.receive(record, bytes)
    this.#bytesInTurn += bytes
    return reader === this.#reader && !this.#shouldWait()
  }

  tooLarge (): void {
    this.stop()
    this.#session.connection.exceed('maxPayload', CloseCode.MessageTooBig)
  }

  #shouldWait (): boolean {
    return this.#bytesInTurn >= BYTES_PER_TURN || this.#session.room() !== undefined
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
      this.#session.fail(error)
    }
    return undefined
  }

  async #readLater (waiting: Buffer[]): Promise<void> {
    const { backpressure } = this.#session.connection.socket
    this.#waiting = waiting
    backpressure.hold()
    while (waiting.length > 0) {
      await (this.#session.room() ?? nextTurn())
      let rest: Buffer | undefined
      while (rest === undefined && waiting.length > 0) rest = this.#read(waiting.shift()!)
      if (rest !== undefined) waiting.unshift(rest)
    }
    this.#waiting = this.unread = undefined
    backpressure.release()
  }
}
