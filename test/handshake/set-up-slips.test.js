import fastifyJwt from '@fastify/jwt'
import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import { createApp, echo, requestOf, secret, sign, startApp } from '../helpers/app.js'

t.test('a route\'s policy is judged again on the request as it was before its schemas ran', async (t) => {
  const blocked = []
  const integer = (name) => ({ type: 'object', properties: { [name]: { type: 'integer' } } })
  const schema = { params: integer('id'), querystring: integer('page'), headers: integer('x-shard') }
  const policy = ({ request: { params, query, headers } }) =>
    query.page === '2' && headers['x-shard'] === '3' && !blocked.includes(params.id)
  const { app, connect } = await startApp(t, {}, (app) =>
    app.get('/inbox/:id', { websocket: true, schema, policy }, echo)
  )
  const peer = await connect({ sub: 'alice' }, '/inbox/42?page=2', { headers: { 'x-shard': '3' } })
  t.equal(requestOf(peer.connection).params.id, 42)
  await peer.connection.refresh(sign({ sub: 'alice' }))
  blocked.push('42')
  await app.wsAuth.all().reauthorize()
  t.equal((await peer.closed).code, 4403)
})

t.test('a check of @fastify/jwt that is empty or misspelt stops the boot', async (t) => {
  for (const verify of [{ allowedIss: undefined }, { allowedAud: '' }, { allowedIssuer: 'x' }]) {
    const expected = { code: 'FST_WS_AUTH_INVALID_OPTION', message: new RegExp(Object.keys(verify)[0]) }
    await t.rejects(createApp(t).register(wsAuth, { jwt: { secret, verify } }).ready(), expected)
    await t.rejects(createApp(t).register(fastifyJwt, { secret, verify }).register(wsAuth).ready(), expected)
  }
})

t.test('a policy in the wrong place stops the boot', async (t) => {
  for (const options of [
    { policies: ['admin'] },
    { config: { policy: 'admin' } },
    { config: { wsAuth: { policy: 'admin' } } }
  ]) {
    const start = (more) => startApp(t, {}, (app) => app.get('/secret', { ...options, ...more }, () => 'secret'))
    await t.rejects(start(), { code: 'FST_WS_AUTH_UNPROTECTED_ROUTE', message: /\/secret/ })
    await t.resolves(start({ policy: false }))
  }
})

t.test('tokens that name no user are warned of once, and cannot stand in for each other', async (t) => {
  const { app, connect } = await startApp(t)
  const peer = await connect({ id: 7 })
  await app.wsAuth.all().reauthorize()
  await t.rejects(peer.connection.refresh(sign({ id: 8 })), { code: 'FST_WS_AUTH_USER_CHANGED' })
  t.equal((await peer.closed).code, 4403)
  t.equal(app.logs.filter((line) => line.includes('names no user')).length, 1)
})

t.test('a transformClaims that drops the user or a required group refuses the caller', async (t) => {
  const transformClaims = (payload) => ({ ...payload, [payload.drop]: undefined })
  const { upgrade } = await startApp(t, {
    claims: { tenant: 'org' },
    requiredClaims: ['tenant', 'drop'],
    transformClaims
  })
  const dropping = (drop) => upgrade('/ws', { token: sign({ sub: 'alice', org: 'acme', drop }) })
  t.matchStrict(await dropping('sub'), { status: 401, body: /user.*after transformClaims/ })
  t.matchStrict(await dropping('org'), { status: 401, body: /tenant.*after transformClaims/ })
  t.matchStrict(await dropping('drop'), { status: 101 })
})

t.test('a promise that nobody awaits does not take the process down', async (t) => {
  const { app, upgrade } = await startApp(t, { claims: { tenant: () => Promise.reject(new Error('lookup')) } })
  app.wsAuth.all().join('')
  t.equal((await upgrade('/ws', { token: sign({ sub: 'alice' }) })).status, 401)
  t.match(app.logs.join(), /join failed.*must be synchronous/s)
})

t.test('an origin check that is down gives 503, which does not stop clients for good', async (t) => {
  const { upgrade } = await startApp(t, {
    origins: () => Promise.reject(Object.assign(new Error('down'), { statusCode: 503 }))
  })
  t.equal((await upgrade('/ws', { token: sign({ sub: 'alice' }), origin: 'https://app.example' })).status, 503)
})

t.test('a token under the wrong parameter is refused and still kept out of the log', async (t) => {
  const { app, upgrade } = await startApp(t)
  const token = sign({ sub: 'alice' })
  for (const query of ['token=', 'access_token[]=', 'auth=Bearer%20', '', 'access_token']) {
    t.equal((await upgrade(`/ws?${query}${token}`)).status, 401)
  }
  t.notMatch(app.logs.join(), token.split('.')[2])
})
