import type { LiveConnection } from '../connections/connection.js'
import { type Selector, selects } from '../groups/selector.js'

/** Closed connections whose last messages may still be heard, or whose last calls may still run. They are in no group, so no index finds them. */
export class Departed extends Set<LiveConnection> {
  /** Ends that for those that a selector names. */
  shutOut (selector: Selector): void {
    for (const connection of this) {
      if ((selector.hub === undefined || selector.hub === connection.route.hub) && selects(selector, connection)) connection.close()
    }
  }
}
