// What nodes tell each other about presence. It all goes to an empty audience, so a node that has no presence sends it
// to nobody, and answers a question with a count of 0.
import { randomUUID } from 'node:crypto'
import type { Revocation } from '../../../types/broker.js'
import type { Selector } from '../../core/groups/selector.js'
import type { Cluster } from '../../core/node/selection.js'
import type { Message } from '../../core/wire/message.js'
import { expectArgument, isListOf, isName } from '../../support/expect.js'
import { digest, GRACE, isOfTenant, type MemberList } from './member-list.js'
import type { Presence } from './presence.js'
import { type ChannelReport, isReport, presenceQuestion, type Report } from './report.js'

declare module '../../core/groups/selector.js' {
  interface Selector {
    /** The message is a `Report`. */
    readonly presence?: true
    /** The message is a list of `Expulsion`s. */
    readonly expulsions?: true
  }
}

/** A node with members sends a note at least this often. */
const NOTE_INTERVAL = 2_500

/** A node that has been silent for this long is gone, and so are its members. */
const PEER_TIMEOUT = 10_000

/** A user has lost a channel, or was refused it. No node may go on listing them there as away. */
type Expulsion = readonly [channelId: string, key: string]

interface Peer {
  /** Of its latest note. */
  version: number
  goneAt: number
  /** It has shut down, and its members are still listed. */
  hasStopped?: true
}

const isExpulsion = (value: unknown): value is Expulsion => isListOf(value, isName) && value.length >= 2

/**
 * Keeps this node's lists in step with the other nodes. Each node sends numbered notes of its changes. A node asks for
 * all members when it makes a list, and again when it finds that it has missed a note.
 */
export class Peers {
  readonly #cluster: Cluster
  readonly #presence: Presence
  readonly #peers = new Map<string, Peer>()
  #name = randomUUID()
  #version = 0
  #sentAt = 0
  /** The keys of this node's members that have changed since its last note. */
  readonly #unsent = new Map<MemberList, Set<string>>()
  /** By key and channel, since a client may be refused the same channel again and again. */
  readonly #unsentExpulsions = new Map<string, Expulsion>()
  /** The lists to ask about, from `#askAt` on. */
  readonly #wanted = new Set<MemberList>()
  #askAt = 0
  /** For each question under way, the notes that have come since. An answer may be older than they are. */
  readonly #overtaking = new Set<Report[]>()

  constructor (cluster: Cluster, presence: Presence) {
    this.#cluster = cluster
    this.#presence = presence
  }

  askAbout (lists: Iterable<MemberList>): void {
    for (const list of lists) this.#wanted.add(list)
  }

  ownChanged (list: MemberList, key: string): void {
    this.#unsent.set(list, (this.#unsent.get(list) ?? new Set<string>()).add(key))
  }

  /** From now on, only a live subscription lists the user, on any node. */
  expel (channelId: string, key: string): void {
    this.#presence.dropAway(channelId, key)
    this.#unsentExpulsions.set(key + channelId, [channelId, key])
  }

