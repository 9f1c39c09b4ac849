import { deepStrictEqual, equal, ok } from 'node:assert/strict'
import fc from 'fast-check'
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { redactUrl } from '../../dist/lib/core/handshake/query-secrets.js'
import { secret, sign } from '../../test/helpers/app.js'
import { damage, damaged, soup } from './inputs.js'

const token = sign({ sub: 'alice', iat: 1 })
let logged = ''
const app = Fastify({ logger: { stream: { write: (line) => { logged += line } } } })
await app.register(wsAuth, { jwt: { secret }, tokenFrom: { cookie: 'session' } })
let user
// It answers in place of the upgrade, so that a run costs no socket.
function preHandler (request, reply) {
  user = request.identity.user
  reply.code(204).send()
}
app.get('/', { websocket: true, preHandler }, () => {})
await app.ready()

const statusOf = (url, headers) => app.injectWS(url, { headers }).catch(({ message }) => Number(message.slice(-3)))

const text = (...pieces) => fc.tuple(soup(...pieces, '\0token', '\0token'), damage).map(([template, edits]) => {
  return template.replaceAll('\0token', () => damaged(Buffer.from(token), edits).toString('latin1'))
})

const query = text(
  'access_token=', 'access_token=', 'access%5Ftoken=', 'ws_ticket=', '&', '&', '=', '?', ';', '#', '%', '%2', '+', 'a=b'
)
const headers = fc.record({
  authorization: text('Bearer ', 'bearer\t', 'Basic ', ' '),
  cookie: text('session=', 'session=', '; ', '"', '%', 'xsession=', '='),
  'sec-websocket-protocol': text('bearer.', ', ', ',', 'chat', '.')
}, { requiredKeys: [] })

export default fc.asyncProperty(query, headers, async (query, headers) => {
  logged = ''
  user = undefined
  const status = await statusOf(`/?${query}`, headers)
  ok(status === 204 || status === 401, `status ${status}`)
  // Base64 has spare bits in its last character, so that one may differ.
  const presented = [query, ...Object.values(headers)].map((value) => decodeLoosely(value)).join()
  if (status === 204) ok(user === 'alice' && presented.includes(token.slice(0, -1)), 'admitted without the token')
  equal(logged.includes(token), false, 'the token was logged')

  // The platform's parser must find nothing secret left, and every other parameter as it was.
  const [before, after] = [query, redactUrl(`/?${query}`, ['access_token'], () => {}).slice(2)]
    .map((text) => [...new URLSearchParams(`&${text}`)])
  ok(
    after.every(([name, value]) => name !== 'access_token' || /^(redacted([?;#].*)?)?$/s.test(value)),
    'a value was not redacted'
  )
  if (!/[?;#]/.test(query)) {
    deepStrictEqual(
      after.filter(([name]) => name !== 'access_token'),
      before.filter(([name]) => name !== 'access_token')
    )
  }
})

function decodeLoosely (text) {
  return text.replace(/%[\da-f]{2}/gi, (code) => String.fromCharCode(Number.parseInt(code.slice(1), 16)))
}
