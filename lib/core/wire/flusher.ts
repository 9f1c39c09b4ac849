// Gathers the sends of one turn of the event loop, so that each socket is written to once.
import { setImmediate } from 'node:timers'
import { detached } from '../../support/async.js'
import { expectOption } from '../../support/expect.js'

/** Sockets written to per turn. A wider broadcast goes on in the next turn, so as not to stall the event loop. */
const SLICE = 1024

/** Pings and pongs wait too, so a longer delay would eat into heartbeats. */
const LONGEST_DELAY = 1000

export function readCoalesce (value: number | undefined, option: string): number | undefined {
  const isDelay = typeof value === 'number' && value >= 0 && value <= LONGEST_DELAY
  expectOption(value === undefined || isDelay, option, `be a number of milliseconds from 0 to ${LONGEST_DELAY}`)
  return value
}

/** From this size on, handing a buffer over costs less than copying it. */
export const LARGE_CHUNK = 4096

/**
 * The frames that a socket is due in this turn, as a chain back to the turn's empty batch. Sockets that are sent the
 * same frames end up at the same link, so a burst is joined into one buffer once and not once per socket.
 */
export class Batch {
  readonly bytes: number
  readonly #length: number
  readonly #previous: Batch | undefined
  readonly #frame: Buffer | undefined
  #next: Batch | undefined
  #chunks: readonly Buffer[] | undefined

  constructor (previous?: Batch, frame?: Buffer) {
    this.#previous = previous
    this.#frame = frame
    this.bytes = previous === undefined ? 0 : previous.bytes + frame!.length
    this.#length = previous === undefined ? 0 : previous.#length + 1
  }

  append (frame: Buffer): Batch {
    const next = this.#next
    if (next !== undefined && next.#frame === frame) return next
    return (this.#next = new Batch(this, frame))
  }

  /** What to write, in order: one buffer, unless the frames are large. */
  chunks (): readonly Buffer[] {
    if (this.#chunks !== undefined) return this.#chunks
    const frames = new Array<Buffer>(this.#length)
    for (let link = this as Batch; link.#length > 0; link = link.#previous!) frames[link.#length - 1] = link.#frame!
    const worthJoining = frames.length > 1 && this.bytes < frames.length * LARGE_CHUNK
    return (this.#chunks = worthJoining ? [Buffer.concat(frames, this.bytes)] : frames)
  }
}

interface Flushable {
  flush (): void
}

/** Writes out every outbox that was sent to: at the end of the turn of the event loop, or after a delay. */
export class Flusher {
  static readonly #busy = new Set<Flusher>()

  static {
    // ws writes at once, so programs count on a send just before process.exit().
    process.once('exit', () => {
      for (const flusher of Flusher.#busy) for (const outbox of flusher.#due) outbox.flush()
    })
  }

  #empty = new Batch()
  #due: Flushable[] = []
  readonly #delay: number
  readonly #prompt: Flusher
  readonly #byDelay = new Map<number, Flusher>()

  constructor (delay = 0, prompt?: Flusher) {
    this.#delay = delay
    this.#prompt = prompt ?? this
  }

  /** The flusher for sockets whose writes may wait this long. They share its timer. */
  after (delay: number): Flusher {
    if (delay === this.#delay) return this
    if (!this.#byDelay.has(delay)) this.#byDelay.set(delay, new Flusher(delay, this.#prompt))
    return this.#byDelay.get(delay)!
  }

  /** Gives the batch to start from. */
  schedule (outbox: Flushable): Batch {
    if (this.#due.push(outbox) === 1) {
      Flusher.#busy.add(this)
      detached(this.#start)
    }
    return this.#empty
  }

  /** Cuts a scheduled outbox's delay short. */
  hurry (outbox: Flushable): void {
    if (this.#delay > 0) this.#prompt.schedule(outbox)
  }

  readonly #start = (): void => {
    if (this.#delay === 0) setImmediate(this.#run)
    else setTimeout(this.#run, this.#delay)
  }

  readonly #run = (): void => {
    const due = this.#due
    this.#due = []
    this.#empty = new Batch()
    Flusher.#busy.delete(this)
    if (due.length > SLICE) for (const outbox of due.splice(SLICE)) this.#prompt.schedule(outbox)
    for (const outbox of due) outbox.flush()
  }
}
