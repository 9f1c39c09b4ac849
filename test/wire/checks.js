// Every check of a connection's life, seen from outside a server that runs on another runtime or another ws.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { setTimeout as sleep } from 'node:timers/promises'
import { connect as connectClient } from 'fastify-ws-auth/client'
import WebSocket from 'ws'
import { nowInSeconds, sign } from '../helpers/app.js'
import { open, upgrade } from '../helpers/peer.js'
import { buildClient } from '../hub/helpers.js'
import { slowLink } from './slow-link.js'

/** `runtime` is `{ path, flags?, env? }`. */
export async function startServer (t, { path, flags = [], env }, options = {}) {
  const program = [...flags, join(import.meta.dirname, 'checked-server.js'), JSON.stringify(options)]
  const child = spawn(path, program, {
    env: { ...process.env, DO_NOT_TRACK: '1', ...env },
    stdio: ['pipe', 'pipe', 'inherit']
  })
  const exited = once(child, 'exit')
  t.teardown(() => child.kill('SIGKILL') && exited)
  const codes = []
  const port = await new Promise((resolve, reject) => {
    createInterface(child.stdout).on('line', (line) => {
      const { port, code } = JSON.parse(line)
      if (port === undefined) codes.push(code)
      else resolve(port)
    })
    exited.then(([status]) => reject(new Error(`the server ended with ${status}`)))
  })
  const url = `ws://127.0.0.1:${port}`
  const connect = (path, claims = { sub: 'alice' }, options) => open(url + path, { token: sign(claims), ...options })
  return { child, exited, codes, port, url, connect }
}

async function checkFirstMessage (t, { connect, url }) {
  async function say (...messages) {
    const peer = await open(`${url}/late`)
    for (const message of messages) peer.send(message)
    return peer
  }
  const messages = [sign({ sub: 'late' }), Buffer.from([1]), 'x'.repeat(900_000), 'last']
  const admitted = await say(...messages)
  t.strictSame(await admitted.take(4), messages, 'the token in the first message')
  ;(await connect('/revoke')).send('late')
  t.strictSame(await admitted.closed, { code: 4001, reason: 'token revoked' })

  for (const [first, code] of [['junk', 4001], ['x'.repeat(20_000), 1009], [sign({ sub: 'banned' }), 1013]]) {
    const refused = await say(first, 'more')
    t.strictSame([(await refused.closed).code, await refused.drain()], [code, []])
  }
  const silent = [await say(), await say(), await say()]
  t.strictSame(
    await Promise.all(silent.map(async ({ closed }) => (await closed).code)),
    [1013, 4001, 4001],
    'silent sockets'
  )
}

/** Sends only a frame's start. Bun hangs up on one that is too large, and a client that still writes may miss why. */
function announce ({ socket }, size) {
  const frame = WebSocket.Sender.frame(Buffer.alloc(size), { fin: true, opcode: 2, mask: true })
  socket._socket.write(Buffer.concat(frame).subarray(0, 100))
}

/** The checks that the wire itself makes. They wait for no clock. */
export async function checkWire (t, { connect }) {
  for (const perMessageDeflate of [false, true]) {
    const mixed = await connect('/mixed', undefined, { perMessageDeflate })
    t.strictSame(
      await mixed.take(5),
      [Buffer.from([1]), 'hello', 'x'.repeat(5000), Buffer.from('blob'), '{"last":true}'],
      'order'
    )
    t.strictSame(await mixed.closed, { code: 4000, reason: 'done' })

    for (const [path, largest] of [['/small', 2000], ['/echo', 1024 * 1024], ['/large', 3_000_000]]) {
      const peer = await connect(path, undefined, { perMessageDeflate })
      peer.send(Buffer.alloc(largest))
      t.equal((await peer.next()).length, largest)
      if (perMessageDeflate) peer.send(Buffer.alloc(largest + 1))
      else announce(peer, largest + 1)
      t.equal((await peer.closed).code, 1009, `maxPayload of ${path}`)
    }
  }

  for (const how of ['send', 'ping']) {
    const talker = await connect('/small')
    for (let n = 0; n < 100; n++) talker.socket[how]('x')
    t.strictSame(await talker.closed, { code: 4429, reason: 'maxMessagesPerSecond' })
  }

  const witness = await connect('/echo', { sub: 'witness' })
  const stalled = await connect('/flood', undefined, { perMessageDeflate: false })
  stalled.socket.pause()
  await witness.next()
  stalled.socket.resume()
  t.strictSame(await stalled.closed, { code: 1013, reason: 'maxBufferedBytes' })

  const dismissed = await connect('/heard')
  for (const text of ['first', 'after the close']) dismissed.send(text)
  t.equal(await witness.next(), '["first"]')
  witness.socket.close()
}

