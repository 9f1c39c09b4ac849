// What every library has to show, with its recipe on the server and its stock client.
import { connect as connectOurs } from 'fastify-ws-auth/client'
import { echo } from '../helpers/app.js'
import { LIFETIME, runSample, startRecipe, tokenFor, until, watchSockets } from './recipes.js'

/** Longer than any client's first wait before it reconnects, and shorter than a token's life. */
const RETRY_WAIT = 4_500

/**
 * `library.client` is the heading and the place of its client's sample. `drive(declared, server)` gives
 * `{ ask, stop }`, where `ask()` makes a round trip and gives the name that the library's server code saw. `codes` are
 * what the client sees.
 */
export function checkLibrary (
  t,
  { name, serve = (app) => runSample(name, 0, { app }), client, drive, codes, http, hasResolvers = true, refusalPause }
) {
  async function start (t, options) {
    const sockets = watchSockets(t)
    const server = await startRecipe(t, async (app) => {
      app.get('/ws', { websocket: true }, echo)
      app.get('/open', async () => 'open')
      return serve(app)
    }, options)
    async function connect (getToken) {
      const nth = sockets.length
      const driver = drive(await runSample(...client, { url: server.url, getToken }), server)
      t.teardown(driver.stop)
      await until(server.clock, () => sockets.length > nth)
      async function ask () {
        let answer
        driver.ask().then((value) => { answer = { value } })
        await until(server.clock, () => answer)
        return answer.value
      }
      return { ...driver, ask, socket: sockets[nth] }
    }
    return { ...server, sockets, connect }
  }

  t.test(`${name}: no token, a bad token and a wrong role are refused`, async (t) => {
    const { app, clock, connect, origin } = await start(t)
    const refusals = () => Object.values(app.wsAuth.stats().refused).reduce((sum, count) => sum + count, 0)
    for (const [token, code] of [
      ['', codes.noToken],
      ['junk', codes.noToken],
      [tokenFor({ roles: ['guest'] }), codes.wrongRole]
    ]) {
      const before = refusals()
      const { socket, stop } = await connect(async () => token)
      if (refusalPause !== undefined) {
        await until(clock, () => refusals() > before)
        await app.inject('/open')
        t.equal(socket.readyState, socket.OPEN, 'the close waits, or the client would spin')
        clock.tick(refusalPause)
      }
      t.equal((await socket.closed).code, code)
      t.strictSame(socket.received, [])
      await stop()
    }
    t.strictSame(app.wsAuth.stats().refused, {
      FST_WS_AUTH_FORBIDDEN: 1, ...codes.refusals ?? { FST_WS_AUTH_TOKEN_MISSING: 1, FST_WS_AUTH_TOKEN_INVALID: 1 }
    })

    for (const request of http ?? []) {
      const call = (token) => app.inject({ ...request, headers: token && { authorization: `Bearer ${token}` } })
      t.equal((await call()).statusCode, 401)
      t.equal((await call(tokenFor({ roles: [] }))).statusCode, 403)
      t.matchStrict((await call(tokenFor())).body, '"Alice"')
    }
    t.equal((await app.inject(`${origin}/open`)).statusCode, 200, 'a route outside the scope stays open')
  })

  for (const waits of [false, true]) {
    t.test(`${name}: a connection's life, when the checks ${waits ? 'wait' : 'do not wait'}`, async (t) => {
      const { app, clock, connect, names, open, sockets, url } = await start(t, { waits })
      const { ask, socket } = await connect(async () => tokenFor())
      t.equal(await ask(), 'Alice')
      t.equal(await app.wsAuth.to({ user: 'alice' }).count(), 1)

      const plain = await open('/ws', { protocols: ['chat', `bearer.${tokenFor({ sub: 'bob' })}`] })
      t.equal(plain.socket.protocol, 'chat', 'another route keeps its subprotocols')
      const ours = connectOurs(`${url}/ws`, { token: () => tokenFor({ sub: 'bob' }) })
      await new Promise((resolve) => ours.on('open', resolve))
      ours.close()

      await app.wsAuth.all().publish('a raw send')
      app.wsAuth.to({ user: 'alice' }).local()[0].send('a raw send')
      t.equal(await plain.next(), 'a raw send')
      names.set('alice', 'Alicia')
      await app.wsAuth.to({ user: 'alice' }).reauthorize()
      t.equal(await ask(), hasResolvers ? 'Alicia' : 'Alice', 'the library sees the current identity')
      t.notMatch(socket.received.join(), 'a raw send')

      const seen = sockets.length
      clock.tick(LIFETIME * 1000)
      t.strictSame(await socket.closed, { code: codes.expired, reason: 'token expired' })
      await clock.tickAsync(RETRY_WAIT)
      await until(clock, () => app.wsAuth.to({ user: 'alice' }).count())
      t.equal(await ask(), hasResolvers ? 'Alicia' : 'Alice', 'the client came back by itself')

      await app.wsAuth.revoke({ user: 'alice' })
      t.strictSame(await sockets[seen].closed, { code: codes.expired, reason: 'token revoked' })
    })
  }
}

const nextEvent = (emitter, name) => new Promise((resolve) => emitter.on(name, resolve))

export const hocuspocus = {
  name: 'Hocuspocus',
  client: ['Hocuspocus', 1],
  codes: { noToken: 4401, wrongRole: 4403, expired: 4401 },
  drive: ({ provider }) => ({
    async ask () {
      if (!provider.synced) await nextEvent(provider, 'synced')
      provider.sendStateless('who am I?')
      return (await nextEvent(provider, 'stateless')).payload
    },
    stop: () => provider.destroy()
  })
}
