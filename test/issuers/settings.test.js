import t from 'tap'
import { Issuers } from '../../dist/lib/issuers/index.js'

// Nothing here verifies a token, so nothing is fetched.
const entry = { issuer: 'https://id.example.com', audience: 'api' }
const boot = (...entries) => new Issuers(entries, undefined)

const mistakes = [
  [{ audience: undefined }, /issuers\[0\]\.audience.*false to skip/],
  ...[null, '', [], [''], true, 0, ['api', undefined]].map((audience) => [{ audience }, /\.audience"/]),
  ...[undefined, '', [], /example/, 'example.com', 'https://id.example.com?a=b', 'https://a:b@id.example.com']
    .map((issuer) => [{ issuer }, /\.issuer"/]),
  [{ issuer: [entry.issuer, entry.issuer] }, /not repeat/],
  [{ audiences: 'api' }, /unknown option "issuers\[0\]\.audiences"/],
  ...[['HS256'], ['RS256', 'none'], ['rs256'], [], 'RS256', null]
    .map((algorithms) => [{ algorithms }, /\.algorithms".*"jwt" option/]),
  [{ issuer: 'http://id.example.com' }, /\.issuer" must use https.*allowInsecureHttp/],
  [{ jwksUri: 'http://127.0.0.1.example.com/jwks' }, /\.jwksUri" must use https/],
  [{ discoveryUrl: 'http://localhost.example.com/' }, /\.discoveryUrl" must use https/],
  ...['', null, '/jwks', 'file:///jwks.json', 'https://a:b@id.example.com/', () => undefined]
    .map((jwksUri) => [{ jwksUri }, /\.jwksUri" must be an absolute/]),
  [{ jwksUri: 'https://id.example.com/a', discoveryUrl: 'https://id.example.com/b' }, /not both/],
  [{ allowInsecureHttp: 'false' }, /allowInsecureHttp/],
  ...[-1, '5s', NaN, Infinity].map((clockTolerance) => [{ clockTolerance }, /clockTolerance/]),
  [{ keysMaxAge: 600 }, /keysMaxAge.*5000 or more/],
  [{ keysMaxStale: Infinity }, /keysMaxStale/],
  [{ fetchTimeout: 0 }, /fetchTimeout/],
  [{ tokenType: [] }, /tokenType/],
  ...[null, [], new Map([['azp', 'web']])].map((match) => [{ match }, /\.match"/]),
  ...[undefined, null, '', [], [undefined], {}, NaN, async () => true]
    .map((azp) => [{ match: { azp } }, /\.match\.azp"/])
]

t.test('a mistake in an entry stops the boot and names the option', async (t) => {
  for (const [change, message] of mistakes) {
    t.throws(() => boot({ ...entry, ...change }), { code: 'FST_WS_AUTH_INVALID_OPTION', message }, String(message))
  }
  t.throws(() => boot(entry, { ...entry, audience: 'other' }), /issuers\[1\]\.issuer" must not repeat/)
  t.throws(() => boot(entry, undefined), /"issuers\[1\]" must be an object/)
})

t.test('plain http is for loopback, or by explicit option', async (t) => {
  for (const issuer of ['http://localhost:8080', 'http://127.0.0.1', 'http://[::1]:8080']) {
    t.ok(boot({ ...entry, issuer }).byName.has(issuer), issuer)
  }
  t.equal(boot({ ...entry, issuer: 'http://id.example.com', allowInsecureHttp: true }).byName.size, 1)
})

t.test('an issuer need not be a URL when its keys are named', async (t) => {
  t.strictSame(
    [...boot({ issuer: ['a', 'b'], audience: false, jwksUri: 'https://id.example.com/jwks' }).byName.keys()],
    ['a', 'b']
  )
})
