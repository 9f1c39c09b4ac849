import { fork } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { buildRelease, RELEASED_COMMITS } from '../../scripts/released.js'
import { secret, sign } from './app.js'
import { open, upgrade } from './peer.js'
import { kill } from './redis.js'

async function prepare (version, commit) {
  const root = await buildRelease(commit)
  const loader = root && pathToFileURL(join(root, 'load.js')).href
  return {
    version,
    /** Pass it to the test. */
    skip: !root && `needs commit ${commit.slice(0, 7)} in git's history (in a shallow clone: git fetch --unshallow)`,
    /** The built package. In a file within it, `fastify-ws-auth` means the release. */
    root,
    /** For a process of your own: the URL of a module whose `load(subpath)` imports from the release. */
    loader,
    /** A module of the release, such as `'/client'`. The plugin itself runs in `startReleasedNode` alone. */
    async load (subpath) {
      // Importing the plugin makes it watch every new app, so it would do the work of the code under test.
      if (!subpath) throw new Error('the released plugin needs a process of its own: use startReleasedNode')
      return (await import(loader)).load(subpath)
    }
  }
}

/** By version, oldest first. */
export const releases = {}
for (const [version, commit] of Object.entries(RELEASED_COMMITS)) releases[version] = await prepare(version, commit)

/** The oldest release, which knows none of the later features. */
export const released = releases['0.1']

/**
 * The plugin of `release`, one of `releases`, in a process of its own, with an echo route at `/ws`.
 *
 * `options` are the plugin's, as plain data.
 * With `redis`, a server or a proxy, it has the Redis broker with `brokerOptions`.
 * `setUp(app, load)` adds routes; `load('/hub')` imports from the release. It travels as text, as the function
 * given to `run` does, so neither can use the variables around it.
 */
export async function startReleasedNode (
  t,
  { release = released, redis, brokerOptions, options, setUp = () => {} } = {}
) {
  const { loader } = release
  const child = fork(new URL('./released-main.js', import.meta.url), { execArgv: [], serialization: 'advanced' })
  t.teardown(() => kill(child))
  const died = once(child, 'exit').then(([code, signal]) => {
    throw new Error(`the released node ended with ${code ?? signal}`)
  })
  const waiting = new Map()
  let lastId = 0
  child.on('message', (answer) => waiting.get(answer.id)(answer))

  async function ask (request) {
    const answered = new Promise((resolve) => waiting.set(++lastId, resolve))
    child.send({ id: lastId, ...request })
    const { value, error } = await Promise.race([answered, died])
    if (error !== undefined) throw Object.assign(new Error(error.message), error)
    return value
  }

  const broker = redis && { port: redis.port, options: { prefix: 'app', recoveryWindow: 0, ...brokerOptions } }
  const port = await ask({ start: { loader, broker, options: { jwt: { secret }, ...options }, setUp: String(setUp) } })
  const url = `ws://127.0.0.1:${port}`
  return {
    port,
    url,
    origin: `http://127.0.0.1:${port}`,
    upgrade: (path, options) => upgrade(url + path, options),
    connect: (claims, path = '/ws', options) => open(url + path, { token: sign(claims), ...options }),
    /** Resolves to what `action(app, ...args)` gives in that process. */
    run: (action, ...args) => ask({ action: String(action), args }),
    kill: (signal) => kill(child, signal)
  }
}
