// npm run example:cluster: a redis-server of its own, and two nodes of the demo, each in a process.
import { fork, spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { portFromEnv } from './listen.js'

const host = '127.0.0.1'
const children = []
let stopping

/** Ends the children in reverse, so that Redis is still there while the nodes close. */
function stop (problem) {
  stopping ??= (async () => {
    if (problem) console.error(problem)
    for (const { child, ended } of children.toReversed()) {
      child.kill()
      const patience = setTimeout(() => child.kill('SIGKILL'), 5_000)
      await ended
      clearTimeout(patience)
    }
    process.exit(problem ? 1 : 0)
  })()
  return stopping
}

function own (child) {
  const ended = new Promise((resolve) => child.on('close', resolve))
  children.push({ child, ended })
  return ended
}

async function freePorts (count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, host))
  await Promise.all(servers.map((server) => once(server, 'listening')))
  const ports = servers.map((server) => server.address().port)
  await Promise.all(servers.map((server) => once(server.close(), 'close')))
  return ports
}

function startRedis ({ port, password }) {
  // The settings go through stdin, which keeps the password out of the process list.
  const redis = spawn('redis-server', ['-'], { stdio: ['pipe', 'pipe', 'inherit'] })
  redis.stdin
    .on('error', () => {})
    .end(`bind ${host}\nport ${port}\nrequirepass ${password}\nsave ""\ndbfilename ws-auth-demo-unused.rdb\n`)
  redis.on('error', (error) => stop(error.code === 'ENOENT'
    ? 'This example needs redis-server on the PATH. ' +
      'Debian or Ubuntu: apt-get install redis-server. macOS: brew install redis.'
    : `redis-server did not start: ${error.message}`))
  let log = ''
  own(redis).then((code) => stop(code === 0 ? undefined : `redis-server ended:\n${log}`))
  return new Promise((resolve) => redis.stdout.on('data', (chunk) => {
    log += chunk
    if (log.includes('Ready to accept connections')) resolve(redis)
  }))
}

async function startNode ({ name, port }, settings) {
  const node = fork(new URL('./demo/cluster-node.js', import.meta.url), {
    env: { ...process.env, DEMO_NODE: JSON.stringify({ ...settings, port }) }
  })
  let listening = false
  // A visitor may kill a running node, to watch the other carry on.
  own(node).then(() => listening || stop(`Node ${name} did not start.`))
  await once(node, 'message')
  listening = true
  return `Node ${name}  http://${host}:${port}  (process ${node.pid})`
}

for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stop())
process.on('exit', () => children.forEach(({ child }) => child.kill('SIGKILL')))

const firstPort = portFromEnv()
const [redisPort, ...spare] = await freePorts(3)
const nodes = ['A', 'B'].map((name, index) => ({ name, port: firstPort === 0 ? spare[index] : firstPort + index }))
const redisOptions = { host, port: redisPort, password: randomBytes(32).toString('hex') }
const secret = randomBytes(32).toString('hex')

const redis = await startRedis(redisOptions)
const lines = await Promise.all(nodes.map((node) => startNode(node, { secret, redisOptions, nodes })))
console.log(`${lines.join('\n')}
Redis   port ${redisPort}  (process ${redis.pid})

Open either node. Its page connects to both: send a message or revoke a user, and watch it cross.
Ctrl+C stops all three.`)
