import type { HeartbeatOptions } from '../../../types/options.js'
import { GroupIndex, type GroupKey, type Member } from '../groups/group-index.js'
import { ReauthorizeLog } from '../groups/reauthorize-log.js'
import type { Selector } from '../groups/selector.js'
import type { Grant } from '../identity/credential.js'
import { listedSubjectOf } from '../identity/revocations.js'
import { type Expiring, ExpiryQueue } from './expiry-queue.js'
import { type Beating, Heartbeat } from './heartbeat.js'
import { Lingerers } from './lingerers.js'

/** The index key for each kind of revocation. Symbols, so that no target can name them. */
export const REVOCATION_KEYS = { user: 'user', jti: Symbol('jti'), sid: Symbol('sid') } as const

const SUBJECT_KEY = Symbol('sub')

/** Files each open connection under its groups, its expiry and its turn to be pinged. */
export class Registry<T extends Member & Expiring & Beating & Grant> {
  readonly index = new GroupIndex<T>()
  readonly heartbeat: Heartbeat | undefined
  readonly lingerers = new Lingerers()
  /** Counts calls of `reauthorize`, so that a handshake can tell that it may have read stale roles. */
  reauthorizations = 0
  reauthorizeLog = new ReauthorizeLog()
  readonly #expiry = new ExpiryQueue()
  readonly #identityKeys: readonly GroupKey[]
  #filesSubjects = false

  constructor (groupKeys: readonly string[], heartbeat: Required<HeartbeatOptions> | undefined) {
    this.heartbeat = heartbeat && new Heartbeat(heartbeat)
    this.#identityKeys = [...groupKeys, 'issuer', REVOCATION_KEYS.jti, REVOCATION_KEYS.sid]
  }

  get size (): number {
    return this.index.groupCount('connection')
  }

  add (connection: T): void {
    this.#file('add', connection, ['connection', 'route'])
    this.#fileIdentity('add', connection)
    this.#expiry.add(connection)
    this.heartbeat?.add(connection)
  }

  delete (connection: T): void {
    this.#file('delete', connection, ['connection', 'route', 'room'])
    this.#fileIdentity('delete', connection)
    this.#expiry.delete(connection)
    this.heartbeat?.delete(connection)
  }

  /** Moves a connection between groups, around the `change` of its identity. */
  regroup (connection: T, change: () => void): void {
    this.#fileIdentity('delete', connection)
    this.#expiry.delete(connection)
    change()
    this.#fileIdentity('add', connection)
    this.#expiry.add(connection)
  }

  /** The connections whose tokens have this `sub`. The first call starts that index, so only an app with logouts pays for it. */
  withSubject (sub: string): T[] {
    if (!this.#filesSubjects) {
      this.#filesSubjects = true
      for (const connection of this.index.everyMember('connection')) this.#fileSubject('add', connection)
    }
    return this.index.find([[SUBJECT_KEY, [sub]]])
  }

  noteReauthorize (selector: Selector, found: readonly T[]): void {
    this.reauthorizations++
    this.reauthorizeLog = this.reauthorizeLog.append(selector, found)
  }

  #fileIdentity (action: 'add' | 'delete', connection: T): void {
    this.#file(action, connection, this.#identityKeys)
    if (this.#filesSubjects) this.#fileSubject(action, connection)
  }

  #fileSubject (action: 'add' | 'delete', connection: T): void {
    const sub = listedSubjectOf(connection)
    if (sub !== undefined) this.index[action](SUBJECT_KEY, sub, connection)
  }

  #file (action: 'add' | 'delete', connection: T, keys: readonly GroupKey[]): void {
    for (const key of keys) for (const value of connection.valuesOf(key)) this.index[action](key, value, connection)
  }
}
