// Who is in which channel. `Presence` owns this node's members, and `Peers` exchanges them with the other nodes. One
// `MemberList` for each channel puts the two together, and tells the subscribers.
import type { Identity } from '../../../types/identity.js'
import { previewRequest } from '../../core/connections/handle.js'
import type { Core } from '../../core/core.js'
import type { GroupKey } from '../../core/groups/group-index.js'
import type { ReauthorizeLog } from '../../core/groups/selector.js'
import type { Credential } from '../../core/identity/credential.js'
import type { Rule } from '../../core/policy/rule.js'
import { CHANNEL_KEY } from '../../protocol/channels.js'
import { detached, withDeadline } from '../../support/async.js'
import { errors } from '../../support/errors.js'
import { logThrown, statusOf } from '../../support/failure.js'
import type { Subscription } from '../subscription.js'
import { asAway, digest, GRACE, isOfTenant, isSameInfo, MemberList } from './member-list.js'
import { Peers } from './peers.js'
import type { MemberEntry } from './report.js'

/** Changes are batched, and leave this often. */
const TICK = 100

const MAX_INFO_BYTES = 1024

/** A crowd that arrives at once gets its whole lists over several ticks. */
const LIST_BYTES_PER_TICK = 8 * 1024 * 1024

/** Absent members who are judged at a time. Each may be a database query. */
const JUDGED_AT_ONCE = 64

/** One user in one channel on this node, shared by their connections. */
interface LocalMember {
  readonly list: MemberList
  readonly key: string
  /** What each subscription gave last, and for which token. The latest comes last. Empty while the user is absent. */
  readonly infos: Map<Subscription, { readonly entry: MemberEntry, readonly credential: Credential }>
}

/** A member with no subscription stays listed for a while, as long as they would be let in again. */
interface Absence {
  readonly until: number
  /** Their last one. */
  readonly subscription: Subscription
  /** As last judged. The connection may still be open, and get another. */
  identity: Identity
  needsJudging: boolean
}

/** Whether a `reauthorize` since `seen` would have reached the subscription, had it not ended. */
function wasReauthorized (seen: ReauthorizeLog, { id, connection }: Subscription): boolean {
  const member = { valuesOf: (key: GroupKey) => key === CHANNEL_KEY ? [id] : connection.valuesOf(key) }
  return seen.missed(member, member)
}

/** It has a timer only while this node has somebody in a channel, or news for the others. */
export class Presence {
  /** By channel. */
  readonly lists = new Map<string, MemberList>()
  /** The lists that have something to do at the next tick. */
  readonly busyLists = new Set<MemberList>()
  readonly peers: Peers
  /** Milliseconds on a clock that neither a freeze nor a change of the date can move far. */
  now = 0
  readonly #core: Core
  /** By key and channel. */
  readonly #members = new Map<string, LocalMember>()
  readonly #memberOf = new Map<Subscription, LocalMember>()
  readonly #absences = new Map<LocalMember, Absence>()
  /** Unset while nobody is absent, since it pins all later entries. */
  #reauthorizeLog: ReauthorizeLog | undefined
  #judging = 0
  #timer: NodeJS.Timeout | undefined
  #tickedAt = 0

  constructor (core: Core) {
    this.#core = core
    this.peers = new Peers(core.cluster, this)
  }

  /** What the others will see of the subscriber; `undefined` for one who is no member. */
  async infoOf ({ connection: { identity }, declaration: { presence } }: Subscription): Promise<unknown> {
    if (presence === undefined || identity.user === undefined) return undefined
    const json = JSON.stringify(await presence(identity)) ?? 'null'
    if (Buffer.byteLength(json) <= MAX_INFO_BYTES) return JSON.parse(json)
    throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED(`of ${MAX_INFO_BYTES} bytes of presence info`)
  }

  enter (subscription: Subscription, info: unknown): void {
    const { id, declaration, connection: { identity } } = subscription
    if (declaration.presence === undefined) return
    let list = this.lists.get(id)
    if (list === undefined) {
      this.lists.set(id, list = new MemberList(this, subscription))
      this.peers.askAbout([list])
      this.#startTicking()
    }
    list.watch(subscription)
    if (identity.user === undefined) return
    const key = digest(identity.issuer, identity.user)
    const member = this.#members.get(key + id) ?? { list, key, infos: new Map() }
    this.#members.set(key + id, member)
    this.#endAbsence(member)
    this.#memberOf.set(subscription, member)
    this.#offer(member, subscription, info)
  }

