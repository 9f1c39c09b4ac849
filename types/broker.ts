import type { FastifyBaseLogger } from 'fastify'

/** Carries sends, commands, revocations and tickets between nodes. A node handles its own connections itself. */
export interface Broker {
  /**
   * Says that the store keeps apart revocations that differ only in `tenant`. Without it, one may have replaced
   * another, so a node applies those that it gets while it is not `trusted` to every tenant.
   */
  readonly storesTenants?: boolean
  /** Called once per app, at boot. */
  connect (node: BrokerNode): BrokerLink | Promise<BrokerLink>
  /** Links a process that only sends, such as a worker. A broker without this method cannot serve an emitter. */
  connectSender? (sender: BrokerSender): SenderLink | Promise<SenderLink>
}

/** Any JSON value. A broker carries it without looking inside. */
export type BrokerValue = unknown

/** A message for connections. */
export interface Delivery {
  /** Which connections. */
  readonly selector: BrokerValue
  /** A string leaves as text, bytes as binary. Nobody changes the bytes afterwards, so they may be queued. */
  readonly data: string | Uint8Array
}

export interface Revocation {
  readonly kind: 'user' | 'jti' | 'sid'
  readonly value: string
  /** With `user` only; absent means every issuer. */
  readonly issuer?: string
  /** Absent means every tenant. */
  readonly tenant?: string
  /** When it was made, in milliseconds since the epoch. */
  readonly at: number
  /** When it lapses; absent means never. */
  readonly until?: number
}

/** A process that sends but has no connections. It is no node: it receives nothing, and nobody waits for it. */
export interface BrokerSender {
  /** Unique, and new for each link. */
  readonly id: string
  readonly log: Pick<FastifyBaseLogger, 'info' | 'warn' | 'error'>
}

/**
 * A sender's link to every node.
 * `close` first hands the broker what is still queued, and rejects if something was lost.
 */
export type SenderLink = Pick<BrokerLink, 'send' | 'publish' | 'ask' | 'revoke' | 'close'>

/** Where a message, a command or a revocation stands in the broker's order, and in its sender's. */
export interface Place {
  /** The same on every node. A later place has a mark that sorts later as a string. Letters and digits only. */
  readonly mark: string
  /** The sender's `BrokerNode.id`. */
  readonly sender: string
  /** What the sender's `BrokerLink.lastNumber` was once it had sent this. */
  readonly number: number
}

export type PastEvent =
  | { readonly delivery: Delivery }
  | { readonly command: BrokerValue }
  | { readonly revocation: Revocation }
  /** The sender dropped messages for this selector; with `undefined`, for anyone. */
  | { readonly dropped: BrokerValue }

/** What a broker tells a node that has `resume` on. Calls come in the order of their marks. */
export interface NodeHistory {
  /** A node that has just started wants the events of this many milliseconds, and no more than `maxBytes` of them. */
  readonly reach: number
  readonly maxBytes: number
  /** The secret that signs positions. Every node must be given the same. */
  useKey (key: string): void
  /** The node will be told all that comes after `mark`. What it was told before no longer counts. */
  start (mark: string, era: string): void
  /**
   * The store was restarted just before `mark`, and may have lost something. Follow it with `settle`, or with `start`.
   */
  enter (mark: string, era: string): void
  /** Nothing was lost on the way into this era. */
  settle (era: string): void
  /** Another node's event. A message for connections that are open now goes to `BrokerNode.deliver` instead. */
  record (place: Place, event: PastEvent): void
  /**
   * The node has been told all up to `mark`.
   * With `ownNumber`, that mark is the place of what it sent under that number.
   */
  advance (mark: string, ownNumber?: number): void
}

