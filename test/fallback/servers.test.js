// The fallback on servers other than the plain one.
import dns from 'node:dns'
import { once } from 'node:events'
import { connect } from 'node:http2'
import { request } from 'node:https'
import wsAuth from 'fastify-ws-auth'
import { addFallback } from 'fastify-ws-auth/fallback'
import t from 'tap'
import { createApp, echo, secret } from '../helpers/app.js'
import { createCertificate, openssl } from '../helpers/certificate.js'
import { bearer } from '../helpers/handshake.js'
import { until } from '../helpers/redis.js'
import { alice, arrival, frame, lastSocket, Link, startFallback } from './helpers.js'

const link = { 'ws-auth-link': 'a-secret-of-enough-length', 'sec-ws-auth': '1' }

/** What the stream gives next between angle brackets. */
async function nextMessage (stream) {
  let read = ''
  while (!read.includes('>')) read += stream.read() ?? (await once(stream, 'readable')).join()
  return /<(.*)>/.exec(read)[1]
}

const describe = (app) => app.get('/me', { websocket: true }, (socket, { protocol, host, ip, raw }) => {
  socket.send(`<${protocol}://${host} ${ip} ${raw.socket.getPeerCertificate?.().subject.CN}>`)
  echo(socket)
})

t.test('over TLS, the request has its protocol and the client\'s certificate', { skip: openssl.skip }, async (t) => {
  const { key, cert } = createCertificate(t.testdir())
  const { port } = await startFallback(t, {}, describe, { https: { key, cert, ca: cert, requestCert: true } })
  const opening = request(`https://127.0.0.1:${port}/me`, { key, cert, ca: cert, headers: { ...link, ...bearer(alice) } })
  const [stream] = await once(opening.end(), 'response')
  t.equal(await nextMessage(stream), `https://127.0.0.1:${port} 127.0.0.1 test`)
  stream.destroy()
})

t.test('it works over HTTP/2, where a reset POST delivers nothing', async (t) => {
  const server = await startFallback(t, {}, describe, { http2: true })
  const { origin } = server
  const session = connect(origin)
  t.teardown(() => session.destroy())
  const stream = session.request({ ':path': '/me', ...link, ...bearer(alice) })
  t.equal(await nextMessage(stream), `${origin} 127.0.0.1 undefined`)
  const post = () => session.request({ ':method': 'POST', ':path': '/me', ...link, 'ws-auth-offset': 0 })

  const arrived = arrival(server)
  const cut = post()
  cut.write(frame('<cut>'))
  await arrived
  cut.on('error', () => {}).destroy(new Error('reset'))
  await until(() => server.app.logs.join().includes('FALLBACK_UNFINISHED'))
  post().end(frame('<echoed>')).resume()
  t.equal(await nextMessage(stream), 'echoed')
})

t.test('a refusal that HTTP/2 cannot carry resets its stream, and early hints do no harm', async (t) => {
  const { origin } = await startFallback(t, {}, (app) => {
    app.addHook('onRequest', ({ url }, { raw }, done) => {
      if (url === '/me') raw.writeEarlyHints({ link: '</page.js>; rel=preload' }, done)
      else setImmediate(() => raw.writeHead(403, { 'transfer-encoding': 'chunked' }).end())
    })
    describe(app)
  }, { http2: true })
  const session = connect(origin)
  t.teardown(() => session.destroy())
  const refused = session.request({ ':path': '/ws', ...link }).on('response', () => t.fail('it was answered'))
  await new Promise((resolve) => refused.on('error', () => {}).on('close', resolve).resume())
  t.match(await nextMessage(session.request({ ':path': '/me', ...link, ...bearer(alice) })), /127/)
})

t.test('it works on the second address of localhost', async (t) => {
  const { lookup } = dns
  const addresses = ['127.0.0.1', '127.0.0.2'].map((address) => ({ address, family: 4 }))
  dns.lookup = (host, options, done) =>
    host === 'localhost' && options.all ? done(null, addresses) : lookup(host, options, done)
  t.teardown(() => { dns.lookup = lookup })
  const app = await createApp(t).register(wsAuth, { jwt: { secret } })
  addFallback(app)
  await app.get('/ws', { websocket: true }, echo).listen({ port: 0, host: 'localhost' })
  t.ok(app.addresses().length > 1)
  for (const { address, port, family } of app.addresses()) {
    const second = await new Link(t, { origin: `http://${family === 'IPv6' ? `[${address}]` : address}:${port}` }).open()
    await second.send('echoed')
    t.equal(await second.next(), 'echoed')
  }
})

t.test('connectionTimeout does not end a stream, and terminate() sends what came before it', async (t) => {
  const server = await startFallback(t, {}, undefined, { connectionTimeout: 60_000 })
  const accepted = once(server.app.server, 'connection')
  const open = await new Link(t, server).open()
  t.equal((await accepted)[0].timeout, 0)
  lastSocket(server).send('last')
  lastSocket(server).terminate()
  t.strictSame([await open.next(), await open.next()], ['last', undefined])
})
