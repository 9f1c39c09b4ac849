import type { BrokerSender, CallClaim, ClaimReply } from '../../../types/broker.js'
import type { Settings } from '../log/settings.js'
import type { ConnectionEvents, NewEntry, NodeStatus, Page, Pulse, StoreConnection } from '../log/store.js'
import { addressOf, type Client, type Dialer } from './dialer.js'
import { afterField, fieldsOf, KEY_NAMES, keyOf, parseEntry, type StreamEntry } from './format.js'
import { isPassing, UNSUITABLE } from './refusals.js'
import { type ScriptReplies, SCRIPTS } from './scripts.js'

type Argument = string | number | Buffer
type Script = keyof ScriptReplies

/** `appendQuickly` takes only the first of the keys. */
const QUICK_KEYS = 3

/** Redis lists a hash, or members with their scores, as one flat array. */
function pairsOf (list: string[]): Array<[string, string]> {
  return Array.from({ length: list.length / 2 }, (_, i) => [String(list[2 * i]), String(list[2 * i + 1])])
}

const toAnswer = (entry: StreamEntry) => ({ id: String(entry[0]), record: String(fieldsOf(entry).get('answer')) })

/** Two clients: one runs the scripts, and one blocks on the streams. */
export class RedisConnection implements StoreConnection {
  readonly #dialer: Dialer
  readonly #settings: Settings
  readonly #self: string
  readonly #events: ConnectionEvents
  readonly #keys: string[]
  readonly #logKey: string
  readonly #answersKey: string
  readonly #writer: Client
  #reader: Client | undefined
  #isClosed = false

  constructor (dialer: Dialer, settings: Settings, self: string, events: ConnectionEvents) {
    this.#dialer = dialer
    this.#settings = settings
    this.#self = self
    this.#events = events
    this.#keys = KEY_NAMES.map((name) => keyOf(settings.prefix, name))
    this.#logKey = keyOf(settings.prefix, 'log')
    this.#answersKey = keyOf(settings.prefix, `answers:${self}`)
    this.#writer = this.#dial({ watchesFailovers: true })
    for (const [name, lua] of Object.entries(SCRIPTS)) {
      const numberOfKeys = name === 'appendQuickly' ? QUICK_KEYS : KEY_NAMES.length + 1
      this.#writer.defineCommand(`${name}Script`, { lua, numberOfKeys })
    }
  }

