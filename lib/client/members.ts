import type { Member, Presence } from '../../types/client.js'
import type { PresenceUpdate } from '../protocol/channels.js'
import { createTimer } from './time.js'

/** One channel's members. The list outlives links, so that a reconnect reports only what has really changed. */
export const createMemberList = (onChange: (presence: Presence) => void) => {
  const known = new Map<string, Member>()
  /** Missing from the server's list, but perhaps on their way back. */
  const unconfirmed = new Set<string>()
  const setTimer = createTimer()
  let knownScope: string | undefined
  /** Unset until the first update. */
  let total: number | undefined

  const describe = (joined: Member[], left: Member[]): Presence =>
    ({ members: [...known.values()], joined, left, count: known.size || total! })

  const update = ({ count, members, scope, settling, joined = members, left = [] }: PresenceUpdate) => {
    const arrived: Member[] = []
    const gone: Member[] = []
    total = count
    if (!joined) clear(count)
    if (members) {
      for (const key of known.keys()) unconfirmed.add(key)
      if (scope !== knownScope) settling = 0
      knownScope = scope
      setTimer(settling || Infinity, () =>
        unconfirmed.size && update({ count: known.size - unconfirmed.size, joined: [], left: [...unconfirmed] }))
    }
    for (const [key, user, info] of joined ?? []) {
      const member = { user, info }
      if (!known.has(key)) arrived.push(member)
      known.set(key, member)
      unconfirmed.delete(key)
    }
    for (const key of members && !settling ? [...unconfirmed] : left) {
      if (known.has(key)) gone.push(known.get(key)!)
      known.delete(key)
      unconfirmed.delete(key)
    }
    onChange(describe(arrived, gone))
  }

  const clear = (count?: number) => {
    total = count
    known.clear()
    unconfirmed.clear()
    setTimer()
  }

  /** The list as a newcomer sees it. */
  const all = () => total === undefined ? undefined : describe([...known.values()], [])

  // Without a link nobody is told of changes, so the unconfirmed members wait for the next list.
  return { update, clear, all, pause: setTimer }
}
