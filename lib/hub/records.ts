import type { HubJson } from '../../types/hub.js'
import { errors } from '../support/errors.js'
import { isRecord } from '../support/expect.js'
import { BadValue, parseJson } from '../support/json.js'
import { revive } from './revive.js'

const SEPARATOR = 0x1e

/** A message of the hub protocol, by the names that JSON gives its fields. */
export type HubRecord = Readonly<Record<string | symbol, unknown>>

export interface RecordSink {
  /** Gives `false` to stop the reading here. */
  record (value: HubRecord, bytes: number): boolean
  tooLarge (): void
}

/** Cuts a socket's messages into records, which may share a message or span several. */
export interface Reader {
  /** Gives how many bytes it has used, which is all unless the sink stopped it. Throws a protocol error at a bad record. */
  read (data: Buffer): number
}

export function protocolError (problem: string): never {
  throw new errors.FST_WS_AUTH_HUB_PROTOCOL(problem)
}

/** A copy of an unfinished record, since each piece would keep a whole read alive. It grows only as bytes arrive. */
export class Unfinished {
  length = 0
  #bytes = Buffer.alloc(0)

  add (piece: Buffer, maxBytes: number): this {
    const needed = this.length + piece.length
    if (needed > this.#bytes.length) {
      const larger = Buffer.allocUnsafeSlow(Math.min(2 * needed, maxBytes))
      this.#bytes.copy(larger, 0, 0, this.length)
      this.#bytes = larger
    }
    this.length += piece.copy(this.#bytes, this.length)
    return this
  }

  get bytes (): Buffer {
    return this.#bytes.subarray(0, this.length)
  }
}

/** Reads JSON records. */
export class RecordReader implements Reader {
  readonly #sink: RecordSink
  readonly #maxBytes: number
  readonly #maxDepth: number
  readonly #reviver: HubJson['reviver']
  #unfinished: Unfinished | undefined

  constructor (sink: RecordSink, maxBytes: number, maxDepth: number, reviver?: HubJson['reviver']) {
    this.#sink = sink
    this.#maxBytes = maxBytes
    this.#maxDepth = maxDepth
    this.#reviver = reviver
  }

  read (data: Buffer): number {
    for (let start = 0; start < data.length;) {
      const separator = data.indexOf(SEPARATOR, start)
      const end = separator < 0 ? data.length : separator
      const size = (this.#unfinished?.length ?? 0) + end - start
      if (size > this.#maxBytes) {
        this.#sink.tooLarge()
        break
      }
      if (separator < 0 || this.#unfinished !== undefined) (this.#unfinished ??= new Unfinished()).add(data.subarray(start, end), this.#maxBytes)
      if (separator < 0) break

      const joined = this.#unfinished?.bytes
      this.#unfinished = undefined
      if (!this.#sink.record(joined === undefined ? this.#parse(data, start, end) : this.#parse(joined, 0, size), size)) return end + 1
      start = end + 1
    }
    return data.length
  }

  #parse (bytes: Buffer, start: number, end: number): HubRecord {
    let value: unknown
    try {
      value = parseJson(bytes, start, end, this.#maxDepth)
    } catch (error) {
      if (error instanceof BadValue) protocolError(error.message)
      throw error
    }
    if (!isRecord(value)) protocolError('a record is not a JSON object')
    return this.#reviver === undefined ? value : revive(bytes.toString('utf8', start, end), this.#reviver)
  }
}