  report (channelIds: readonly string[]): Report {
    const channels = channelIds.flatMap((id): ChannelReport[] => {
      const own = this.#presence.lists.get(id)?.own
      return own?.size ? [[id, [...own.values()], []]] : []
    })
    return { from: this.#name, version: this.#version, channels }
  }

  /** Ignores a message that is not about presence. */
  receive ({ presence, expulsions }: Selector, message: Message): void {
    const { lists, now } = this.#presence
    if ((presence !== true && expulsions !== true) || lists.size === 0) return
    const note: unknown = JSON.parse(String(message.data))
    const unreadable = 'the broker carried a presence note that cannot be read'
    if (presence !== true) {
      expectArgument(isListOf(note, isExpulsion), unreadable)
      for (const [channelId, key] of note) this.#presence.dropAway(channelId, key)
      return
    }
    expectArgument(isReport(note), unreadable)
    const peer = this.#peerOf(note.from)
    if (note.version > peer.version + 1) this.askAbout(lists.values())
    peer.version = note.version
    peer.goneAt = now + (note.last ? GRACE : PEER_TIMEOUT)
    for (const notes of this.#overtaking) notes.push(note)
    this.#apply(note)
  }

  /** A running node checks its own absent members. One that has shut down cannot, and has left only their names. */
  revoked ({ kind, value, issuer, tenant }: Revocation): void {
    if (kind !== 'user') return
    for (const [name, { hasStopped }] of this.#peers) {
      if (!hasStopped) continue
      for (const list of this.#presence.lists.values()) {
        if (tenant !== undefined && !isOfTenant(list.id, tenant)) continue
        for (const [key, user] of list.entriesOf(name).values()) {
          const isRevoked = user === value && (issuer === undefined || key === digest(issuer, user))
          if (isRevoked) this.#presence.dropAway(list.id, key)
        }
      }
    }
  }

  tick (hasMembers: boolean): void {
    const { now, lists } = this.#presence
    this.#sendExpulsions()
    if (this.#unsent.size > 0 || (hasMembers && now - this.#sentAt >= NOTE_INTERVAL)) this.#sendNote()
    // This node will now be silent, and the others will forget it. Under a new name, its next note shows no gap.
    if (!hasMembers && this.#version > 0) [this.#name, this.#version] = [randomUUID(), 0]
    if (this.#wanted.size > 0 && now >= this.#askAt) this.#ask()
    for (const [name, { goneAt }] of this.#peers) {
      if (now < goneAt) continue
      this.#peers.delete(name)
      for (const list of lists.values()) list.dropPeer(name)
    }
  }

  /** The others keep this node's members for the grace period, since those are on their way to another node. */
  close (): void {
    if (this.#version > 0 || this.#unsent.size > 0) this.#sendNote(true)
    this.#sendExpulsions()
  }

  #peerOf (name: string): Peer {
    let peer = this.#peers.get(name)
    if (peer === undefined) this.#peers.set(name, peer = { version: 0, goneAt: this.#presence.now + PEER_TIMEOUT })
    return peer
  }

  #sendNote (last?: true): void {
    const channels = Array.from(this.#unsent, ([{ id, own }, changed]): ChannelReport => {
      const present = [...changed].filter((key) => own.has(key)).map((key) => own.get(key)!)
      return [id, present, [...changed].filter((key) => !own.has(key))]
    })
    this.#unsent.clear()
    this.#sentAt = this.#presence.now
    const note: Report = { from: this.#name, version: ++this.#version, channels, last }
    this.#cluster.link.send({ selector: { to: [], presence: true }, data: JSON.stringify(note) })
  }

  #sendExpulsions (): void {
    if (this.#unsentExpulsions.size === 0) return
    const data = JSON.stringify([...this.#unsentExpulsions.values()])
    this.#unsentExpulsions.clear()
    this.#cluster.link.send({ selector: { to: [], expulsions: true }, data })
  }

  #apply ({ from, version, channels, last }: Report): void {
    const { lists } = this.#presence
    for (const [id, present, gone] of channels) lists.get(id)?.amend(from, version, present, gone)
    if (!last) return
    this.#peerOf(from).hasStopped = true
    for (const list of lists.values()) list.markAway(from)
  }

  async #ask (): Promise<void> {
    const presence = this.#presence
    const lists = [...this.#wanted].filter((list) => presence.lists.get(list.id) === list)
    this.#wanted.clear()
    if (lists.length === 0) return
    const notes: Report[] = []
    this.#overtaking.add(notes)
    try {
      const answers = await this.#cluster.link.ask(presenceQuestion(lists.map(({ id }) => id)))
      for (const report of answers.filter(isReport)) this.#load(lists, report)
      for (const note of notes) if (this.#peers.has(note.from)) this.#apply(note)
      for (const list of lists) if (!list.isLoaded) presence.loaded(list)
    } catch (err) {
      const { log } = this.#cluster
      if (presence.lists.size > 0) log.warn({ err }, 'the other nodes did not say who is present; asking again')
      this.#askAt = presence.now + NOTE_INTERVAL
      this.askAbout(lists)
    } finally {
      this.#overtaking.delete(notes)
    }
  }

  #load (lists: readonly MemberList[], { from, version, channels }: Report): void {
    if (version === 0 && channels.length === 0) return
    const byId = new Map(channels.map((channel) => [channel[0], channel]))
    const notesAreDue = version > this.#peerOf(from).version
    for (const list of lists) {
      const [, present, gone] = byId.get(list.id) ?? []
      list.dropPeer(from)
      if (present !== undefined || notesAreDue) list.amend(from, version, present, gone)
    }
  }
}
