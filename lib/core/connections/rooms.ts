import type { Policy } from '../../../types/policy.js'
import { errors } from '../../support/errors.js'
import { expectArgument, expectOptionsOf } from '../../support/expect.js'
import { type Failure, logFailure, logThrown, statusOf, toFailure } from '../../support/failure.js'
import { toText } from '../../support/values.js'
import type { LiveConnection } from './connection.js'
import { enforce, type Guard } from './judge.js'

/** Room names often come from clients, and `maxRooms` bounds only their number. */
const MAX_NAME_LENGTH = 1024

interface RoomGuard extends Guard {
  /** The room's name. */
  readonly resource: string
}

export function toRoomName (room: unknown): string {
  const name = toText(room)
  expectArgument(name !== undefined && name.length <= MAX_NAME_LENGTH,
    `a room must be a number or a string of 1 to ${MAX_NAME_LENGTH} characters`)
  // A string that was cut from a message keeps all of that message alive.
  return JSON.parse(JSON.stringify(name)) as string
}

/** The rooms of one connection. */
export class Rooms {
  readonly #connection: LiveConnection
  readonly #joined = new Map<string, RoomGuard | undefined>()
  /** Joins whose policy is being judged. A `leave` meanwhile calls them off. */
  #judging: Set<RoomGuard> | undefined

  constructor (connection: LiveConnection) {
    this.#connection = connection
  }

  names (): Iterable<string> {
    return this.#joined.keys()
  }

  guards (): RoomGuard[] {
    return [...this.#joined.values()].filter((guard) => guard !== undefined)
  }

  async join (room: unknown, options: { policy?: Policy } = {}): Promise<void> {
    const { open, log, core: { gatekeeper: { policies } } } = this.#connection
    try {
      const name = toRoomName(room)
      expectOptionsOf('join', options, ['policy'])
      // `{ policy: undefined }` is a mistake, not an open room.
      const rule = 'policy' in options ? policies.compile(options.policy, 'given to join()') : undefined
      if (rule !== undefined) await this.#joinGuarded({ resource: name, rule })
      else if (open && !this.add(name)) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxRooms')
    } catch (error) {
      if (statusOf(error) === 500) logThrown(log, error, 'join failed')
      else this.#log(toFailure(error, 'join'), 'join refused', toText(room)?.slice(0, MAX_NAME_LENGTH))
      throw error
    }
  }

  /** For a room that was joined too late for a renewal to judge it. */
  rejoin (guard: RoomGuard): void {
    this.#joinGuarded(guard).catch((error: unknown) => this.logLoss(guard, toFailure(error, 'join')))
  }

  logLoss ({ resource }: Guard, failure: Failure): void {
    this.#log(failure, 'room lost', String(resource))
  }

  #log (failure: Failure, what: string, room: string | undefined): void {
    const { log, identity: { user } } = this.#connection
    logFailure(log.child({ room, user }), failure, what)
  }

  /** Gives `false` at `maxRooms`. Joining again without a guard does not lift the one that is there. */
  add (room: string, guard?: RoomGuard): boolean {
    const isNew = !this.#joined.has(room)
    if (isNew && this.#joined.size >= this.#connection.limits.maxRooms) return false
    this.#joined.set(room, guard ?? this.#joined.get(room))
    if (isNew) this.#file('add', room)
    return true
  }

  leave (room: unknown): void {
    const name = toText(room)
    for (const guard of this.#judging ?? []) if (guard.resource === name) this.#judging!.delete(guard)
    if (name !== undefined) this.remove(name)
  }

  remove (room: string): void {
    if (this.#joined.delete(room)) this.#file('delete', room)
  }

  #file (action: 'add' | 'delete', room: string): void {
    const { registry, features } = this.#connection.core
    registry.index[action]('room', room, this.#connection)
    for (const feature of features) feature.onRoomsChange?.(this.#connection)
  }

  async #joinGuarded (guard: RoomGuard): Promise<void> {
    const judging = this.#judging ??= new Set()
    if (judging.size >= this.#connection.limits.maxRooms) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxRooms')
    judging.add(guard)
    const isWanted = (): boolean => judging.has(guard)
    const enter = (): void => {
      if (!this.add(guard.resource, guard)) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxRooms')
    }
    try {
      await enforce(this.#connection, guard, { key: 'room', value: guard.resource, isWanted, enter })
    } finally {
      judging.delete(guard)
    }
  }
}
