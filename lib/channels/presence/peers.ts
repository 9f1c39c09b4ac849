import { randomUUID } from 'node:crypto'
import type { Revocation } from '../../../types/broker.js'
import type { Cluster } from '../../core/node/selection.js'
import { expectArgument, isListOf } from '../../support/expect.js'
import { presenceQuestion } from '../audience.js'
import { type Expulsion, EXPULSIONS_SELECTOR, isExpulsion, isReport, NOTE_SELECTOR, type Report } from './reports.js'
import { digest, GRACE, isOfTenant, type Room } from './room.js'

/** A node with members sends a note at least this often. */
const BEAT = 2_500

/** A node that has been silent for this long is gone, and so are its members. */
const SILENCE = 10_000

interface Peer {
  /** Of its latest note. */
  version: number
  goneAt: number
}

/** What the exchange needs of this node's presence. */
export interface Rooms {
  readonly byId: ReadonlyMap<string, Room>
  readonly now: number
  changed (room: Room): void
  /** The other nodes have said for the first time who they have. */
  loaded (room: Room): void
  /** Gives up the seats that are kept for a user, on this node and in its lists of the others. */
  dropAway (channelId: string, key: string): void
}

/**
 * Keeps this node's rooms in step with the other nodes. Each node sends numbered notes of its changes. A node asks for
 * the full lists when it makes a room, and again when it finds that it has missed a note.
 */
export class Peers {
  readonly #cluster: Pick<Cluster, 'link' | 'log'>
  readonly #rooms: Rooms
  readonly #peers = new Map<string, Peer>()
  /** The peers that have shut down, while their members are still listed. */
  readonly #stopped = new Set<string>()
  #name = randomUUID()
  #version = 0
  #sentAt = 0
  /** The keys of this node's members that have changed since its last note. */
  readonly #unsent = new Map<Room, Set<string>>()
  /** By key and channel, since a client may be refused the same channel again and again. */
  readonly #unsentExpulsions = new Map<string, Expulsion>()
  /** The rooms to ask about, from `#askAt` on. */
  readonly #wanted = new Set<Room>()
  #askAt = 0
  /** For each question under way, the notes that have come since. An answer may be older than they are. */
  readonly #overtaking = new Set<Report[]>()

  constructor (cluster: Pick<Cluster, 'link' | 'log'>, rooms: Rooms) {
    this.#cluster = cluster
    this.#rooms = rooms
  }

  want (room: Room): void {
    this.#wanted.add(room)
  }

  ownChanged (room: Room, key: string): void {
    this.#unsent.set(room, (this.#unsent.get(room) ?? new Set<string>()).add(key))
  }

  expelled (channelId: string, key: string): void {
    this.#unsentExpulsions.set(key + channelId, [channelId, key])
  }

