import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createInterface } from 'node:readline'
import { secret } from '../../test/helpers/app.js'
import { reservePort } from '../../test/helpers/ports.js'
import { kill } from '../../test/helpers/redis.js'

const page = readFileSync(new URL('../../docs/production.md', import.meta.url), 'utf8')
const [, documented] = /```js\n(\/\/ server\.js\n[^]+?)```/.exec(page)

/** Runs the manual's server.js as it is printed. Each line that it prints goes into `journal`. */
export async function startNode (t, { name, redis, database, journal }) {
  const port = await reservePort()
  // A user of its own tells this node's commands from the other's.
  await redis.client().acl('SETUSER', name, 'on', '>password', '~*', '+@all')
  const env = {
    PORT: port,
    REDIS_URL: `redis://${name}:password@${redis.host}:${redis.port}`,
    JWT_SECRET: secret,
    DATABASE_PORT: database.port
  }
  let child

  async function start () {
    const options = { cwd: new URL('.', import.meta.url), env, stdio: ['pipe', 'pipe', 'inherit'] }
    child = spawn(process.execPath, ['--input-type=module', '--eval', documented], options)
    await new Promise((resolve, reject) => {
      createInterface(child.stdout).on('line', (line) => line === 'listening' ? resolve() : journal.add(line))
      child.on('exit', (code) => reject(new Error(`${name} ended with ${code} before it listened`)))
    })
  }

  /** Gives whether the process ended well, and by itself within the grace period of Kubernetes. */
  async function terminate () {
    const timer = setTimeout(() => child.kill('SIGKILL'), 30_000)
    child.kill('SIGTERM')
    const [code] = await once(child, 'close')
    clearTimeout(timer)
    return code === 0
  }

  t.teardown(() => kill(child))
  await start()
  return { name, port, start, terminate, kill: () => kill(child) }
}
