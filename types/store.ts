/** The options that the Redis and Postgres brokers share. Durations are milliseconds. */
export interface StoreOptions {
  /** Nodes with the same prefix form one app; others in the same store never meet them. Default: `'default'`. */
  prefix?: string
  /**
   * How long a call waits for the store before it rejects, and a silent link until it is replaced. Default: 5,000.
   *
   * An idle link is silent for up to half of it, so a pause of the store for the other half can end the link.
   */
  timeout?: number
  /**
   * How long `count`, `reauthorize` and the like wait for a node that is alive. Keep it above
   * `limits.handshakeTimeout`. Default: 15,000.
   *
   * It also bounds how long a backlog waits for a slow node. That wait ends sooner if the node has read nothing for 60%
   * of `timeout`, or if the queue is over half full and grows.
   */
  answerTimeout?: number
  /**
   * How long after its last heartbeat a node counts as dead. Heartbeats are up to 40% of this apart. Default: 5,000.
   */
  nodeTimeout?: number
  /**
   * How long a node goes on admitting callers while it may be missing revocations; then 503. `Infinity` never stops.
   * Default: 15,000.
   */
  grace?: number
  /**
   * How long running nodes get to come and write back their revocations to a store that is new, restarted or emptied.
   * A node that boots in that time waits it out. `0` does not wait. Default: 2,000.
   */
  recoveryWindow?: number
  /**
   * Bytes that may wait on this node for the store; past it, sends to other nodes are dropped. Default: 32 MiB.
   *
   * Once it is half full, one target may use half of what is left, so a flood loses only its own messages. The targets
   * of dropped sends are noted in a reserve of the same size (at least 8 MiB), which commands use too. If that is full,
   * or a dropped command is over a quarter of the queue, the other nodes close all their connections.
   */
  maxQueuedBytes?: number
  /** Entries that the store's log keeps; each holds one or more messages. Default: 100,000. */
  maxStreamEntries?: number
  /** Bytes of messages that the store's log keeps. Default: 64 MiB. */
  maxStreamBytes?: number
  /** Bytes of unused tickets over all nodes; past it, `createTicket` rejects. Default: 64 MiB. */
  maxTicketBytes?: number
}
