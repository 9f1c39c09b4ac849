import { randomBytes } from 'node:crypto'
import t from 'tap'
import { sign, startApp } from '../helpers/app.js'
import { upgrade } from '../helpers/peer.js'
import { createCertificate, openssl } from '../helpers/certificate.js'

const token = sign({ sub: 'alice' })

async function startSecureApp (t, { http2 = false } = {}) {
  const { key, cert } = createCertificate(t.testdir())
  const { app, port } = await startApp(t, { tokenFrom: { cookie: 'session' } }, undefined, {
    http2,
    https: { key, cert, allowHTTP1: true }
  })
  return { app, port, upgrade: (options) => upgrade(`wss://127.0.0.1:${port}/ws`, { ca: cert, ...options }) }
}

for (const [server, http2] of [['an HTTPS server', false], ['an HTTP/2 server that allows HTTP/1.1', true]]) {
  t.test(`on ${server}, small and large sends arrive whole, in order and ahead of the close`, { skip: openssl.skip }, async (t) => {
    const { app, upgrade } = await startSecureApp(t, { http2 })
    t.equal((await upgrade()).status, 401)
    const { peer } = await upgrade({ token })

    app.wsAuth.all().send('alone')
    t.equal(await peer.next(), 'alone')

    const large = randomBytes(500_000)
    for (const message of ['first', large, 'last']) app.wsAuth.to({ user: 'alice' }).send(message)
    await app.close()

    const [first, bytes, last] = await peer.take(3)
    t.strictSame([first, large.equals(bytes), last], ['first', true, 'last'])
    t.equal((await peer.closed).code, 1001)
  })
}

t.test('over TLS a cookie counts from the https origin, and not from its http twin', { skip: openssl.skip }, async (t) => {
  const { port, upgrade } = await startSecureApp(t)
  const headers = { cookie: `session=${token}` }
  t.equal((await upgrade({ headers, origin: `https://127.0.0.1:${port}` })).status, 101)
  t.equal((await upgrade({ headers, origin: `http://127.0.0.1:${port}` })).status, 403)
})