  /** The info follows the identity. If it cannot be made, the old info stays. */
  identityChanged (subscription: Subscription): void {
    const member = this.#memberOf.get(subscription)
    if (member === undefined) return
    const { connection } = subscription
    const { identity } = connection
    withDeadline(connection.limits.handshakeTimeout, () => this.infoOf(subscription)).then((info) => {
      if (connection.identity === identity && !subscription.hasEnded()) this.#offer(member, subscription, info)
    }, (err) => logThrown(this.#core.cluster.log, err, 'presence failed for a new identity; the old info stays'))
  }

  leave (subscription: Subscription, isExpelled: boolean): void {
    const { id, declaration, connection: { identity: { issuer, user } } } = subscription
    if (declaration.presence === undefined) return
    this.lists.get(id)?.unwatch(subscription)
    if (this.lists.has(id)) this.#withdraw(subscription)
    if (!isExpelled || user === undefined) return
    // One who is refused on the way back is no member here, but another node may still list them as away.
    this.peers.expel(id, digest(issuer, user))
    this.#startTicking()
  }

  /** Stops listing a user as away, for this node and in its copies of the others' members. */
  dropAway (channelId: string, key: string): void {
    const member = this.#members.get(key + channelId)
    if (member?.infos.size === 0 && this.lists.has(channelId)) this.#remove(member)
    this.lists.get(channelId)?.dropAway(key)
  }

  /** The other nodes have said for the first time who they have. */
  loaded (list: MemberList): void {
    list.isLoaded = true
    for (const key of list.own.keys()) {
      // A date in the future is from a clock that is ahead. What was given here could not take it into account.
      if (list.latestAt(key) <= Date.now()) continue
      const member = this.#members.get(key + list.id)!
      for (const [subscription, { entry }] of [...member.infos]) this.#show(member, subscription, entry[2])
    }
  }

  close (): void {
    clearInterval(this.#timer)
    this.peers.close()
    this.lists.clear()
  }

  /** The same info for the same token, as after a `reauthorize`, is no news and must not displace a later one. */
  #offer (member: LocalMember, subscription: Subscription, info: unknown): void {
    const before = member.infos.get(subscription)
    const isRepeat = before?.credential === subscription.connection.credential && isSameInfo(before.entry[2], info)
    if (!isRepeat) this.#show(member, subscription, info)
  }

  #show ({ list, key, infos }: LocalMember, subscription: Subscription, info: unknown): void {
    const { identity, credential } = subscription.connection
    // Later than all that this node has heard of the user, whatever the other nodes' clocks say.
    const entry: MemberEntry = [key, identity.user!, info, Math.max(Date.now(), list.latestAt(key) + 1)]
    infos.delete(subscription)
    infos.set(subscription, { entry, credential })
    list.setOwn(key, entry)
  }

  /** The member falls back to the info of their other subscriptions here. With none left, they are absent. */
  #withdraw (subscription: Subscription): void {
    const member = this.#memberOf.get(subscription)
    if (member === undefined) return
    const { list, key, infos } = member
    const { entry } = infos.get(subscription)!
    this.#memberOf.delete(subscription)
    infos.delete(subscription)
    if (list.own.get(key) !== entry) return
    list.setOwn(key, [...infos.values()].at(-1)?.entry ?? asAway(entry))
    if (infos.size > 0) return
    const { identity } = subscription.connection
    this.#reauthorizeLog ??= this.#core.registry.reauthorizeLog
    this.#absences.set(member, { until: this.now + TICK + GRACE, subscription, identity, needsJudging: false })
  }

  #remove (member: LocalMember): void {
    this.#endAbsence(member)
    this.#members.delete(member.key + member.list.id)
    member.list.setOwn(member.key, undefined)
  }

  #endAbsence (member: LocalMember): void {
    this.#absences.delete(member)
    if (this.#absences.size === 0) this.#reauthorizeLog = undefined
  }

  #checkAbsences (): void {
    const { gatekeeper, registry } = this.#core
    const seen = this.#reauthorizeLog
    if (seen === undefined) return
    this.#reauthorizeLog = registry.reauthorizeLog
    for (const [member, absence] of this.#absences) {
      const { subscription, subscription: { connection } } = absence
      if (gatekeeper.revocations.has(connection)) {
        this.peers.expel(subscription.id, member.key)
      } else if (this.now >= absence.until) {
        this.#remove(member)
      } else {
        absence.needsJudging ||= connection.identity !== absence.identity
        absence.needsJudging ||= seen.hasGrown && wasReauthorized(seen, subscription)
        if (absence.needsJudging && this.#judging < JUDGED_AT_ONCE) this.#judgeAbsent(member, absence)
      }
    }
  }

  /** Never rejects. Only a refusal counts: a user whose token has just expired is on the way back with another. */
  async #judgeAbsent (member: LocalMember, absence: Absence): Promise<void> {
    const { gatekeeper } = this.#core
    const { id, connection, rule, resource } = absence.subscription
    const { credential, request, judgedRequest, limits } = connection
    const mayReturn: Rule = (context) => {
      const { identity } = context
      if (!isOfTenant(id, gatekeeper.tenantOf(identity))) throw new errors.FST_WS_AUTH_FORBIDDEN()
      return rule({ ...context, resource, request: previewRequest(connection, { credential, identity }, request) })
    }
    absence.identity = connection.identity
    absence.needsJudging = false
    this.#judging++
    try {
      await withDeadline(limits.handshakeTimeout, async () => gatekeeper.admit(credential, judgedRequest, mayReturn))
    } catch (error) {
      const status = statusOf(error)
      const isRefusal = status === 403 || (status === 401 && !(error instanceof errors.FST_WS_AUTH_TOKEN_EXPIRED))
      if (isRefusal && this.#absences.get(member) === absence) this.peers.expel(id, member.key)
    } finally {
      this.#judging--
    }
  }

  #startTicking (): void {
    if (this.#timer !== undefined) return
    this.#tickedAt = Date.now()
    this.#timer = detached(() => setInterval(() => this.#tick(), TICK).unref())
  }

  #tick (): void {
    const time = Date.now()
    this.now += Math.min(Math.max(time - this.#tickedAt, TICK), 10 * TICK)
    this.#tickedAt = time
    this.#checkAbsences()
    this.peers.tick(this.#members.size > 0)
    let budget = LIST_BYTES_PER_TICK
    for (const list of [...this.busyLists]) budget -= list.flush(budget)
    if (this.lists.size > 0) return
    clearInterval(this.#timer)
    this.#timer = undefined
  }
}
