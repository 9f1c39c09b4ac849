export interface ResumeOptions {
  /**
   * How long a client may be away, in milliseconds. Default: 120,000.
   *
   * It counts from when the link stopped carrying messages, even if nobody noticed at once.
   */
  window?: number
  /**
   * The memory that each node may use for recent messages. Default: 64 MiB.
   *
   * Three quarters of it hold messages, at their size plus about 300 bytes each.
   */
  maxBytes?: number
}

export interface ResumeStats {
  /** Since boot: the connections and subscriptions that came with a position, by their answer. */
  resumed: number
  notResumed: number
  /** What the node keeps at this moment. */
  messages: number
  bytes: number
}

export interface DrainOptions {
  /** The time over which the connections are closed, in milliseconds. Default: 10,000. */
  over?: number
}
