// The streams of a call: those that the client sends, and the one that the method returns.
import { Readable } from 'node:stream'
import { isPending } from '../support/async.js'
import type { Call } from './call.js'
import { type Flow, weigh } from './flow.js'

interface Item {
  /** A list of one, for a validator to replace. */
  readonly value: unknown[]
  readonly weight: number
  checked: boolean
  next?: Item
}

/** A stream from the client, as the method reads it. */
export class Upload {
  readonly #flow: Flow
  readonly #reader: Call
  #first: Item | undefined
  #last: Item | undefined
  #end: { error: Error | undefined } | undefined
  #wake: (() => void) | undefined

  constructor (flow: Flow, reader: Call) {
    this.#flow = flow
    this.#reader = reader
  }

  push (value: unknown, bytes: number): void {
    if (this.#end !== undefined) return
    const item = { value: [value], weight: weigh(value, bytes), checked: false }
    if (this.#first === undefined) this.#first = item
    else this.#last!.next = item
    this.#last = item
    this.#flow.hold(item.weight)
    this.#wake?.()
  }

  /** The client has ended it. What it sent before is still read. */
  end (error?: Error): void {
    this.#end ??= { error }
    this.#wake?.()
  }

  /** Drops what is unread and what is still to come. */
  discard (error?: Error): void {
    while (this.#first !== undefined) this.#take()
    this.#end = { error: error ?? this.#end?.error }
    this.#wake?.()
  }

  async * items (): AsyncGenerator<unknown, void> {
    try {
      for (;;) {
        const review = this.#reader.reading()
        const item = this.#first
        if (review !== undefined) await review
        else if (item?.checked) yield this.#take()
        else if (item !== undefined) {
          const verdict = this.#reader.accepts(this, item.value)
          item.checked = isPending(verdict) ? await verdict : verdict
        } else if (this.#end === undefined) await new Promise<void>((resolve) => { this.#wake = resolve })
        else if (this.#end.error === undefined) return
        else throw this.#end.error
      }
    } finally {
      this.discard()
    }
  }

  #take (): unknown {
    const { value, weight, next } = this.#first!
    this.#first = next
    if (next === undefined) this.#last = undefined
    this.#flow.free(weight)
    return value[0]
  }
}

export const isAsyncIterable = (value: any): value is AsyncIterable<unknown> =>
  typeof value === 'object' && typeof value?.[Symbol.asyncIterator] === 'function'

/** A web stream's own iterator would not cancel it while a read waits for data. */
function iteratorOf (source: AsyncIterable<unknown>): AsyncIterator<unknown> {
  if (!(source instanceof ReadableStream)) return source[Symbol.asyncIterator]()
  const reader = source.getReader()
  const next = (): Promise<IteratorResult<unknown>> => reader.read() as Promise<IteratorResult<unknown>>
  // It rejects for a stream that has failed, which a read has told already.
  return { next, return: () => reader.cancel().catch(() => {}).then(() => ({ done: true, value: undefined })) }
}

/** A stream waits while its client owes this many confirmations. */
const MAX_UNCONFIRMED = 4

/** A stream that a method has returned. */
export class Download {
  readonly iterator: AsyncIterator<unknown>
  readonly #source: AsyncIterable<unknown>
  readonly #report: (error: unknown) => void
  #closing: Promise<void> | undefined
  #unconfirmed = 0
  #wake: (() => void) | undefined

  /** `report` gets what the source throws as it closes. */
  constructor (source: AsyncIterable<unknown>, report: (error: unknown) => void) {
    this.#source = source
    this.iterator = iteratorOf(source)
    this.#report = report
  }

  awaitConfirmation (): void {
    this.#unconfirmed++
  }

  /** Gives whether the client owed it. */
  confirm (): boolean {
    if (this.#unconfirmed === 0) return false
    this.#unconfirmed--
    this.#wake?.()
    return true
  }

  /** Gives a promise while the client's reader is too far behind. */
  lag (): Promise<void> | undefined {
    if (this.#closing !== undefined || this.#unconfirmed < MAX_UNCONFIRMED) return undefined
    return new Promise((resolve) => { this.#wake = resolve })
  }

  /** Never rejects. */
  close (): Promise<void> {
    return (this.#closing ??= this.#close())
  }

  async #close (): Promise<void> {
    this.#wake?.()
    try {
      // Its iterator would leave it open if it had not started, or were waiting for data.
      if (this.#source instanceof Readable) this.#source.on('error', () => {}).destroy()
      await this.iterator.return?.()
    } catch (error) {
      this.#report(error)
    }
  }
}
