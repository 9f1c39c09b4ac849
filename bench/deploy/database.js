import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { text } from 'node:stream/consumers'
import { reservePort } from '../../test/helpers/ports.js'

const host = '127.0.0.1'

/** A TCP service that says whether a user is one of `members`. While it is stopped, a query gets ECONNREFUSED. */
export async function startDatabase (t, members) {
  const server = createServer((socket) => {
    socket.on('error', () => {}).once('data', (user) => socket.end(members.includes(String(user)) ? 'yes' : 'no'))
  })
  const port = await reservePort()
  const start = () => once(server.listen(port, host), 'listening')
  const stop = () => new Promise((resolve) => server.close(resolve))
  await start()
  t.teardown(stop)
  return { port, start, stop }
}

export async function isMember (port, user) {
  const socket = connect(port, host)
  socket.write(user)
  return await text(socket) === 'yes'
}
