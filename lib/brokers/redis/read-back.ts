import type { NodeHistory } from '../../../types/broker.js'
import { type Placement, placementOf } from './continuity.js'
import { fieldsOf } from './format.js'
import type { Session } from './session.js'

export interface PastEntry {
  readonly placement: Placement
  readonly body: Buffer | undefined
}

const MAX_ENTRIES_PER_PAGE = 512
const BYTES_PER_PAGE = 1024 * 1024

/** What an entry costs beyond its body. */
const ENTRY_COST = 256

const timeOf = (id: string): number => parseInt(id)

/** The entries up to `head`, oldest first, as far back as they are wanted, readable, of this era and without a hole. */
export async function readBack (session: Session, { head, era }: { head: string, era: string }, { reach, maxBytes }: Pick<NodeHistory, 'reach' | 'maxBytes'>): Promise<PastEntry[]> {
  const found: PastEntry[] = []
  let wanted = head
  let bytes = 0
  for (let count = 1; ;) {
    const page = await session.readBackwards(wanted, count)
    const before = bytes
    for (const entry of page) {
      const fields = fieldsOf(entry)
      const placement = placementOf(entry[0].toString(), fields)
      if (placement?.id !== wanted || placement.era !== era || bytes > maxBytes || timeOf(head) - timeOf(wanted) > reach) return found.reverse()
      const body = fields.get('body')
      found.push({ placement, body })
      bytes += ENTRY_COST + (body?.length ?? 0)
      wanted = placement.prev
    }
    if (page.length < count) return found.reverse()
    count = Math.min(2 * count, MAX_ENTRIES_PER_PAGE, Math.ceil(count * BYTES_PER_PAGE / (bytes - before)))
  }
}
