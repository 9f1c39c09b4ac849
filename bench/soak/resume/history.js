/** A node's life as a sender. It numbers its rounds, and `confirmed` is the last that every node has delivered. */
export class Sender {
  issued = 0
  confirmed = 0
}

/**
 * What one client has got of one audience's messages, over every connection since it last failed to resume. From each
 * sender that must be one unbroken run of rounds. It starts after the client asked, and no later than it was admitted.
 */
export class History {
  #ledger
  #senders
  #name
  #askedAt
  #admittedAt
  #latest = []

  /** `askedAt` is what `confirmedBy` gave when the client asked. */
  constructor (ledger, senders, name, askedAt) {
    this.#ledger = ledger
    this.#senders = senders
    this.#name = name
    this.#askedAt = askedAt
  }

  admitted () {
    this.#admittedAt ??= this.#senders.map(({ issued }) => issued)
    return this
  }

  take (sender, round) {
    const latest = this.#latest[sender]
    const isNext = latest === undefined
      ? round > (this.#askedAt[sender] ?? 0) && round <= this.#lastBefore(sender) + 1
      : round === latest + 1
    if (!isNext) this.#ledger.fault(`${this.#name} got round ${round} of sender ${sender} after ${latest ?? 'none'}`)
    this.#latest[sender] = round
    this.#ledger.received++
  }

  /** Says what is missing up to these rounds, if anything. */
  lack (rounds) {
    const sender = rounds.findIndex((round, sender) => (this.#latest[sender] ?? this.#lastBefore(sender)) < round)
    return sender < 0 ? undefined : `${this.#name} lacks round ${rounds[sender]} of sender ${sender}`
  }

  #lastBefore (sender) {
    return this.#admittedAt === undefined ? Infinity : this.#admittedAt[sender] ?? 0
  }
}

export const confirmedBy = (senders) => senders.map(({ confirmed }) => confirmed)
