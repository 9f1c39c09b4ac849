import type { Member } from './group-index.js'
import { selects, type Selector } from './selector.js'

/**
 * A place in the sequence of `reauthorize` calls. A call finds connections by the groups that they are in, so work
 * that is about to put one into a group holds a place and asks afterwards. Links point forward only: what nobody
 * holds is collected.
 */
export class ReauthorizeLog {
  #next: { selector: Selector, found: WeakSet<Member>, rest: ReauthorizeLog } | undefined

  /** Gives the new end. */
  append (selector: Selector, found: readonly Member[]): ReauthorizeLog {
    this.#next = { selector, found: new WeakSet(found), rest: new ReauthorizeLog() }
    return this.#next.rest
  }

  /** Whether a call since this place passed the member by, but would have selected it as `changed`. `hub` is the member's. */
  missed (member: Member, hub: string | undefined, changed: Member): boolean {
    for (let call = this.#next; call !== undefined; call = call.rest.#next) {
      const { selector, found } = call
      if (selector.hub !== undefined && selector.hub !== hub) continue
      if (!found.has(member) && selects(selector, changed)) return true
    }
    return false
  }
}
