// Back-pressure for one connection's calls: what a value weighs, when to stop reading, and whose turn it is.
import type { LiveConnection } from '../core/connections/connection.js'
import { CloseCode } from '../protocol/close-codes.js'
import type { Call } from './call.js'
import type { AllCallLimits } from './methods.js'
import type { CallPeer } from './peer.js'

/** Roughly what V8 takes for an object, and for each value in it. */
const OBJECT_BYTES = 56
const SLOT_BYTES = 8

/** A `Buffer` takes as much memory as this many objects, beside its bytes. */
export const OBJECTS_PER_BUFFER = 3

/** Ordinary data takes up to this many times its size once it is parsed, and counts as its size. */
const ORDINARY_GROWTH = 4

/** What a parsed value counts towards `maxPendingBytes`: its `bytes` on the wire, or more for many tiny objects. */
export function weigh (value: unknown, bytes: number): number {
  if (typeof value !== 'object' || value === null) return bytes
  const unseen = [value]
  let objects = 0
  let slots = 0
  // A reviver can make a cycle, but no message holds more values than bytes.
  while (unseen.length > 0 && slots < bytes) {
    const object = unseen.pop()!
    const isBuffer = ArrayBuffer.isView(object)
    objects += isBuffer ? OBJECTS_PER_BUFFER : 1
    if (isBuffer) continue
    for (const item of Array.isArray(object) ? object : Object.values(object)) {
      slots++
      if (typeof item === 'object' && item !== null) unseen.push(item)
    }
  }
  const heapBytes = (objects + unseen.length) * OBJECT_BYTES + slots * SLOT_BYTES
  return Math.max(bytes, Math.ceil(heapBytes / ORDINARY_GROWTH))
}

/** A stream that has written this much waits for the socket, which also lets the event loop turn. */
const HIGH_WATER = 64 * 1024

/** Counted for each record that waits, so that tiny ones have a price too. */
const OVERHEAD = 128

/** Keeps either side of a connection from running far ahead of the other. */
export class Flow {
  readonly #peer: CallPeer
  readonly #connection: LiveConnection
  readonly #maxPendingBytes: number
  #pendingBytes = 0
  /** Set while more than the limit is pending. */
  #full: { room: Promise<void>, open: () => void, stallTimer: NodeJS.Timeout } | undefined
  #draining: Promise<void> | undefined

  constructor (peer: CallPeer, maxPendingBytes: number) {
    this.#peer = peer
    this.#connection = peer.connection
    this.#maxPendingBytes = maxPendingBytes
  }

  /** Counts a record that the app has not taken yet. Past the limit, the rest waits in the peer. */
  hold (bytes: number): void {
    const connection = this.#connection
    this.#pendingBytes += bytes + OVERHEAD
    if (this.#pendingBytes <= this.#maxPendingBytes || this.#full !== undefined) return
    connection.socket.backpressure.hold()
    // What the app waits for may lie behind what is no longer read.
    const stalled = (): void => connection.exceed('maxPendingBytes', CloseCode.TooManyRequests)
    const stallTimer = setTimeout(stalled, connection.limits.handshakeTimeout).unref()
    let open!: () => void
    const room = new Promise<void>((resolve) => { open = resolve })
    this.#full = { room, open, stallTimer }
  }

  free (bytes: number): void {
    this.#pendingBytes -= bytes + OVERHEAD
    const full = this.#full
    if (full === undefined) return
    if (this.#pendingBytes > this.#maxPendingBytes) {
      full.stallTimer.refresh()
      return
    }
    this.#full = undefined
    clearTimeout(full.stallTimer)
    full.open()
    this.#connection.socket.backpressure.release()
  }

  /** Gives a promise while more than the limit is pending. */
  room (): Promise<void> | undefined {
    return this.#full?.room
  }

  /** Gives a promise if the next call should wait, since its reply might go past `maxBufferedBytes`. */
  backlog (): Promise<void> | undefined {
    const { open, socket: { bufferedAmount }, limits: { maxBufferedBytes } } = this.#connection
    const isAtRisk = bufferedAmount > maxBufferedBytes / 2 && bufferedAmount < maxBufferedBytes
    return open && isAtRisk ? this.#drain() : undefined
  }

  /** Gives a promise if a stream should wait to write. One that has just waited stops only for a real backlog. */
  congestion (hasWaited: boolean): Promise<void> | undefined {
    const { open, socket, route } = this.#connection
    const half = route.limits.maxBufferedBytes / 2
    if (!open || socket.bufferedAmount <= Math.min(half, hasWaited ? 16 * HIGH_WATER : HIGH_WATER)) return undefined
    return this.#drain()
  }

  #drain (): Promise<void> {
    return (this.#draining ??= new Promise((resolve) => this.#peer.flush((error) => {
      this.#draining = undefined
      if (error && this.#connection.open) this.#connection.socket.terminate()
      resolve()
    })))
  }
}

