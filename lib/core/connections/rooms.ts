import type { Policy } from '../../../types/policy.js'
import type { GroupIndex, Member } from '../groups/group-index.js'
import type { ReauthorizeLog } from '../groups/reauthorize-log.js'
import type { Gatekeeper } from '../policy/gatekeeper.js'
import { errors } from '../../support/errors.js'
import { expectArgument, isRecord, unknownKey } from '../../support/expect.js'
import { type Failure, logFailure, logThrown, statusOf, toFailure } from '../../support/failure.js'
import { toText } from '../../support/values.js'
import { enforceEntry } from './enforce.js'
import type { Guard } from './memberships.js'
import type { Subject } from './subject.js'

/** Room names often come from clients, and `maxRooms` bounds only their number. */
const MAX_NAME_LENGTH = 1024

interface RoomGuard extends Guard {
  /** The room's name. */
  readonly resource: string
}

export function toRoomName (room: unknown): string {
  const name = toText(room)
  expectArgument(name !== undefined && name.length <= MAX_NAME_LENGTH, `a room must be a number or a string of 1 to ${MAX_NAME_LENGTH} characters`)
  // A string that was cut from a message keeps all of that message alive.
  return JSON.parse(JSON.stringify(name)) as string
}

interface RoomServices {
  readonly gatekeeper: Gatekeeper
  readonly registry: { readonly index: Pick<GroupIndex<Member>, 'add' | 'delete'>, readonly reauthorizeLog: ReauthorizeLog }
}

/** The rooms of one connection. */
export class Rooms {
  readonly #connection: Subject
  readonly #services: RoomServices
  readonly #joined = new Map<string, RoomGuard | undefined>()
  /** Joins whose policy is being judged. A `leave` meanwhile calls them off. */
  #judging: Set<RoomGuard> | undefined

  constructor (connection: Subject, services: RoomServices) {
    this.#connection = connection
    this.#services = services
  }

  names (): Iterable<string> {
    return this.#joined.keys()
  }

  guards (): RoomGuard[] {
    return [...this.#joined.values()].filter((guard) => guard !== undefined)
  }

  async join (room: unknown, options: { policy?: Policy } = {}): Promise<void> {
    const connection = this.#connection
    try {
      const name = toRoomName(room)
      expectArgument(isRecord(options) && unknownKey(options, ['policy']) === undefined, 'join() takes { policy } as its options')
      // `{ policy: undefined }` is a mistake, not an open room.
      if ('policy' in options) await this.#joinGuarded({ resource: name, rule: this.#services.gatekeeper.compile(options.policy, 'given to join()') })
      else if (connection.open && !this.add(name)) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxRooms')
    } catch (error) {
      if (statusOf(error) === 500) logThrown(connection.request.log, error, 'join failed')
      else this.log(toFailure(error, 'join'), 'join refused', toText(room)?.slice(0, MAX_NAME_LENGTH))
      throw error
    }
  }

  /** For a room that was joined too late for a renewal to judge it. */
  rejoin (guard: RoomGuard): void {
    this.#joinGuarded(guard).catch((error: unknown) => this.log(toFailure(error, 'join'), 'room lost', guard.resource))
  }

  log (failure: Failure, what: string, room: string | undefined): void {
    const { request, identity: { user } } = this.#connection
    logFailure(request.log.child({ room, user }), failure, what)
  }

  /** Gives `false` at `maxRooms`. Joining again without a guard does not lift the one that is there. */
  add (room: string, guard?: RoomGuard): boolean {
    const { route } = this.#connection
    if (!this.#joined.has(room) && this.#joined.size >= route.limits.maxRooms) return false
    if (!this.#joined.has(room)) this.#connection.trail?.roomsChanged()
    this.#joined.set(room, guard ?? this.#joined.get(room))
    this.#services.registry.index.add('room', room, this.#connection)
    return true
  }

  leave (room: unknown): void {
    const name = toText(room)
    for (const guard of this.#judging ?? []) if (guard.resource === name) this.#judging!.delete(guard)
    if (name !== undefined) this.remove(name)
  }

  remove (room: string): void {
    if (!this.#joined.delete(room)) return
    this.#services.registry.index.delete('room', room, this.#connection)
    this.#connection.trail?.roomsChanged()
  }

  async #joinGuarded (guard: RoomGuard): Promise<void> {
    const { limits } = this.#connection.route
    const judging = this.#judging ??= new Set()
    if (judging.size >= limits.maxRooms) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxRooms')
    judging.add(guard)
    try {
      await enforceEntry(this.#services, this.#connection, guard, ['room', guard.resource], () => judging.has(guard), () => {
        judging.delete(guard)
        if (!this.add(guard.resource, guard)) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxRooms')
      })
    } finally {
      judging.delete(guard)
    }
  }
}
