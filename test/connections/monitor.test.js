import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import t from 'tap'
import { sign, startApp } from '../helpers/app.js'

t.test('stats and the diagnostics channels follow a connection\'s life', async (t) => {
  const events = []
  for (const name of ['connect', 'refusal', 'refresh', 'close']) {
    const record = ({ connection, code }) => events.push([name, connection?.identity.user, code])
    subscribe(`fastify-ws-auth.${name}`, record)
    t.teardown(() => unsubscribe(`fastify-ws-auth.${name}`, record))
  }
  const { app, connect, upgrade } = await startApp(t)
  const [alice, bob] = [await connect({ sub: 'alice' }), await connect({ sub: 'bob' }), await connect({ sub: 'carol' })]
  await upgrade('/ws')
  await alice.connection.refresh(sign({ sub: 'alice' }))
  await t.rejects(alice.connection.refresh('junk'))
  alice.send('echo')
  await alice.next()
  app.wsAuth.all().send('to three')
  await app.wsAuth.all().join('lobby')
  await app.wsAuth.revoke({ user: 'alice' })
  bob.socket.close(3456)
  await bob.closed

  t.strictSame(app.wsAuth.stats(), {
    connections: 1,
    users: 1,
    rooms: 1,
    revocations: 1,
    accepted: 3,
    refused: { FST_WS_AUTH_TOKEN_MISSING: 1 },
    refreshed: 1,
    refreshesRefused: 1,
    closed: { 4401: 1, other: 1 },
    messagesSent: 4,
    messagesReceived: 1,
    broker: {}
  })
  t.strictSame(events, [
    ['connect', 'alice', undefined], ['connect', 'bob', undefined], ['connect', 'carol', undefined],
    ['refusal', undefined, 'FST_WS_AUTH_TOKEN_MISSING'],
    ['refresh', 'alice', undefined], ['refresh', 'alice', 'FST_WS_AUTH_TOKEN_INVALID'],
    ['close', 'alice', 4401], ['close', 'bob', 3456]
  ])
})

t.test('a logged connection shows no token', async (t) => {
  const { app, connect } = await startApp(t)
  const { connection } = await connect({ sub: 'alice' })
  app.log.info({ connection })
  t.matchStrict(app.logs.at(-1), connection.id)
  t.notMatch(app.logs.at(-1), 'eyJ')
})
