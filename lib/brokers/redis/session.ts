import { errors } from '../../support/errors.js'
import { addressOf, type Connection, type Dialer } from './dialer.js'
import { KEY_NAMES, keyOf, type StreamEntry } from './format.js'
import { SCRIPTS, type ScriptReplies } from './scripts.js'
import type { Settings } from './settings.js'

export type ScriptArgument = string | number | Buffer

/** Milliseconds that a blocked read may always be late, since Redis ends it on a coarse timer. */
const READ_SLACK = 500

/** `appendQuickly` takes only the first of the keys. */
const QUICK_KEYS = 3

export function unavailable (reason: string): Error {
  return new errors.FST_WS_AUTH_BROKER_UNAVAILABLE(reason)
}

/** Only the message: an ioredis error also holds the command's arguments, which may be a password or users' data. */
export function reasonOf (error: unknown): string {
  if (!(error instanceof Error)) return String(error)
  if ('lastNodeError' in error && error.lastNodeError) return reasonOf(error.lastNodeError)
  return error.message.replace(/, with args beginning with.*/s, '') || error.name
}

/**
 * One try at talking to Redis: a connection that writes and one that blocks on the streams.
 * The first error or silence ends both for good, so there is one way to recover: a new session.
 */
export class Session {
  /** Why it ended; `undefined` while it is open. */
  endReason: string | undefined
  readonly #settings: Settings
  readonly #dialer: Dialer
  readonly #nodeId: string
  readonly #keys: string[]
  readonly #logKey: string
  readonly #answersKey: string
  readonly #connections: Connection[] = []
  readonly #writer: Connection
  #reader: Connection | undefined
  /** The calls under way, each with the time at which Redis counts as silent. */
  readonly #waiting = new Map<(error: Error) => void, number>()
  readonly #watchdog: NodeJS.Timeout
  #wake = (): void => {}
  #hurried = false
  #lastScriptAt = 0

  constructor (dialer: Dialer, settings: Settings, nodeId: string) {
    this.#dialer = dialer
    this.#settings = settings
    this.#nodeId = nodeId
    this.#keys = KEY_NAMES.map((name) => keyOf(settings.prefix, name))
    this.#logKey = keyOf(settings.prefix, 'log')
    this.#answersKey = keyOf(settings.prefix, `answers:${nodeId}`)
    this.#writer = this.#adopt(dialer.create({ watchesFailovers: true }))
    for (const [name, lua] of Object.entries(SCRIPTS)) {
      this.#writer.defineCommand(name + 'Script', { lua, numberOfKeys: name === 'appendQuickly' ? QUICK_KEYS : KEY_NAMES.length + 1 })
    }
    // After a stall of this process, the replies that came meanwhile are read first.
    this.#watchdog = setInterval(() => setImmediate(() => this.#endIfSilent()), Math.min(settings.timeout / 10, 250))
  }

  get isOpen (): boolean {
    return this.endReason === undefined
  }

