import { Cancellation } from '../calls/context.js'
import type { Envelope } from '../core/connections/envelope.js'
import type { Selector } from '../core/groups/selector.js'

export interface Held {
  readonly envelope: Envelope
  /** The identity may change while it waits, and no longer be among those whom it is for. */
  readonly selector: Selector
}

/** A subscription's state is being made, or a replay runs. The channel's messages must follow those. */
export class Opening {
  held: Held[] = []
  /** Stops `onSubscribe`. */
  readonly cancellation = new Cancellation()
  /** The client has asked for another state meanwhile. */
  askedAgain = false
  /** A message had no room, so the subscription cannot go on. */
  hasOverflowed = false
  readonly onOverflow: () => void

  constructor (onOverflow: () => void) {
    this.onOverflow = onOverflow
  }
}

/** The openings of one connection, by channel. Together they may hold `maxBytes`. */
export class Openings {
  readonly byId = new Map<string, Opening>()
  readonly #maxBytes: number
  #bytes = 0

  constructor (maxBytes: number) {
    this.#maxBytes = maxBytes
  }

  holdBack (id: string, envelope: Envelope, selector: Selector): boolean {
    const opening = this.byId.get(id)
    if (opening === undefined) return false
    if (this.#bytes <= this.#maxBytes) {
      opening.held.push({ envelope, selector })
      this.#bytes += envelope.message.size
    } else if (!opening.hasOverflowed) {
      opening.hasOverflowed = true
      // Not within the send, since it runs the app's code.
      queueMicrotask(opening.onOverflow)
    }
    return true
  }

  /** Takes out the held messages that `matches` picks. */
  take (opening: Opening, matches: (envelope: Envelope) => boolean): Held[] {
    const taken = opening.held.filter(({ envelope }) => matches(envelope))
    opening.held = opening.held.filter(({ envelope }) => !matches(envelope))
    for (const { envelope } of taken) this.#bytes -= envelope.message.size
    return taken
  }
}