  /**
   * The reader comes second, so it asks the sentinels when the writer already listens to them. A failover in between
   * is then either heard of, or shows in the addresses.
   */
  async connect (): Promise<void> {
    await this.#writer.connect()
    if (this.#isClosed) return
    this.#events.progress()
    this.#reader = this.#dial({ watchesFailovers: false })
    await this.#reader.connect()
    if (this.#dialer.usesSentinels && addressOf(this.#reader) !== addressOf(this.#writer)) {
      throw new Error('the sentinels name different masters')
    }
  }

  /** Tries every command of the scripts, since Redis's own refusal names none, and some are needed only much later. */
  async check (log: BrokerSender['log']): Promise<boolean> {
    const [failures, policy] = await this.#run('check', [], `${this.#self}:check`)
    const refused = failures.filter(([, reason]) => !isPassing(reason))
    if (refused[0] !== undefined) {
      const commands = new Set(refused.map(([command]) => command))
      throw new Error(`${UNSUITABLE} ${[...commands].join(', ')} (${refused[0][1]})`)
    }
    if (failures.length > 0) return false
    if (policy === null) {
      log.warn('Redis does not answer INFO in scripts, so a restart with older data may go unnoticed: allow INFO')
    } else if (policy !== 'noeviction' && policy !== '' && !policy.startsWith('volatile-')) {
      // A volatile-* policy evicts only tickets and answers. Without those, a handshake or a command fails closed.
      const risk = 'so it may evict revocations, messages or tickets'
      log.warn({ policy }, `Redis's maxmemory-policy is ${policy}, ${risk}: set it to noeviction`)
    }
    return true
  }

  close (): void {
    this.#isClosed = true
    for (const client of [this.#writer, this.#reader]) {
      // One that has ended may still be listening to the sentinels.
      if (client?.status !== 'end' || this.#dialer.usesSentinels) client?.disconnect()
    }
  }

  async pulse (answersRead: string, node?: NodeStatus): Promise<Pulse> {
    const [era, head, eraAge, restoringNodes, liveNodes, time, cursors, dueIn] = node === undefined
      ? await this.#run('senderPulse', [answersRead])
      : await this.#run('pulse', [this.#self, node.lifetime, node.restoredEra, answersRead, node.cursor ?? ''])
    return { era, head, eraAge, restoringNodes, liveNodes, time, cursors: pairsOf(cursors), dueIn: dueIn ?? Infinity }
  }

  async append ({ sender, body, revocations, wantsNodes, slowest }: NewEntry) {
    const { maxStreamEntries, maxStreamBytes } = this.#settings
    const entry = [sender.id, sender.sequence, afterField(sender), body, maxStreamEntries, maxStreamBytes]
    const isPlain = slowest === undefined && !wantsNodes && revocations.length === 0
    let reply = isPlain ? await this.#run('appendQuickly', entry) : null
    if (reply === null) {
      // The revocations travel as one argument, since some servers limit the number.
      const lines = revocations.map(({ record, at, until }) => `${at} ${until ?? ''} ${record}\n`).join('')
      reply = await this.#run('append', [...entry, Number(wantsNodes), slowest ?? '', lines])
    }
    return reply === null ? undefined : { era: reply[0], id: reply[1], liveNodes: reply[2] ?? undefined }
  }

  async read (logCursor: string | undefined, answersCursor: string, count: number): Promise<Page> {
    const from = logCursor === undefined
      ? [this.#answersKey, answersCursor]
      : [this.#logKey, this.#answersKey, logCursor, answersCursor]
    const { readBlock } = this.#settings
    const page = { entries: [] as Page['entries'], answers: [] as Page['answers'] }
    const streams = await this.#reader!.xreadBuffer('COUNT', count, 'BLOCK', readBlock, 'STREAMS', ...from)
    for (const [name, entries] of streams ?? []) {
      // The names come back with the client's keyPrefix.
      if (name.toString().endsWith(this.#logKey)) page.entries = entries.map(parseEntry)
      else page.answers = entries.map(toAnswer)
    }
    return page
  }

  async readBackwards (id: string, count: number): Promise<Page['entries']> {
    return (await this.#writer.xrevrangeBuffer(this.#logKey, id, '-', 'COUNT', count)).map(parseEntry)
  }

  async answer (asker: string, record: string): Promise<void> {
    await this.#run('answer', [record, this.#settings.answerTimeout], asker)
  }

  async scanRevocations (cursor = '0') {
    const [next, list] = await this.#writer.zscan(keyOf(this.#settings.prefix, 'revocations'), cursor, 'COUNT', 2000)
    const page = pairsOf(list).map(([record, score]) => ({ record, at: Number(score) }))
    return { page, next: next === '0' ? undefined : next }
  }

  async takeTurn (turn: number): Promise<boolean> {
    return await this.#run('takeTurn', [this.#self, turn]) === 1
  }

  async endTurn (): Promise<number | undefined> {
    return await this.#run('endTurn', [this.#self]) ?? undefined
  }

  async shareKey (offer: string): Promise<string> {
    return await this.#run('shareKey', [offer])
  }

  async putTicket (key: string, record: string, ttl: number): Promise<boolean> {
    return await this.#run('putTicket', [key, record, ttl, this.#settings.maxTicketBytes]) === 1
  }

  async takeTicket (key: string): Promise<string | undefined> {
    return await this.#run('takeTicket', [key]) ?? undefined
  }

  async claimCall ({ holder, slot, number, tag, era }: CallClaim): Promise<ClaimReply> {
    const reply = await this.#run('claimCall', [`${holder} ${slot}`, number, tag, era, this.#self])
    if (!Array.isArray(reply)) return reply === null ? 'full' : { era: reply }
    return { number: Number(reply[0]), tag: reply[1], isAlive: reply[2] === 1, outcome: reply[3] ?? undefined }
  }

  async finishCall ({ holder, slot, tag }: CallClaim, outcome: string): Promise<void> {
    await this.#run('finishCall', [`${holder} ${slot}`, tag, outcome])
  }

  /** `asker` is the node whose answers the script works on. */
  #run<Name extends Script> (name: Name, args: Argument[], asker = this.#self): Promise<ScriptReplies[Name]> {
    const keys: Argument[] = name === 'appendQuickly'
      ? this.#keys.slice(0, QUICK_KEYS)
      : [...this.#keys, keyOf(this.#settings.prefix, `answers:${asker}`)]
    const scripts = this.#writer as unknown as Record<string, (args: Argument[]) => Promise<ScriptReplies[Name]>>
    return scripts[`${name}Script`]!(keys.concat(args))
  }

  #dial (options: { watchesFailovers: boolean }): Client {
    const client = this.#dialer.create(options)
    client.on('error', (error) => this.#events.fail(error))
    // Later, so that a call's own error, which says more, comes first.
    client.on('end', () => setImmediate(() => this.#events.fail('Connection is closed.')))
    // Each sentinel gets its own time to answer.
    client.on('sentinelError', () => this.#events.progress())
    return client
  }
}
