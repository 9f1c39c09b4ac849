import type { Identity } from '../../../types/identity.js'
import type { Selector } from '../groups/selector.js'
import type { Parcel } from './parcel.js'

/** A message that the node has kept for replays, on its way to the connections that are open now. */
export interface Kept {
  readonly sender: string
  readonly number: number
  readonly selector: Selector
  readonly parcel: Parcel
}

/** What lets a client resume, as its connection sees it. */
export interface Trail {
  /** Takes the place of `deliver` for a kept message. Gives whether it is on its way. */
  offer (kept: Kept, now: number): boolean
  /** Whether an earlier connection of the client has had this message to a channel, or was left out of it. */
  hasHadIn (channel: string, kept: Kept): boolean
  // These send nothing within the call.
  roomsChanged (): void
  identityChanged (before: Identity): void
  principalEnded (): void
  /** With `isBanned`, the server has closed it for lack of rights. */
  ended (isBanned: boolean): void
}
