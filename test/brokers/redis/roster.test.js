import t from 'tap'
import { Roster } from '../../../dist/lib/brokers/redis/roster.js'

// The log and the replies come over two connections, so either can be first.
t.test('an older reply does not bring back a node that has left, even just after an outage', async (t) => {
  const roster = new Roster('self', 60_000)
  roster.update(['self', 'staying', 'leaving'], 'era')
  roster.hold()
  roster.strikeOff('leaving')
  for (const reply of [['self', 'staying', 'leaving'], ['self', 'staying', 'leaving'], ['self']]) {
    roster.update(reply, 'era')
    t.strictSame([...roster.nodes], ['staying'])
  }
})
