// Sockets that open with no token and then neither speak nor close, and callers who come while they are there.
import { once } from 'node:events'
import { connect } from 'node:net'
import WebSocket from 'ws'
import { upgradeText } from '../../test/helpers/handshake.js'
import { now } from '../harness/clock.js'
import { serve } from '../harness/serve.js'

const AT_ONCE = 50

const sockets = []

async function openSilent (port) {
  const socket = connect({ port, host: '127.0.0.1', allowHalfOpen: true }).on('error', () => {})
  sockets.push(socket)
  socket.write(upgradeText('/'))
  const [answer] = await once(socket, 'data')
  if (!String(answer).startsWith('HTTP/1.1 101')) throw new Error(`a silent socket got ${answer}`)
}

/** Milliseconds until the handler's message. A refusal fails the run. */
async function timeToAdmit (port, headers, firstMessage) {
  const start = now()
  const socket = new WebSocket(`ws://127.0.0.1:${port}`, { headers })
  if (firstMessage) socket.on('open', () => socket.send(firstMessage))
  await new Promise((resolve, reject) => socket.on('message', resolve).on('error', reject).on('close', (code) =>
    reject(new Error(`a caller was closed with ${code}`))
  ))
  socket.terminate()
  return now() - start
}

serve({
  /** A caller of each kind comes with every hundredth socket. Gives the longest wait of each kind. */
  async flood (port, count, token) {
    const longest = { upgrade: 0, message: 0 }
    const note = (kind) => (time) => { longest[kind] = Math.max(longest[kind], time) }
    let opened = 0
    await Promise.all(Array.from({ length: AT_ONCE }, async () => {
      while (opened < count) {
        const isCallersTurn = ++opened % 100 === 0
        await openSilent(port)
        if (!isCallersTurn) continue
        await timeToAdmit(port, { authorization: `Bearer ${token}` }).then(note('upgrade'))
        await timeToAdmit(port, {}, JSON.stringify({ type: 'connection_init', payload: { token } }))
          .then(note('message'))
      }
    }))
    return longest
  },

  disconnect () {
    for (const socket of sockets.splice(0)) socket.destroy()
  },

  settled () {}
})
