// What nodes tell each other about presence. It all goes to an empty audience, so a node that has no presence sends it
// to nobody, and answers a question with a count of 0.
import type { Member } from '../../../types/connections.js'
import type { Selector } from '../../core/groups/selector.js'
import { isListOf, isName, isRecord } from '../../support/expect.js'

/** One user in one channel. `at` orders the user's infos. One who `isAway` has no subscription left on that node. */
export type Entry = readonly [key: string, user: string, info: unknown, at: number, isAway?: true]

/** A user has lost a channel, or was refused it. No node may go on keeping a seat for them there. */
export type Expulsion = readonly [channelId: string, key: string]

/** One node's members in some channels: as changes in a note, and in full in an answer. */
export interface Report {
  /** New each time that the node has had no members. */
  readonly from: string
  /** How many notes have been sent under that name. */
  readonly version: number
  readonly channels: ReadonlyArray<readonly [id: string, present: readonly Entry[], gone: readonly string[]]>
  /** The node is shutting down. */
  readonly last?: boolean
}

declare module '../../core/groups/selector.js' {
  interface Selector {
    readonly presence?: true
    readonly expulsions?: true
  }
}

export const NOTE_SELECTOR: Selector = { to: [], presence: true }

export const EXPULSIONS_SELECTOR: Selector = { to: [], expulsions: true }

export const isExpulsion = (value: unknown): value is Expulsion => isListOf(value, isName) && value.length >= 2

/** One channel's members, from each node's answer to a question about it. */
export function membersIn (answers: readonly unknown[]): Member[] {
  const members = new Map<string, Entry>()
  for (const { channels } of answers.filter(isReport)) {
    for (const entry of channels[0]?.[1] ?? []) members.set(entry[0], preferredOf(members.get(entry[0]), entry))
  }
  return Array.from(members.values(), ([, user, info]) => ({ user, info: structuredClone(info) }))
}

export const isAway = (entry: Entry): boolean => entry[4] === true

export const asAway = ([key, user, info, at]: Entry): Entry => [key, user, info, at, true]

/** Which of two nodes' entries for a user is shown. Every node must choose the same, even in a tie. */
export function preferredOf (entry: Entry | undefined, other: Entry): Entry {
  if (entry === undefined) return other
  if (isAway(entry) !== isAway(other)) return isAway(entry) ? other : entry
  if (entry[3] !== other[3]) return other[3] > entry[3] ? other : entry
  return JSON.stringify(other[2]) > JSON.stringify(entry[2]) ? other : entry
}

const isEntry = (value: unknown): value is Entry => Array.isArray(value) && isName(value[0]) && isName(value[1]) && typeof value[3] === 'number'

function isChannelPart (value: unknown): value is Report['channels'][number] {
  return Array.isArray(value) && isName(value[0]) && isListOf(value[1], isEntry) && isListOf(value[2], isName)
}

export function isReport (value: unknown): value is Report {
  return isRecord(value) && isName(value.from) && Number.isSafeInteger(value.version) && isListOf(value.channels, isChannelPart)
}
