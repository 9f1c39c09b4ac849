import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Cluster, Redis } from 'ioredis'
import { reservePort } from './ports.js'
import { findProgram } from './programs.js'

export const redisServer = findProgram('redis-server', 'redis-server')

const host = '127.0.0.1'

/** Polls for a state that no event announces, and gives the first truthy result. */
export async function until (check, timeout = 30_000) {
  const deadline = performance.now() + timeout
  while (performance.now() < deadline) {
    const result = await check()
    if (result) return result
    await sleep(20)
  }
  throw new Error(`still not true after ${timeout} ms: ${check}`)
}

/** Kills `child`, which this process started, and waits for its end. */
export async function kill (child, signal = 'SIGKILL') {
  if (child.exitCode !== null || child.signalCode !== null) return
  child.kill(signal)
  await once(child, 'exit')
}

/** Makes an ioredis client end with the test, and keeps it quiet while its server is down. */
export function ownClient (t, client) {
  client.on('error', () => {})
  t.teardown(() => client.disconnect())
  return client
}

/**
 * A redis-server on a free loopback port that ends with the test; `t` needs only `teardown`.
 * With `durable`, every write survives `kill()`. Without, only what `SAVE` wrote does.
 * With `sentinel`, the text of a configuration file, it is a Sentinel.
 */
export async function startRedis (t, { durable = false, args = [], sentinel } = {}) {
  const dir = mkdtempSync(join(tmpdir(), 'ws-auth-redis-'))
  const port = await reservePort()
  const persistence = durable ? ['--appendonly', 'yes', '--appendfsync', 'always'] : []
  const config = join(dir, 'sentinel.conf')
  if (sentinel) writeFileSync(config, sentinel)
  const role = sentinel ? [config, '--sentinel'] : ['--save', '', ...persistence]
  let child
  const killAtExit = () => child.kill('SIGKILL')

  const server = {
    host,
    port,
    url: `redis://${host}:${port}`,
    client: (options) => ownClient(
      t,
      new Redis({ host, port, retryStrategy: () => 20, maxRetriesPerRequest: null, disconnectTimeout: 0, ...options })
    ),
    kill: () => kill(child),
    /** Stops the process where it is. Its connections stay open. */
    freeze: () => child.kill('SIGSTOP'),
    async start ({ empty = false } = {}) {
      if (empty) for (const file of readdirSync(dir)) rmSync(join(dir, file), { recursive: true })
      child = spawn(redisServer.path, [...role, '--bind', host, '--port', port, '--dir', dir, ...args], {
        stdio: ['ignore', 'pipe', 'inherit']
      })
      await new Promise((resolve, reject) => {
        let output = ''
        child.stdout.on('data', (chunk) => {
          output += chunk
          if (output.includes(sentinel ? '+monitor' : 'Ready to accept connections')) resolve()
        })
        child.on('error', reject).on('exit', () => reject(new Error(`redis-server ended:\n${output}`)))
      })
    }
  }

  process.setMaxListeners(process.getMaxListeners() + 1).on('exit', killAtExit)
  t.teardown(async () => {
    process.off('exit', killAtExit)
    await server.kill()
    rmSync(dir, { recursive: true, force: true })
  })
  await server.start()
  return server
}

/** Three masters that share the slots. With `withReplica`, the first has a replica, which takes over if it dies. */
export async function startRedisCluster (t, { withReplica = false } = {}) {
  const members = []
  const failover = ['--cluster-node-timeout', 2000, '--repl-diskless-sync-delay', 0, '--repl-ping-replica-period', 1]
  for (const slots of [[0, 5460], [5461, 10922], [10923, 16383], ...withReplica ? [undefined] : []]) {
    const busPort = await reservePort()
    const args = ['--cluster-enabled', 'yes', '--cluster-port', busPort, '--cluster-announce-ip', host]
    const server = await startRedis(t, { args: withReplica ? [...args, ...failover] : args })
    const admin = server.client()
    if (slots) await admin.cluster('ADDSLOTSRANGE', ...slots)
    for (const member of members) await admin.cluster('MEET', host, member.server.port, member.busPort)
    members.push({ server, admin, busPort })
  }
  for (const { admin } of members) await until(async () => (await admin.cluster('INFO')).includes('cluster_state:ok'))
  if (withReplica) {
    const [master, , , replica] = members
    await replica.admin.cluster('REPLICATE', await master.admin.cluster('MYID'))
    for (const { admin } of members) {
      await until(async () => (await admin.cluster('SLOTS')).flat(2).includes(replica.server.port))
    }
  }
  const servers = members.map(({ server }) => server)
  return {
    servers,
    client: ({ seeds = servers, ...options } = {}) =>
      ownClient(t, new Cluster(seeds.map(({ host, port }) => ({ host, port })), options))
  }
}