/** What a broker calls on a node. Calls for one sender must come in that sender's order. */
export interface BrokerNode {
  /** Unique, and new at each boot. */
  readonly id: string
  readonly log: FastifyBaseLogger
  /** Set when the node has `resume` on. */
  readonly history?: NodeHistory
  /** Hands over another node's message. Throws if it cannot be read. A node with a `history` needs the `place`. */
  deliver (delivery: Delivery, place?: Place): void
  /** Runs another node's command. It takes effect within the call, so go on without awaiting the answer. */
  answer (command: BrokerValue): Promise<BrokerValue>
  /** Applies a revocation. A repeat is harmless. */
  revoke (revocation: Revocation): void
  /** The revocations in force here, for a store that has lost them. */
  revocations (): Iterable<Revocation>
  /**
   * Says that messages were missed.
   * The node closes its connections with 1013: all, or those that `selector` would have reached.
   */
  missed (cause: string, selector?: BrokerValue): void
}

/** One try of a call with `retry`. Its texts are short, and have no white space. */
export interface CallClaim {
  /** Stands for a user. One holder's records share a cap. */
  readonly holder: string
  /** With `holder`, the key of a record. A client has one call at a time in each slot. */
  readonly slot: string
  /** Rises with each new call in the slot. */
  readonly number: number
  /** Tells this try from every other. */
  readonly tag: string
  /** The store's era when the call was first sent. */
  readonly era: string
}

/** The last claim that a slot has taken. */
export interface CallRecord extends Pick<CallClaim, 'number' | 'tag'> {
  /** Absent until `finish`. Empty if there was no room for it. */
  readonly outcome?: string
  /** Whether the node that made the claim is alive. */
  readonly isAlive: boolean
}

export type ClaimReply = CallRecord | { readonly era: string } | 'full'

/**
 * Remembers calls with `retry` for all nodes. It keeps a record for at least 150 s after its claim. One holder has at
 * most 20,000 records, and 8 MiB of outcomes. Each method is one atomic step, and is safe to repeat after a failure.
 */
export interface CallStore {
  /** Names a period in which the store has lost no record. It may be out of date. */
  readonly era: string
  /**
   * Does the first of these that fits:
   * 1. If the slot's record has this `number` or a higher one, gives that record.
   * 2. If the claim's era is over, gives the current one.
   * 3. If the holder has no room for another slot, gives `'full'`.
   * 4. Replaces the slot's record with the claim, and gives the new record.
   */
  claim (claim: CallClaim): ClaimReply | Promise<ClaimReply>
  /** Adds the outcome to the slot's record, if that has the claim's `tag`. */
  finish (claim: CallClaim, outcome: string): void | Promise<void>
}

/** One node's link to the others. What it sends reaches each other node once, in the order of the calls. */
export interface BrokerLink {
  /** `false` while the node may be missing revocations; it then answers 503 to every credential. */
  readonly trusted: boolean
  /**
   * Rises within each call of `send`, `publish`, `ask` and `revoke`, unless that is dropped.
   * A link without it cannot serve `resume`.
   */
  readonly lastNumber?: number
  /** A link without it cannot serve calls with `retry`. */
  readonly calls?: CallStore
  /** Never throws. */
  send (delivery: Delivery): void
  /** Resolves once the broker has the message. */
  publish (delivery: Delivery): Promise<void>
  /**
   * Resolves to the answer of each other live node.
   * It may show each answer to `isEnough` as it comes, and stop waiting once that gives `true`.
   */
  ask (command: BrokerValue, isEnough?: (answer: BrokerValue) => boolean): Promise<BrokerValue[]>
  /** Resolves once it is stored for nodes to come, and every other live node has applied it. */
  revoke (revocation: Revocation): Promise<void>
  /** Keeps `value` for `ttl` milliseconds. `key` is a hash, never the ticket. */
  putTicket (key: string, value: string, ttl: number): Promise<void>
  /** Gives the value to exactly one caller over all nodes. */
  takeTicket (key: string): Promise<string | undefined>
  /** Shown under `broker` in `app.wsAuth.stats()`. */
  stats (): Record<string, number>
  close (): Promise<void>
}