  /**
   * The reader comes second, so it asks the sentinels when the writer already listens to them. A failover in between
   * is then either heard of, or shows in the addresses.
   */
  async connect (): Promise<void> {
    await this.#guard(this.#writer.connect())
    if (this.endReason !== undefined) throw unavailable(this.endReason)
    const reader = this.#reader = this.#adopt(this.#dialer.create())
    await this.#guard(reader.connect())
    if (this.#dialer.usesSentinels && addressOf(reader) !== addressOf(this.#writer)) throw new Error('the sentinels name different masters')
  }

  /** `inbox` is the node whose answers the script works on. */
  run<Name extends keyof ScriptReplies> (name: Name, args: ScriptArgument[], inbox = this.#nodeId): Promise<ScriptReplies[Name]> {
    const scripts = this.#writer as unknown as Record<`${Name}Script`, (args: ScriptArgument[]) => Promise<ScriptReplies[Name]>>
    const keys: ScriptArgument[] = name === 'appendQuickly' ? this.#keys.slice(0, QUICK_KEYS) : [...this.#keys, keyOf(this.#settings.prefix, `answers:${inbox}`)]
    const { timeout, idleInterval } = this.#settings
    const now = performance.now()
    // The link may have frozen at the start of the rest before a pulse, so that rest counts as silence.
    const rested = name === 'pulse' || name === 'look' ? Math.min(now - this.#lastScriptAt, idleInterval) : 0
    this.#lastScriptAt = now
    return this.#guard(scripts[`${name}Script`](keys.concat(args)), timeout - rested)
  }

  /** One page of members and scores, in turn, and the cursor of the next; `'0'` starts and ends. */
  scanRevocations (cursor: string): Promise<[cursor: string, page: string[]]> {
    return this.#guard(this.#writer.zscan(keyOf(this.#settings.prefix, 'revocations'), cursor, 'COUNT', 2000))
  }

  /** The log's entries from `id` towards its start. */
  readBackwards (id: string, count: number): Promise<StreamEntry[]> {
    return this.#guard(this.#writer.xrevrangeBuffer(this.#logKey, id, '-', 'COUNT', count))
  }

  /** With no `logCursor`, it reads only the answers. */
  async read (logCursor: string | undefined, answersCursor: string, count: number): Promise<{ log: StreamEntry[], answers: StreamEntry[] }> {
    if (this.#reader === undefined) throw unavailable('there is no connection to Redis')
    const from = logCursor === undefined ? [this.#answersKey, answersCursor] : [this.#logKey, this.#answersKey, logCursor, answersCursor]
    const { timeout, readBlock } = this.#settings
    const reading = this.#reader.xreadBuffer('COUNT', count, 'BLOCK', readBlock, 'STREAMS', ...from)
    const streams = await this.#guard(reading, Math.max(timeout, readBlock + READ_SLACK))
    const found = { log: [] as StreamEntry[], answers: [] as StreamEntry[] }
    // The names come back with the client's keyPrefix.
    for (const [name, entries] of streams ?? []) found[name.toString().endsWith(this.#logKey) ? 'log' : 'answers'] = entries
    return found
  }

  /** Waits until the next pulse is due. */
  async rest (delay = this.#settings.pulseInterval): Promise<void> {
    if (this.isOpen && !this.#hurried) {
      let timer: NodeJS.Timeout | undefined
      await new Promise<void>((resolve) => {
        this.#wake = resolve
        timer = setTimeout(resolve, delay)
      })
      clearTimeout(timer)
    }
    this.#hurried = false
  }

  /** Makes the next pulse due now. */
  hurry (): void {
    this.#hurried = true
    this.#wake()
  }

  end (reason: string): void {
    if (!this.isOpen) return
    this.endReason = reason
    clearInterval(this.#watchdog)
    for (const reject of this.#waiting.keys()) reject(unavailable(reason))
    this.#waiting.clear()
    this.#wake()
    for (const connection of this.#connections) {
      // One that has ended may still be listening to the sentinels.
      if (connection.status !== 'end' || this.#dialer.usesSentinels) connection.disconnect()
    }
  }

  #adopt (connection: Connection): Connection {
    this.#connections.push(connection)
    connection.on('error', (error) => this.end(reasonOf(error)))
    // Later, so that a call's own error, which says more, comes first.
    connection.on('end', () => setImmediate(() => this.end('Connection is closed.')))
    // Each sentinel gets its own time to answer.
    connection.on('sentinelError', () => {
      for (const call of this.#waiting.keys()) this.#waiting.set(call, performance.now() + this.#settings.timeout)
    })
    return connection
  }

  #endIfSilent (): void {
    const now = performance.now()
    for (const silentAt of this.#waiting.values()) if (now >= silentAt) return this.end(`Redis was silent for ${this.#settings.timeout} ms`)
  }

  #guard<T> (call: Promise<T>, timeLimit = this.#settings.timeout): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      call.then((reply) => {
        this.#waiting.delete(reject)
        resolve(reply)
      }, (error) => this.end(reasonOf(error)))
      if (this.endReason === undefined) this.#waiting.set(reject, performance.now() + timeLimit)
      else reject(unavailable(this.endReason))
    })
  }
}
