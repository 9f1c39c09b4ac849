// How a node reports its members. Any node may ask for them with `members()`, so every app loads this file.
import type { Member } from '../../../types/connections.js'
import type { Command } from '../../core/node/local-node.js'
import { isListOf, isName, isRecord } from '../../support/expect.js'

/** One user in one channel. `at` orders the user's infos. One who `isAway` has no subscription left on that node. */
export type MemberEntry = readonly [key: string, user: string, info: unknown, at: number, isAway?: true]

export type ChannelReport = readonly [id: string, present: readonly MemberEntry[], gone: readonly string[]]

/** One node's members in some channels: as changes in a note, and in full in an answer. */
export interface Report {
  /** New each time that the node has had no members. */
  readonly from: string
  /** How many notes have been sent under that name. */
  readonly version: number
  readonly channels: readonly ChannelReport[]
  /** The node is shutting down. */
  readonly last?: boolean
}

/** A node that has no presence takes it for a count of nobody. */
export const presenceQuestion = (channelIds: readonly string[]): Command =>
  ({ name: 'count', selector: { to: [] }, presence: channelIds })

export const isAway = (entry: MemberEntry | undefined): boolean => entry?.[4] === true

/** Which of two nodes' entries for a user is shown. Every node must choose the same, even in a tie. */
export function preferredOf (entry: MemberEntry | undefined, other: MemberEntry | undefined): MemberEntry | undefined {
  if (entry === undefined || other === undefined) return entry ?? other
  if (isAway(entry) !== isAway(other)) return isAway(entry) ? other : entry
  if (entry[3] !== other[3]) return other[3] > entry[3] ? other : entry
  return JSON.stringify(other[2]) > JSON.stringify(entry[2]) ? other : entry
}

const isEntry = (value: unknown): value is MemberEntry =>
  Array.isArray(value) && isName(value[0]) && isName(value[1]) && typeof value[3] === 'number'

const isChannelReport = (value: unknown): value is ChannelReport =>
  Array.isArray(value) && isName(value[0]) && isListOf(value[1], isEntry) && isListOf(value[2], isName)

export function isReport (value: unknown): value is Report {
  if (!isRecord(value)) return false
  return isName(value.from) && Number.isSafeInteger(value.version) && isListOf(value.channels, isChannelReport)
}

/** One channel's members, from each node's answer to a question about it. */
export function membersIn (answers: readonly unknown[]): Member[] {
  const members = new Map<string, MemberEntry>()
  for (const { channels } of answers.filter(isReport)) {
    for (const entry of channels[0]?.[1] ?? []) members.set(entry[0], preferredOf(members.get(entry[0]), entry)!)
  }
  return Array.from(members.values(), ([, user, info]) => ({ user, info: structuredClone(info) }))
}