export async function checkEverything (t, runtime) {
  const server = await startServer(t, runtime)
  const { url, port, connect } = server

  await t.test('it warns once that it uses the public API', async (t) =>
    t.strictSame(server.codes, ['FST_WS_AUTH_SLOW_PATH'])
  )

  await t.test('order and limits hold', (t) => checkWire(t, server))

  await t.test('the token may come in the first message', (t) => checkFirstMessage(t, server))

  await t.test('callers are refused', async (t) => {
    t.equal((await upgrade(`${url}/echo`)).status, 401)
    t.equal((await upgrade(`${url}/admin`, { token: sign({ sub: 'alice' }) })).status, 403)
    t.equal((await (await open(`${url}/echo`, { protocols: ['ws-auth.v1'] })).closed).code, 4401)
  })

  await t.test('a group send reaches its group alone', async (t) => {
    const [teller, listener] = [await connect('/tell'), await connect('/echo', { sub: 'bob', role: 'listener' })]
    teller.send('news')
    t.strictSame([String(await listener.next()), await teller.drain()], ['news', []])
  })

  await t.test('expiry and revocation close', async (t) => {
    const [expiring, revoked] = [
      await connect('/echo', { sub: 'bob', exp: nowInSeconds() + 3 }),
      await connect('/revoke', { sub: 'carol' })
    ]
    revoked.send('carol')
    t.strictSame(await revoked.closed, { code: 4401, reason: 'token revoked' })
    t.strictSame(await expiring.closed, { code: 4401, reason: 'token expired' })
  })

  await t.test('a listener that throws closes its own connection', async (t) => {
    const peer = await connect('/deaf')
    peer.send('x')
    t.equal((await peer.closed).code, 1011)
  })

  await t.test('the client refreshes, and a hub answers', async (t) => {
    const client = connectClient(`${url}/echo`, { token: () => sign({ sub: 'dave' }) })
    t.teardown(() => client.abort())
    await new Promise((resolve) => client.on('open', resolve))
    await client.refresh()
    client.send('still here')
    t.equal(await client.next(), 'still here')

    const hubClient = buildClient(t, `http://127.0.0.1:${port}/hub`, { sub: 'erin' })
    await hubClient.start()
    t.equal(await hubClient.invoke('whoAmI'), 'erin')
  })

  await t.test('a send just before terminate() arrives', async (t) => {
    const peer = await connect('/last-words')
    peer.send('terminate')
    t.equal(await peer.next(), 'bye')
  })

  await t.test('a peer that ignores a close is destroyed', async (t) => {
    const [witness, mute] = [await connect('/echo', { sub: 'witness' }), await connect('/heard')]
    t.teardown(() => mute.socket.terminate())
    mute.socket.pause()
    mute.send('last')
    t.equal(await witness.next(), '["last"]')
  })

  await t.test('a slow reader gets all that came before a close', async (t) => {
    const peer = await open(`${await slowLink(t, port, () => sleep(100))}/slow-close`, {
      token: sign({ sub: 'alice' }),
      perMessageDeflate: false
    })
    peer.socket.on('message', () => peer.send('got it'))
    t.strictSame([(await peer.closed).code, (await peer.drain()).length], [1000, 30])
  })

  await t.test('a peer that answers no ping is dropped', async (t) => {
    const { connect } = await startServer(t, runtime, { heartbeat: { interval: 100, timeout: 100 } })
    t.equal((await (await connect('/echo', undefined, { autoPong: false })).closed).code, 1006)
  })

  await t.test('a shutdown closes with 1001, and the process ends', async (t) => {
    const peer = await connect('/echo')
    server.child.stdin.end()
    t.equal((await peer.closed).code, 1001)
    t.strictSame(await server.exited, [0, null])
  })
}
