import { Cancellation } from '../calls/context.js'
import type { Holding } from '../core/connections/memberships.js'
import type { Parcel } from '../core/connections/parcel.js'
import type { Selector } from '../core/groups/selector.js'

export interface Held {
  readonly parcel: Parcel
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
export class Openings implements Holding {
  readonly byId = new Map<string, Opening>()
  readonly #maxBytes: number
  #bytes = 0

  constructor (maxBytes: number) {
    this.#maxBytes = maxBytes
  }

  holdBack (id: string, parcel: Parcel, selector: Selector): boolean {
    const opening = this.byId.get(id)
    if (opening === undefined) return false
    if (this.#bytes <= this.#maxBytes) {
      opening.held.push({ parcel, selector })
      this.#bytes += parcel.envelope.size
    } else if (!opening.hasOverflowed) {
      opening.hasOverflowed = true
      // Not within the send, since it runs the app's code.
      queueMicrotask(opening.onOverflow)
    }
    return true
  }

  /** Takes out the held messages that `matches` picks. */
  take (opening: Opening, matches: (parcel: Parcel) => boolean): Held[] {
    const taken = opening.held.filter(({ parcel }) => matches(parcel))
    opening.held = opening.held.filter(({ parcel }) => !matches(parcel))
    for (const { parcel } of taken) this.#bytes -= parcel.envelope.size
    return taken
  }
}
