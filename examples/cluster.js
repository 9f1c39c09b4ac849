// npm run example:cluster: a Redis of its own, and two nodes of the demo, each in a process.
// npm run example:cluster postgres: the same on Postgres.
import { fork, spawn } from 'node:child_process'
import { randomBytes, randomInt } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { spawnPostgres } from './demo/postgres.js'
import { portFromEnv } from './listen.js'

const host = '127.0.0.1'
const children = []
let stopping

/** Ends the children in reverse, so that the store is still there while the nodes close. */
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

/** The system may give a port from 32768 up to any program, before a child has started to listen on it. */
function listenOnLowPort () {
  const server = createServer().listen(randomInt(11_000, 20_000), host)
  return once(server, 'listening')
    .then(() => server, (error) => error.code === 'EADDRINUSE' ? listenOnLowPort() : stop(error.message))
}

async function freePorts (count) {
  const servers = await Promise.all(Array.from({ length: count }, listenOnLowPort))
  const ports = servers.map((server) => server.address().port)
  await Promise.all(servers.map((server) => once(server.close(), 'close')))
  return ports
}

function spawnRedis ({ port, password }) {
  // The settings go through stdin, which keeps the password out of the process list.
  const redis = spawn('redis-server', ['-'])
  redis.stdin
    .on('error', () => {})
    .end(`bind ${host}\nport ${port}\nrequirepass ${password}\nsave ""\ndbfilename ws-auth-demo-unused.rdb\n`)
  return redis
}

const STORES = {
  redis: { name: 'Redis', start: spawnRedis, needs: 'redis-server', debian: 'redis-server', brew: 'redis' },
  postgres: { name: 'Postgres', start: spawnPostgres, needs: 'initdb', debian: 'postgresql', brew: 'postgresql' }
}

function startStore ({ name, start, needs, debian, brew }, address) {
  const fail = (error) => stop(error.code === 'ENOENT'
    ? `This example needs ${needs} on the PATH. ` +
      `Debian or Ubuntu: apt-get install ${debian}. macOS: brew install ${brew}.`
    : `${name} did not start: ${error.message}`)
  return new Promise((resolve) => {
    const server = start(address).on('error', fail)
    let log = ''
    own(server).then((code) => stop(code === 0 ? undefined : `${name} ended:\n${log}`))
    for (const output of [server.stdout, server.stderr]) {
      output.on('data', (chunk) => /ready to accept connections/i.test(log += chunk) && resolve(server))
    }
  }).catch(fail)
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

const [kind = 'redis'] = process.argv.slice(2)
if (!Object.hasOwn(STORES, kind)) await stop('Name a store: redis or postgres.')

const firstPort = portFromEnv()
const [storePort, ...spare] = await freePorts(3)
const nodes = ['A', 'B'].map((name, index) => ({ name, port: firstPort === 0 ? spare[index] : firstPort + index }))
const address = { host, port: storePort, password: randomBytes(32).toString('hex') }
const secret = randomBytes(32).toString('hex')

const store = await startStore(STORES[kind], address)
const lines = await Promise.all(nodes.map((node) => startNode(node, { secret, kind, address, nodes })))
console.log(`${lines.join('\n')}
${STORES[kind].name}  port ${storePort}  (process ${store.pid})

Open either node. Its page connects to both: send a message or revoke a user, and watch it cross.
Ctrl+C stops all three.`)
