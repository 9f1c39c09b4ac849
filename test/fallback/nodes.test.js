// Requests that land on a node which does not have their tunnel.
import { memoryBroker } from 'fastify-ws-auth'
import t from 'tap'
import { closeOf, lastSocket, Link, outcomeOf, startFallback } from './helpers.js'

/** Two nodes. `around(ask)` runs in place of each question that the second one asks. */
async function startPair (t, around = (ask) => ask()) {
  const broker = memoryBroker()
  const asked = []
  function connect (node) {
    const link = broker.connect(node)
    return { ...link, ask: (command) => asked.push(command) && around(() => link.ask(command), command) }
  }
  return { asked, owner: await startFallback(t, { broker }), other: await startFallback(t, { broker: { connect } }) }
}

t.test('a poll on the wrong node says so, and leaves the connection alone', async (t) => {
  const { owner, other } = await startPair(t)
  const link = await (await new Link(t, owner).open()).startPolling()
  t.equal(await outcomeOf(link.beginPoll({ to: other }).answered), '421 FALLBACK_WRONG_NODE')
  await link.send('one', { to: other })
  t.strictSame(await link.poll(), ['one'])
})

t.test('a stranger\'s POSTs put no body into the broker, and share their questions', async (t) => {
  const { asked, owner, other } = await startPair(t)
  const refused = new Link(t, owner)
  await refused.ask(null, { 'ws-auth-protocols': 'ws-auth.v1' })
  const links = [refused, ...Array.from({ length: 40 }, () => new Link(t, owner))]
  const outcomes = await Promise.all(links.map((link) => link.send('junk', { to: other })))
  t.strictSame([...new Set(outcomes)], ['404 FALLBACK_CONNECTION_UNKNOWN'])
  t.equal(asked.flatMap(({ tunnels }) => tunnels).filter(Boolean).length, links.length)
  t.notOk(asked.some(({ sealed }) => sealed))
  t.ok(asked.length < links.length)
})

t.test('a POST whose answer the broker loses can be repeated, and arrives once', async (t) => {
  let losses = 1
  const { owner, other } = await startPair(t, async (ask, { sealed }) => {
    const answers = await ask()
    if (sealed && losses-- > 0) throw new Error('the link broke')
    return answers
  })
  const link = await new Link(t, owner).open()
  t.match(await link.send('one', { to: other }), /^503/)
  t.equal(await link.send('one', { to: other }), 200)
  await link.send('two', { to: other })
  t.strictSame([await link.next(), await link.next()], ['one', 'two'])
})

t.test('a revocation on one node holds for the POSTs that reach the other', async (t) => {
  const { owner, other } = await startPair(t)
  const link = await new Link(t, owner).open()
  await link.send('before', { to: other })
  const socket = lastSocket(owner).on('message', () => t.fail('heard after the revocation'))
  await other.app.wsAuth.revoke({ user: 'alice' })
  await link.send('after', { to: other })
  link.stream.destroy()
  await closeOf(socket)
  t.equal(await link.send('later', { to: other }), '404 FALLBACK_CONNECTION_UNKNOWN')
})

t.test('one user\'s links share a rate through the broker, and another user does not wait for them', async (t) => {
  const { asked, owner, other } = await startPair(t)
  const links = await Promise.all(Array.from({ length: 24 }, () => new Link(t, owner).open()))
  const bob = await new Link(t, owner).open({ sub: 'bob' })
  const start = Date.now()
  const flood = links.map((link) => link.send('x'.repeat(65_000), { to: other }))
  await Promise.race(flood)
  await bob.send('small', { to: other })
  const allowed = (1 + (Date.now() - start + 10) / 1000) * 1024 * 1024 / 65_000
  t.ok(asked.filter(({ sealed }) => sealed?.length > 65_000).length <= allowed)
  t.strictSame([...new Set(await Promise.all(flood))], [200])
})
