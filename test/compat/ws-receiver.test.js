// A failure here means that ws has changed something that lib/compat/ws.ts leans on.
import { once } from 'node:events'
import t from 'tap'
import { startApp } from '../helpers/app.js'

t.test('a closed socket keeps nothing of an unfinished message', async (t) => {
  const peer = await (await startApp(t)).connect({ sub: 'alice' })
  const { socket } = peer.connection
  const piecesKept = () => [socket._receiver._fragments.length, socket._receiver._buffers.length]
  peer.socket.send('a whole fragment', { fin: false })
  // The header of the next fragment, its mask, and one of its 100 bytes.
  peer.socket._socket.write(Uint8Array.of(0x00, 0x80 | 100, 0, 0, 0, 0, 1))
  while (piecesKept().includes(0)) await once(socket._socket, 'data')
  peer.socket.terminate()
  await once(socket, 'close')
  t.strictSame(piecesKept(), [0, 0])
})