  report (channelIds: readonly string[]): Report {
    const channels = channelIds.flatMap((id) => {
      const own = this.#rooms.byId.get(id)?.roster.own
      return own?.size ? [[id, [...own.values()], []] as const] : []
    })
    return { from: this.#name, version: this.#version, channels }
  }

  hear (text: string): void {
    if (this.#rooms.byId.size === 0) return
    const note: unknown = JSON.parse(text)
    expectArgument(isReport(note), 'the broker carried a presence note that cannot be read')
    const peer = this.#peerOf(note.from)
    if (note.version > peer.version + 1) for (const room of this.#rooms.byId.values()) this.want(room)
    peer.version = note.version
    peer.goneAt = this.#rooms.now + (note.last ? GRACE : SILENCE)
    for (const notes of this.#overtaking) notes.push(note)
    this.#apply(note)
  }

  hearExpulsions (text: string): void {
    if (this.#rooms.byId.size === 0) return
    const note: unknown = JSON.parse(text)
    expectArgument(isListOf(note, isExpulsion), 'the broker carried a presence note that cannot be read')
    for (const [channelId, key] of note) this.#rooms.dropAway(channelId, key)
  }

  /** A running node checks the seats that it keeps. One that has shut down cannot, and has left only its users' names. */
  revoked ({ kind, value, issuer, tenant }: Revocation): void {
    if (kind !== 'user') return
    for (const name of this.#stopped) {
      for (const { id, roster } of this.#rooms.byId.values()) {
        if (tenant !== undefined && !isOfTenant(id, tenant)) continue
        for (const [key, user] of roster.entriesOf(name)) {
          if (user === value && (issuer === undefined || key === digest(issuer, user))) this.#rooms.dropAway(id, key)
        }
      }
    }
  }

  tick (hasMembers: boolean): void {
    const { now, byId } = this.#rooms
    this.#sendExpulsions()
    if (this.#unsent.size > 0 || (hasMembers && now - this.#sentAt >= BEAT)) this.#send()
    // It will now be silent, and the others will forget it. Under a new name, its next note shows no gap.
    if (!hasMembers && this.#version > 0) [this.#name, this.#version] = [randomUUID(), 0]
    if (this.#wanted.size > 0 && now >= this.#askAt) this.#ask()
    for (const [name, { goneAt }] of this.#peers) {
      if (now < goneAt) continue
      this.#peers.delete(name)
      this.#stopped.delete(name)
      for (const room of byId.values()) {
        room.roster.drop(name)
        this.#rooms.changed(room)
      }
    }
  }

  /** The others keep this node's members for the grace period, since those are on their way to another node. */
  sayGoodbye (): void {
    if (this.#version > 0 || this.#unsent.size > 0) this.#send(true)
    this.#sendExpulsions()
  }

  #peerOf (name: string): Peer {
    let peer = this.#peers.get(name)
    if (peer === undefined) this.#peers.set(name, peer = { version: 0, goneAt: this.#rooms.now + SILENCE })
    return peer
  }

  #send (last?: true): void {
    const channels = Array.from(this.#unsent, ([{ id, roster: { own } }, changed]) => {
      const keys = [...changed]
      return [id, keys.filter((key) => own.has(key)).map((key) => own.get(key)!), keys.filter((key) => !own.has(key))] as const
    })
    this.#unsent.clear()
    this.#sentAt = this.#rooms.now
    const note: Report = { from: this.#name, version: ++this.#version, channels, last }
    this.#cluster.link.send({ selector: NOTE_SELECTOR, data: JSON.stringify(note) })
  }

  #sendExpulsions (): void {
    if (this.#unsentExpulsions.size === 0) return
    const data = JSON.stringify([...this.#unsentExpulsions.values()])
    this.#unsentExpulsions.clear()
    this.#cluster.link.send({ selector: EXPULSIONS_SELECTOR, data })
  }

  #apply ({ from, version, channels, last }: Report): void {
    for (const part of channels) {
      const room = this.#rooms.byId.get(part[0])
      if (room === undefined) continue
      room.roster.amend(from, version, part)
      this.#rooms.changed(room)
    }
    if (!last) return
    this.#stopped.add(from)
    for (const room of this.#rooms.byId.values()) {
      room.roster.markAway(from)
      this.#rooms.changed(room)
    }
  }

  async #ask (): Promise<void> {
    const rooms = [...this.#wanted].filter((room) => this.#rooms.byId.get(room.id) === room)
    this.#wanted.clear()
    if (rooms.length === 0) return
    const notes: Report[] = []
    this.#overtaking.add(notes)
    try {
      const answers = await this.#cluster.link.ask(presenceQuestion(rooms.map(({ id }) => id)))
      for (const report of answers.filter(isReport)) this.#load(rooms, report)
      for (const note of notes) if (this.#peers.has(note.from)) this.#apply(note)
      for (const room of rooms) if (!room.loaded) this.#rooms.loaded(room)
    } catch (err) {
      if (this.#rooms.byId.size > 0) this.#cluster.log.warn({ err }, 'the other nodes did not say who is present; asking again')
      this.#askAt = this.#rooms.now + BEAT
      for (const room of rooms) this.want(room)
    } finally {
      this.#overtaking.delete(notes)
    }
  }

  #load (rooms: readonly Room[], { from, version, channels }: Report): void {
    if (version === 0 && channels.length === 0) return
    const parts = new Map(channels.map((part) => [part[0], part]))
    const notesAreDue = version > this.#peerOf(from).version
    for (const room of rooms) {
      const part = parts.get(room.id)
      room.roster.drop(from)
      if (part !== undefined || notesAreDue) room.roster.amend(from, version, part ?? [room.id, [], []])
      this.#rooms.changed(room)
    }
  }
}
