import { once } from 'node:events'
import { connect, createServer } from 'node:net'

const STEP = 10_000

/**
 * A relay to `port` that passes the server's bytes on 10 kB at a time, and awaits `pause()` after each. Gives its URL.
 */
export async function slowLink (t, port, pause) {
  const relay = createServer({ noDelay: true }, async (client) => {
    const server = connect({ port, host: '127.0.0.1', noDelay: true })
    // As on a real link, a reset discards what was still on its way.
    server.on('error', () => client.destroy())
    client.on('error', () => {}).on('close', () => server.destroy()).on('data', (data) => server.write(data))
    t.teardown(() => { client.destroy() })
    try {
      for await (const chunk of server) {
        for (let start = 0; start < chunk.length && client.writable; start += STEP) {
          client.write(chunk.subarray(start, start + STEP))
          await pause()
        }
      }
    } catch {}
    client.end()
  }).listen(0, '127.0.0.1')
  await once(relay, 'listening')
  t.teardown(() => { relay.close() })
  return `ws://127.0.0.1:${relay.address().port}`
}
