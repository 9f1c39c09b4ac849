import { once } from 'node:events'
import { createServer, request as forward } from 'node:http'
import { pipeline } from 'node:stream'
import { buffer } from 'node:stream/consumers'

export const refuse = (request, socket) => socket.end('HTTP/1.1 403 Forbidden\r\ncontent-length: 0\r\n\r\n')

/**
 * A proxy that carries no WebSocket, and gives its port. `portFor(request, response)` picks each request's node.
 * Without `onUpgrade`, it passes an upgrade on as a plain GET. If it `buffers`, it holds each response until its end.
 */
export async function startHttpProxy (stage, { portFor, onUpgrade, buffers }) {
  const sockets = new Set()
  const server = createServer((request, response) => {
    const { method, url: path, headers: { connection, upgrade, ...headers } } = request
    const cut = () => response.destroy()
    const outer = forward({ host: '127.0.0.1', port: portFor(request, response), method, path, headers }, (answer) => {
      response.writeHead(answer.statusCode, answer.headers)
      if (buffers) buffer(answer).then((body) => response.end(body), cut)
      else pipeline(answer, response, () => {})
    })
    request.pipe(outer.on('error', cut))
    response.on('close', () => response.writableFinished || outer.destroy())
  })
  if (onUpgrade) server.on('upgrade', onUpgrade)
  server.on('connection', (socket) => sockets.add(socket.on('error', () => {})))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  stage.teardown(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  return server.address().port
}
