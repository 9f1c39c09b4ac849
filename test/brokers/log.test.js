// The log layer with no Redis under it: the `Store` interface is all that it needs.
import t from 'tap'
import { LiveNodes } from '../../dist/lib/brokers/log/live-nodes.js'
import { joinBroker, message, numbers, unavailable } from '../helpers/broker-link.js'
import { until } from '../helpers/redis.js'
import { arrayBroker, Tables } from './array-store.js'
import { brokerSuite } from './suite.js'

brokerSuite(t, () => arrayBroker(new Tables()))

const alice = { kind: 'user', value: 'alice', at: 1 }

/** The second node's link fails while `wire.isCut`. It is cut just after the call named by `wire.cutAfter`. */
async function startPair (t, options) {
  const tables = new Tables()
  const wire = { isCut: false, cutAfter: undefined }
  async function intercept (name, call) {
    if (wire.isCut) throw new Error('cut')
    const reply = await call()
    if (name === wire.cutAfter) Object.assign(wire, { isCut: true, cutAfter: undefined })
    if (wire.isCut) throw new Error('cut')
    return reply
  }
  const steady = await joinBroker(t, arrayBroker(tables, options))
  const flaky = await joinBroker(t, arrayBroker(tables, { ...options, intercept }))
  await flaky.link.ask('all read?')
  return { tables, wire, steady, flaky }
}

t.test('a lost link loses and repeats nothing, in either direction', async (t) => {
  const { tables, wire, steady, flaky } = await startPair(t)
  wire.cutAfter = 'append'
  flaky.link.send(message('stored, but not confirmed'))
  await until(() => flaky.stats().connected === 0)
  await t.rejects(flaky.link.takeTicket('key'), { ...unavailable, message: /there is no connection to Array/ })
  for (const node of [steady, flaky]) for (const number of numbers(0, 100)) node.link.send(message(number))
  wire.isCut = false
  await Promise.all([steady.receives('99'), flaky.receives('99')])

  t.equal(tables.entries.filter(({ body }) => body?.includes('not confirmed')).length, 2)
  t.strictSame(steady.received(), ['stored, but not confirmed', ...numbers(0, 100)])
  t.strictSame(flaky.received(), numbers(0, 100))
  t.strictSame([steady.gaps, flaky.gaps, flaky.stats().outages], [[], [], 1])
})

t.test('a node without a link is trusted only for the grace', async (t) => {
  const { wire, flaky } = await startPair(t, { grace: 400 })
  wire.isCut = true
  await until(() => flaky.stats().connected === 0 && !flaky.link.trusted)
  wire.isCut = false
  await until(() => flaky.link.trusted)
  t.strictSame(flaky.gaps, [])
})

t.test('a node behind a trim says so, and is not trusted until it has the trimmed revocation', async (t) => {
  const { wire, steady, flaky } = await startPair(t, { maxStreamEntries: 5, nodeTimeout: 500 })
  wire.isCut = true
  await steady.revokeEverywhere(alice)
  for (const number of numbers(0, 20)) await steady.link.publish(message(number))
  const gaps = []
  flaky.missed = (cause) => gaps.push({ cause, trusted: flaky.link.trusted })
  wire.isCut = false
  await flaky.receives('19')
  await until(() => flaky.link.trusted)

  t.strictSame(gaps, [{ cause: 'the Array log was trimmed past what this node had read', trusted: false }])
  t.strictSame(flaky.received(), numbers(15, 20))
  t.strictSame([...flaky.revocations()].map(({ value }) => value), ['alice'])
})

t.test('the nodes write their revocations back to an emptied store', async (t) => {
  const { tables, steady } = await startPair(t)
  await Promise.all(numbers(0, 100).map((value) => steady.revokeEverywhere({ ...alice, value })))
  tables.empty()
  const late = await joinBroker(t, arrayBroker(tables, { recoveryWindow: 1000 }))
  await until(() => late.link.trusted)
  t.equal([...late.revocations()].length, 100)
})

t.test('a node that resumes is told the recent messages, under marks that rise', async (t) => {
  const { tables, steady } = await startPair(t)
  for (const number of numbers(0, 10)) await steady.link.publish(message(number))
  const told = []
  const ignore = () => {}
  const record = ({ mark }, { delivery }) => delivery && told.push({ mark, data: delivery.data })
  const unused = { useKey: ignore, start: ignore, advance: ignore, settle: ignore }
  const history = { reach: 60_000, maxBytes: 1e6, record, ...unused }
  await joinBroker(t, arrayBroker(tables), { history })

  const marks = told.map(({ mark }) => mark)
  t.strictSame(told.map(({ data }) => data), numbers(0, 10))
  t.strictSame(marks, [...new Set(marks)].sort())
})

// The log and the replies come over two connections, so either can be first.
t.test('an older reply does not bring back a node that has left, even just after an outage', async (t) => {
  const liveNodes = new LiveNodes('self', 60_000)
  liveNodes.update(['self', 'staying', 'leaving'], 'era')
  liveNodes.hold()
  liveNodes.remove('leaving')
  for (const reply of [['self', 'staying', 'leaving'], ['self', 'staying', 'leaving'], ['self']]) {
    liveNodes.update(reply, 'era')
    t.strictSame([...liveNodes.ids], ['staying'])
  }
})
