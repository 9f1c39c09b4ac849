// What docs/providers.md advises.
import { entra, okta } from 'fastify-ws-auth/providers'
import t from 'tap'
import { echo, startApp } from '../helpers/app.js'
import { audience, createKey, startKeyServer } from '../helpers/oidc-keys.js'
import { API, presetOptions, TENANT } from '../helpers/oidc-presets.js'

const key = createKey('key', 'RS256')

t.test('one issuer is told from another in targets, policies and user names', async (t) => {
  const [ours, partner] = [await startKeyServer(t, key), await startKeyServer(t, key)]
  const claims = {
    user: ({ sub }) => sub && `partner:${sub}`,
    tenant: () => 'partner',
    role: () => [],
    scope: () => []
  }
  const { app, open, upgrade } = await startApp(t, {
    issuers: [{ issuer: ours.url, audience }, { issuer: partner.url, audience, claims }]
  }, (app) => {
    app.get('/staff', { websocket: true, policy: { claims: { iss: ours.url } } }, echo)
  })
  const [own, foreign] = [await ours.token({ role: 'admin' }), await partner.token({ role: 'admin' })]
  const insider = await open('/staff', { token: own })
  const outsider = await open('/ws', { token: foreign })
  t.equal((await upgrade('/staff', { token: foreign })).status, 403)

  await app.wsAuth.to({ user: 'alice' }).publish('for alice')
  await app.wsAuth.to({ role: 'admin' }).publish('for admins')
  t.strictSame(await outsider.drain(), [])
  await app.wsAuth.to({ issuer: partner.url }).close(4401)
  t.equal((await outsider.closed).code, 4401)
  t.strictSame(await insider.drain(), ['for alice', 'for admins'])
  t.equal(await app.wsAuth.all().count(), 1)
})

t.test('transformClaims fills in the groups that Entra left out', async (t) => {
  const { jwksUri } = await startKeyServer(t, key)
  const { upgrade } = await startApp(t, {
    issuers: [entra({ ...presetOptions.entra, jwksUri, claims: { group: 'groups' } })],
    transformClaims: (payload) => payload._claim_names?.groups ? { ...payload, groups: ['g201'] } : payload,
    defaultPolicy: { claims: { group: 'g201' } }
  })
  const usual = {
    iss: `https://login.microsoftonline.com/${TENANT}/v2.0`, tid: TENANT, aud: API, azp: 'web', oid: 'o1', scp: 'Chat'
  }
  t.equal((await upgrade('/ws', { token: await key.sign({ ...usual, _claim_names: { groups: 'src1' } }) })).status, 101)
  t.equal((await upgrade('/ws', { token: await key.sign(usual) })).status, 403)
})

t.test('requiring a user keeps out Okta\'s machine tokens', async (t) => {
  const { jwksUri } = await startKeyServer(t, key)
  const { upgrade } = await startApp(t, {
    issuers: [okta({ ...presetOptions.okta, jwksUri, requiredClaims: ['user'] })]
  })
  const machine = { iss: presetOptions.okta.issuer, aud: presetOptions.okta.audience, cid: 'job', sub: 'job' }
  t.equal((await upgrade('/ws', { token: await key.sign(machine) })).status, 401)
  t.equal((await upgrade('/ws', { token: await key.sign({ ...machine, uid: '00u1' }) })).status, 101)
})
