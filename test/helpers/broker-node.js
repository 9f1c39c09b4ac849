import { fork } from 'node:child_process'
import { once } from 'node:events'
import { sign } from './app.js'
import { open, upgrade } from './peer.js'
import { kill } from './redis.js'

/**
 * The plugin with a broker in a process of its own.
 * `store` is a server or a proxy; the options are the broker's.
 */
export async function startNode (t, store, options) {
  const settings = { url: store.url, options: { prefix: 'app', recoveryWindow: 0, ...options } }
  const child = fork(new URL('./broker-node-main.js', import.meta.url), [JSON.stringify(settings)], { execArgv: [] })
  const exited = once(child, 'exit')
  t.teardown(() => kill(child))
  const died = exited.then(([code, signal]) => { throw new Error(`the node ended with ${code ?? signal}`) })
  const [port] = await Promise.race([once(child, 'message'), died])
  const url = `ws://127.0.0.1:${port}/ws`

  return {
    /** Resolves to `[code, signal]`. */
    exited,
    kill: (signal) => kill(child, signal),
    connect: (user) => open(url, { token: sign({ sub: user }) }),
    /** The status that a handshake with `token` gets. */
    async statusOf (token) {
      const { status, peer } = await upgrade(url, { token })
      peer?.socket.terminate()
      return status
    },
    /** Runs one of the actions in broker-node-main.js. */
    async call (action, ...args) {
      const response = await fetch(`http://127.0.0.1:${port}/${action}`, {
        method: 'POST',
        headers: { 'content-type': 'application/json' },
        body: JSON.stringify(args)
      })
      const body = await response.json()
      if (!response.ok) throw Object.assign(new Error(body.message), { code: body.code })
      return body.result
    }
  }
}
