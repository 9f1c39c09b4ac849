import t from 'tap'
import { LiveNodes } from '../../../dist/lib/brokers/log/live-nodes.js'

// The log and the replies come over two connections, so either can be first.
t.test('an older reply does not bring back a node that has left, even just after an outage', async (t) => {
  const roster = new LiveNodes('self', 60_000)
  roster.update(['self', 'staying', 'leaving'], 'era')
  roster.hold()
  roster.remove('leaving')
  for (const reply of [['self', 'staying', 'leaving'], ['self', 'staying', 'leaving'], ['self']]) {
    roster.update(reply, 'era')
    t.strictSame([...roster.ids], ['staying'])
  }
})
