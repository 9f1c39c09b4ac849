import type { Revocation } from '../../../types/broker.js'
import type { Identity } from '../../../types/identity.js'
import type { HeartbeatOptions } from '../../../types/options.js'
import { errors } from '../../support/errors.js'
import { GroupIndex } from '../groups/group-index.js'
import { ReauthorizeLog } from '../groups/selector.js'
import type { GuardedRoute } from '../handshake/route-options.js'
import { listedSubjectOf, revocableValue, subjectNamesOf, subjectOf } from '../identity/revocations.js'
import { SlowClosers } from './closing.js'
import type { LiveConnection } from './connection.js'
import { ExpiryQueue } from './expiry-queue.js'
import { Heartbeat } from './heartbeat.js'

/** The index key for each kind of revocation. Symbols, so that no target can name them. */
const REVOCATION_KEYS = { user: 'user', jti: Symbol('jti'), sid: Symbol('sid') } as const

const SUBJECT_KEY = Symbol('sub')

/** Files each open connection under its groups, its expiry and its turn to be pinged. */
export class Registry {
  readonly index = new GroupIndex<LiveConnection>()
  /** Closed connections that may still be heard or worked for. Revocations and commands have to find them too. */
  readonly finishing = new Set<LiveConnection>()
  readonly slowClosers = new SlowClosers()
  readonly heartbeat: Heartbeat | undefined
  reauthorizeLog = new ReauthorizeLog()
  readonly #expiry = new ExpiryQueue()
  readonly #groupKeys: readonly string[]
  #filesSubjects = false

  constructor (groupKeys: readonly string[], heartbeat: Required<HeartbeatOptions> | undefined) {
    this.heartbeat = heartbeat && new Heartbeat(heartbeat)
    this.#groupKeys = groupKeys
  }

  get size (): number {
    return this.index.groupCount('connection')
  }

  all (): LiveConnection[] {
    return this.index.everyMember('connection')
  }

  /** Throws unless the node has room for one more connection of this user on this route. */
  assertRoom ({ url, limits, ownLimits }: GuardedRoute, { user, issuer }: Identity): void {
    const { index } = this
    const { maxConnections, maxConnectionsPerUser } = limits
    if (maxConnections < Infinity) {
      const open = ownLimits.maxConnections === undefined ? this.size : index.memberCount('route', url)
      if (open >= maxConnections) throw new errors.FST_WS_AUTH_SERVER_FULL('maxConnections')
    }
    if (user === undefined || index.memberCount('user', user) < maxConnectionsPerUser) return
    // The same id at another issuer is another person.
    const counted = index.find([['user', [user]]]).filter(({ identity, route }) => {
      return identity.issuer === issuer && (ownLimits.maxConnectionsPerUser === undefined || route.url === url)
    })
    if (counted.length >= maxConnectionsPerUser) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED('maxConnectionsPerUser')
  }

  add (connection: LiveConnection): void {
    this.#file('add', connection)
  }

  delete (connection: LiveConnection): void {
    for (const room of connection.valuesOf('room')) this.index.delete('room', room, connection)
    this.#file('delete', connection)
  }

  /** Moves a connection between groups, around the `change` of its identity. */
  regroup (connection: LiveConnection, change: () => void): void {
    this.#fileIdentity('delete', connection)
    change()
    this.#fileIdentity('add', connection)
  }

  keepUntil (finished: Promise<unknown>, connection: LiveConnection): void {
    this.finishing.add(connection)
    finished.then(() => this.finishing.delete(connection))
  }

  /** The connections, open or finishing, that have the revocation's name. It may still not cover their tokens. */
  namedBy (revocation: Revocation): LiveConnection[] {
    const { kind, value } = revocation
    const sub = subjectOf(revocation)
    if (sub !== undefined) {
      return [...this.#withSubject(sub), ...this.finishing].filter((named) => subjectNamesOf(named).includes(value))
    }
    const finishing = [...this.finishing].filter((connection) => revocableValue(kind, connection) === value)
    return [...this.index.find([[REVOCATION_KEYS[kind], [value]]]), ...finishing]
  }

  /** The first call starts the index by `sub`, so only an app whose provider revokes by it pays for that. */
  #withSubject (sub: string): LiveConnection[] {
    if (!this.#filesSubjects) for (const connection of this.all()) this.#fileSubject('add', connection)
    this.#filesSubjects = true
    return this.index.find([[SUBJECT_KEY, [sub]]])
  }

  #file (action: 'add' | 'delete', connection: LiveConnection): void {
    this.index[action]('connection', connection.id, connection)
    this.index[action]('route', connection.route.url, connection)
    this.#fileIdentity(action, connection)
    this.heartbeat?.[action](connection)
  }

  #fileIdentity (action: 'add' | 'delete', connection: LiveConnection): void {
    const { index } = this
    const { groups, issuer } = connection.identity
    // Indexed loops, since iterators are slow in a new process, where many clients come back at once.
    for (let nth = 0; nth < this.#groupKeys.length; nth++) {
      const key = this.#groupKeys[nth]!
      const values = groups[key]!
      for (let at = 0; at < values.length; at++) index[action](key, values[at]!, connection)
    }
    const jti = revocableValue('jti', connection)
    const sid = revocableValue('sid', connection)
    if (jti !== undefined) index[action](REVOCATION_KEYS.jti, jti, connection)
    if (sid !== undefined) index[action](REVOCATION_KEYS.sid, sid, connection)
    if (issuer !== undefined) index[action]('issuer', issuer, connection)
    if (this.#filesSubjects) this.#fileSubject(action, connection)
    this.#expiry[action](connection)
  }

  #fileSubject (action: 'add' | 'delete', connection: LiveConnection): void {
    const sub = listedSubjectOf(connection)
    if (sub !== undefined) this.index[action](SUBJECT_KEY, sub, connection)
  }
}
