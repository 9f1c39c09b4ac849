import t from 'tap'
import { clientOf, connectionOf, join, queueOf, startChannels, TENANTS, watch } from '../channels/helpers.js'
import { sign } from '../helpers/app.js'

const USER_CHANGED = 'FST_WS_AUTH_USER_CHANGED'
const alice = { sub: 'alice', org: 'a' }

/** An app whose `doc` has its subscriber as its state, and a method that says who has called it. */
async function start (t, options = TENANTS) {
  const nameOf = ({ identity }) => `${identity.user}@${identity.claims.org}`
  const calls = []
  const doc = {
    policy: 'anonymous',
    onSubscribe: nameOf,
    presence: ({ user }) => user,
    methods: { write: (call) => calls.push(nameOf(call)) }
  }
  return Object.assign(await startChannels(t, { doc }, options), { calls })
}

/** A subscribed client that has an unread message, and that has lost its link. `comeBack` ends its wait for a token. */
async function goOffline (t, server, claims = alice) {
  let token = claims && sign(claims)
  let giveToken
  const client = clientOf(t, server, undefined, { token: () => token })
  const [opens, closes, errors] = ['open', 'close', 'error'].map((event) => queueOf(client, event))
  const doc = watch(client, 'doc')
  await doc.subscribed.next()
  client.send('unread')
  await doc.call('ping')
  token = new Promise((resolve) => { giveToken = resolve })
  server.app.wsAuth.all().local()[0].socket.terminate()
  await Promise.all([opens.next(), closes.next()])
  return {
    client,
    doc,
    errors,
    opens,
    comeBack: (next) => giveToken(token = next && sign(next)),
    codes: () => errors.unread.map(({ code }) => code),
    /** Every unread message, the echoes of what was queued among them. */
    async readAll () {
      const all = []
      client.send('end')
      while (all.at(-1) !== 'end') all.push(await client.next())
      return all.slice(0, -1)
    }
  }
}

for (const [change, next] of Object.entries({ user: { sub: 'bob' }, tenant: { org: 'b' }, issuer: { iss: 'other' } })) {
  t.test(`a client that comes back with another ${change} drops what it holds, says so, and goes on`, async (t) => {
    const server = await start(t, { ...TENANTS, resume: true })
    const { client, doc, opens, comeBack, codes, readAll } = await goOffline(t, server)
    const claims = { ...alice, ...next }
    client.send('queued')
    const queued = t.rejects(doc.call('write'), { code: USER_CHANGED })
    const madeOnError = new Promise((resolve) => client.on('error', () => resolve(doc.call('write'))))
    comeBack(claims)
    t.equal((await opens.next()).resumed, false)
    await Promise.all([queued, madeOnError])
    t.hasStrict(await doc.unsubscribed.next(), { code: USER_CHANGED, willRetry: true })
    t.strictSame(await doc.subscribed.next(), { state: `${claims.sub}@${claims.org}`, resumed: false })
    t.strictSame([codes(), await readAll(), server.calls], [[USER_CHANGED], [], [`${claims.sub}@${claims.org}`]])
  })
}

t.test('a client that comes back with other roles keeps all', async (t) => {
  const server = await start(t)
  const { client, doc, comeBack, codes, readAll } = await goOffline(t, server)
  client.send('queued')
  const queued = doc.call('write')
  comeBack({ ...alice, role: 'admin' })
  await queued
  t.strictSame([codes(), await readAll(), doc.unsubscribed.unread], [[], ['unread', 'queued'], []])
})

t.test('what was queued while anonymous goes to whoever comes next, but no user\'s goes out as anonymous', async (t) => {
  for (const [before, after, errors, heard] of [
    [null, alice, [], ['unread', 'queued']],
    [alice, null, [USER_CHANGED], []]
  ]) {
    const { client, opens, comeBack, codes, readAll } = await goOffline(
      t,
      await start(t, { defaultPolicy: 'anonymous' }),
      before
    )
    client.send('queued')
    comeBack(after)
    await opens.next()
    t.strictSame([codes(), await readAll()], [errors, heard])
  }
})

t.test('after abort() or a sign-out, the next user keeps their queue, and gets nothing of the last', async (t) => {
  for (const how of ['abort', 'sign out']) {
    const server = await start(t)
    const client = clientOf(t, server, alice, { token: () => client.claims && sign(client.claims) })
    const errors = queueOf(client, 'error')
    client.send('unread')
    await watch(client, 'doc').call('ping')
    client.claims = false
    if (how === 'abort') client.abort()
    else await Promise.all([t.rejects(client.refresh()), errors.next()])
    client.claims = { ...alice, sub: 'bob' }
    client.reconnect()
    client.send('bob\'s')
    t.strictSame([await client.next(), errors.unread], ['bob\'s', []], how)
  }
})

t.test('close() rejects if its queue is dropped', async (t) => {
  const { client, comeBack } = await goOffline(t, await start(t))
  client.send('queued')
  const closed = client.close()
  comeBack({ ...alice, sub: 'bob' })
  await t.rejects(closed, { code: 'FST_WS_AUTH_CLOSE_INCOMPLETE', cause: { code: USER_CHANGED } })
})

t.test('a loop goes on across a change, and an error listener may stop the client', async (t) => {
  const server = await start(t)
  const { client, opens, comeBack } = await goOffline(t, server)
  const loop = client[Symbol.asyncIterator]()
  await loop.next()
  comeBack({ ...alice, sub: 'bob' })
  await opens.next()
  client.send('bob\'s')
  t.strictSame(await loop.next(), { value: 'bob\'s', done: false })
  client.abort()

  const stopping = await goOffline(t, await start(t))
  stopping.client.on('error', stopping.client.abort)
  stopping.comeBack({ ...alice, sub: 'bob' })
  await stopping.errors.next()
  t.strictSame([stopping.client.state, stopping.opens.unread], ['closed', []])
})

t.test('at a move on an open link, what is on its way is dropped, and a listener can subscribe in the new tenant', async (t) => {
  const server = await start(t)
  const doc = await join(t, server, alice, 'doc')
  const { client } = doc
  const again = new Promise((resolve) => client.on('error', ({ code }) => resolve([code, watch(client, 'doc')])))
  await connectionOf(server, 'alice').refresh(sign({ ...alice, org: 'b' }))
  client.send('for a')
  await t.rejects(doc.call('write'), { code: 'FST_WS_AUTH_FORBIDDEN' })
  const [code, inB] = await again
  client.send('for b')
  t.strictSame([code, (await inB.subscribed.next()).state, await client.next(), server.calls], [
    USER_CHANGED, 'alice@b', 'for b', []
  ])
})
