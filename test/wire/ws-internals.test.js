// A failure here means that Node has changed something that lib/compat/ws.ts leans on.
import t from 'tap'
import * as internals from '../../dist/lib/compat/ws.js'
import { startApp } from '../helpers/app.js'

async function openPlain (t) {
  const { app, open } = await startApp(t, {}, (app) => app.get('/plain', { websocket: true, policy: false }, () => {}))
  const peer = await open('/plain')
  const [socket] = app.websocketServer.clients
  t.teardown(() => socket.terminate())
  return { peer, socket }
}

t.test('a socket\'s handle shows what the kernel has not taken', async (t) => {
  const { peer, socket } = await openPlain(t)
  peer.socket.pause()
  socket.send(Buffer.alloc(30_000_000))
  t.ok(internals.unwrittenBytes(socket._socket) > socket._socket.writableLength)
  peer.socket.terminate()
})

t.test('a plain socket\'s descriptor takes bytes without blocking, and none while the stream holds some', async (t) => {
  const { peer, socket } = await openPlain(t)
  const transport = socket._socket
  t.equal(internals.writeAtOnce(transport, Buffer.from('\x81\x02hi', 'latin1')), 4)
  t.equal(await peer.next(), 'hi')

  transport.cork()
  socket.send('first')
  t.equal(internals.writeAtOnce(transport, Buffer.from('second')), 0)
  transport.uncork()

  const large = Buffer.alloc(30_000_000)
  const taken = internals.writeAtOnce(transport, large)
  t.ok(taken > 0 && taken < large.length)
  while (internals.writeAtOnce(transport, large) > 0);
  transport.destroy()
  t.equal(internals.writeAtOnce(transport, large), 0)
})
