import { createHash, randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { Writable } from 'node:stream'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { upload } from '../../examples/upload/client.js'
import { uploadRoutes } from '../../examples/upload/server.js'
import { sign, startApp } from '../helpers/app.js'
import { call, spawnExample } from './run-example.js'

t.setTimeout(120_000)

const MB = 1_000_000
const token = sign({ sub: 'alice' })

/** A server whose disk is `write`. */
async function startServer (t, write = (chunk, encoding, done) => done()) {
  const removed = []
  const storage = { create: () => new Writable({ write }), remove: async (id) => removed.push(id) }
  const server = await startApp(t, {}, (app) => app.register(uploadRoutes, { storage }))
  const { id, ticket } = await (await call(`${server.origin}/uploads`, { token, body: { size: 4 } })).json()
  const outcome = async () => (await call(`${server.origin}/uploads/${id}`, { token })).json()
  return { ...server, removed, id, path: `/uploads/${id}/data`, ticket, outcome }
}

t.test('100 MB reach the disk with the same checksum, though the sender closes at once', async (t) => {
  const { code, stdout } = await spawnExample(t, 'upload/run.js').ended
  t.equal(code, 0)
  t.match(stdout, /on disk +100000000 bytes\nsent +sha256 (\w{64})\nstored +sha256 \1\n/)
})

t.test('it uploads a file that is named', async (t) => {
  const path = fileURLToPath(import.meta.url)
  const { stdout } = await spawnExample(t, 'upload/run.js', { args: [path] }).ended
  t.matchStrict(stdout, `stored    sha256 ${createHash('sha256').update(readFileSync(path)).digest('hex')}`)
})

t.test('a slow disk holds the sender back, so the bytes in memory stay bounded', async (t) => {
  const chunk = randomBytes(MB / 2)
  const [sent, stored] = [createHash('sha256'), createHash('sha256')]
  let written = 0
  let mostInServer = 0
  let mostInFlight = 0
  let transport

  const { app, origin } = await startServer(t, (data, encoding, done) => {
    mostInServer = Math.max(mostInServer, transport.bytesRead - written)
    written += data.length
    stored.update(data)
    setTimeout(done, 20 * data.length / MB)
  })
  app.server.on('upgrade', (request, socket) => { transport = socket })
  function * chunks () {
    for (let taken = 0; taken < 100 * MB; taken += chunk.length) {
      mostInFlight = Math.max(mostInFlight, taken - written)
      sent.update(chunk)
      yield chunk
    }
  }

  const { sha256 } = await upload(origin, token, 100 * MB, chunks())
  t.equal(sha256, sent.digest('hex'))
  t.equal(sha256, stored.digest('hex'))
  t.ok(mostInServer < 4 * MB, `the server held at most ${mostInServer} bytes`)
  // This one includes the kernel's buffers, which Linux may grow to 32 MiB and 4 MiB.
  t.ok(mostInFlight < 45 * MB, `the sender was at most ${mostInFlight} bytes ahead of the disk`)
})

for (const [name, data] of [['is cut short', 'abc'], ['runs past its size', 'abcde']]) {
  t.test(`an upload that ${name} fails, and is removed`, async (t) => {
    const server = await startServer(t)
    const sender = await server.open(`${server.path}?ws_ticket=${server.ticket}`)
    sender.send(data)
    sender.socket.close()
    t.strictSame(await server.outcome(), { state: 'failed' })
    t.strictSame(server.removed, [server.id])
  })
}

t.test('an upload belongs to its owner, and is written once', async (t) => {
  const server = await startServer(t)
  t.equal((await server.upgrade(server.path, { token: sign({ sub: 'bob' }) })).status, 403)
  const sender = await server.open(`${server.path}?ws_ticket=${server.ticket}`)
  t.equal((await server.upgrade(`${server.path}?ws_ticket=${server.ticket}`)).status, 401)
  t.equal((await (await server.open(server.path, { token })).closed).code, 4409)
  sender.send('abcd')
  sender.socket.close()
  t.hasStrict(await server.outcome(), { state: 'stored' })
})