/** Starts calls in order, `maxConcurrentCalls` at a time, and counts the others towards `maxPendingBytes`. */
export class CallQueue {
  /** The calls whose turn it is. */
  readonly active: Call[] = []
  readonly #flow: Flow
  readonly #limits: AllCallLimits
  readonly #waiting = new Set<Call>()
  /** Running, but no longer in turn. A client can pile these up as it can waiting ones, so they count too. */
  readonly #yielded = new Set<Call>()
  #held = false
  #advancing = false
  #awaitsReader = false

  constructor (flow: Flow, limits: AllCallLimits) {
    this.#flow = flow
    this.#limits = limits
  }

  add (call: Call): void {
    if (this.#waiting.size === 0 && this.#hasTurn()) return this.#start(call)
    this.#waiting.add(call)
    this.#flow.hold(call.weight)
  }

  /** Until `release`, calls only queue up. Gives whether that was so already. */
  hold (): boolean {
    const wasHeld = this.#held
    this.#held = true
    return wasHeld
  }

  release (): void {
    this.#held = false
    this.#advance()
  }

  yieldTurn (call: Call): void {
    if (!this.#endTurn(call)) return
    this.#yielded.add(call)
    this.#flow.hold(this.#weightOfYielded(call))
    // Not within the call's own code, which has yet to reach its await.
    queueMicrotask(() => this.#advance())
  }

  delete (call: Call): void {
    if (!this.#endTurn(call)) {
      if (this.#yielded.delete(call)) this.#flow.free(this.#weightOfYielded(call))
      else if (this.#waiting.delete(call)) this.#flow.free(call.weight)
    }
    if (this.#waiting.size > 0) this.#advance()
  }

  /** Such a call may be waiting for the client, so its weight alone must not stop the reading. */
  #weightOfYielded ({ invocation, weight }: Call): number {
    return Math.max(invocation.bytes, Math.min(weight, Math.floor(this.#limits.maxPendingBytes / 2)))
  }

  #hasTurn (): boolean {
    if (this.#held || this.#awaitsReader || this.active.length >= this.#limits.maxConcurrentCalls) return false
    const backlog = this.#flow.backlog()
    this.#awaitsReader = backlog !== undefined
    backlog?.then(() => {
      this.#awaitsReader = false
      this.#advance()
    })
    return !this.#awaitsReader
  }

  #start (call: Call): void {
    this.active.push(call)
    call.start()
  }

  #endTurn (call: Call): boolean {
    const position = this.active.indexOf(call)
    if (position < 0) return false
    this.active[position] = this.active.at(-1)!
    this.active.pop()
    return true
  }

  /** A loop, since a run of synchronous calls would otherwise recurse. */
  #advance (): void {
    if (this.#advancing) return
    this.#advancing = true
    for (const call of this.#waiting) {
      if (!this.#hasTurn()) break
      this.#waiting.delete(call)
      this.#flow.free(call.weight)
      this.#start(call)
    }
    this.#advancing = false
  }
}
