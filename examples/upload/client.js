import { once } from 'node:events'
import { promisify } from 'node:util'
import WebSocket from 'ws'

/** Sends `chunks`, which add up to `size` bytes, and gives the server's `{ state, sha256 }`. */
export async function upload (origin, token, size, chunks) {
  async function ask (path, init) {
    const response = await fetch(origin + path, {
      ...init,
      headers: { authorization: `Bearer ${token}`, ...init?.headers }
    })
    if (!response.ok) throw new Error(`${path} answered ${response.status}: ${await response.text()}`)
    return response.json()
  }

  const { id, ticket } = await ask('/uploads', {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify({ size })
  })
  // Not the reconnecting client: a ticket opens one connection, and half a file must not go on over another.
  const socket = new WebSocket(`${origin.replace(/^http/, 'ws')}/uploads/${id}/data?ws_ticket=${ticket}`)
  await once(socket, 'open')
  const send = promisify(socket.send.bind(socket))
  try {
    // Waiting for each write is the sender's half of the backpressure. In a browser, watch `bufferedAmount`.
    for await (const chunk of chunks) await send(chunk)
  } finally {
    socket.close(1000)
  }
  return { id, ...await ask(`/uploads/${id}`) }
}
