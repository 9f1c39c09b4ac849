// How much one Redis stream carries. Every node writes as fast as Redis confirms, and reads all that the others write.
// Usage: npm run build && node bench/stream-ceiling.js [seconds per row]
import { fork } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { cpus } from 'node:os'
import { redisBroker } from 'fastify-ws-auth/redis'
import { Redis } from 'ioredis'
import { kill, redisServer, startRedis } from '../test/helpers/redis.js'

const PROCESSES = 2
const MESSAGE = 'x'.repeat(100)
const ROWS = [2, 20].flatMap((nodes) => [1, 100].map((perTurn) => ({ nodes, perTurn })))

async function runNodes ({ url, nodes, perTurn, seconds }) {
  const tally = { sent: 0, delivered: 0 }
  const fail = (...details) => {
    console.error(...details)
    process.exit(1)
  }
  const broker = redisBroker(new Redis(url, { lazyConnect: true }), {
    recoveryWindow: 0, timeout: 30_000, nodeTimeout: 30_000
  })
  const links = await Promise.all(Array.from({ length: nodes / PROCESSES }, () => broker.connect({
    id: randomUUID(),
    log: { info () {}, warn: fail, error: fail },
    deliver: () => tally.delivered++,
    answer: async () => null,
    revoke () {},
    revocations: () => [],
    missed: fail
  })))
  const report = (state) => {
    process.send(state)
    return once(process, 'message')
  }

  await report('ready')
  const end = performance.now() + seconds * 1000
  await Promise.all(links.map(async (link) => {
    // A selector of its own for each message, as with sends to single users.
    const next = () => ({ selector: { user: [`user-${tally.sent++}`] }, data: MESSAGE })
    for (let turn = 1; performance.now() < end; turn++) {
      for (let i = 1; i < perTurn; i++) link.send(next())
      await link.publish(next())
      // An answer comes only after all that was sent before it, so this keeps writers from outrunning readers.
      if (turn % 200 === 0) await link.ask(null)
    }
    await link.ask(null)
  }))
  await report('read by all')
  await report(tally)
}

async function measure (redis, admin, row, seconds) {
  const redisCpu = async () => [...(await admin.info('cpu')).matchAll(/used_cpu_(?:sys|user):([\d.]+)/g)]
    .reduce((sum, [, value]) => sum + Number(value), 0)
  await admin.flushall()
  const workers = Array.from({ length: PROCESSES }, () =>
    fork(new URL(import.meta.url), [JSON.stringify({ ...row, seconds, url: redis.url })])
  )
  const reports = () => Promise.all(workers.map((worker) => new Promise((resolve, reject) => {
    worker.once('message', resolve).once('exit', () => reject(new Error('a node failed')))
  })))
  const step = () => {
    for (const worker of workers) worker.send('go')
    return reports()
  }
  try {
    await reports()
    const [cpuBefore, start] = [await redisCpu(), performance.now()]
    await step()
    const [elapsed, cpu] = [(performance.now() - start) / 1000, await redisCpu() - cpuBefore]
    const tallies = await step()
    const [sent, delivered] = ['sent', 'delivered'].map((name) => tallies.reduce((sum, tally) => sum + tally[name], 0))
    if (delivered !== sent * (row.nodes - 1)) {
      throw new Error(`${sent} messages were sent, but there were ${delivered} deliveries`)
    }
    const figure = (value) => Number(value.toPrecision(2)).toLocaleString('en')
    return [row.nodes, row.perTurn, figure(sent / elapsed), `${Math.round(cpu / elapsed * 100)}%`, figure(sent / cpu)]
  } finally {
    await Promise.all(workers.map((worker) => kill(worker)))
  }
}

async function main (seconds) {
  if (!(seconds > 0 && seconds <= 60)) throw new Error('Give the seconds per row as a number up to 60')
  if (redisServer.skip) throw new Error(redisServer.skip)
  const cleanups = []
  try {
    const redis = await startRedis({ teardown: (cleanup) => cleanups.unshift(cleanup) })
    const admin = redis.client()
    const [, version] = /redis_version:(\S+)/.exec(await admin.info('server'))
    console.log(`${cpus().length} cores of ${cpus()[0].model}, Node ${process.versions.node}, Redis ${version}, ` +
      `${MESSAGE.length}-byte messages\n`)
    console.log('| nodes | messages per entry | messages per second | Redis CPU | per second of Redis CPU |\n| --: ' +
      '| --: | --: | --: | --: |')
    for (const row of ROWS) console.log(`| ${(await measure(redis, admin, row, seconds)).join(' | ')} |`)
  } finally {
    for (const cleanup of cleanups) await cleanup()
  }
}

if (process.send === undefined) {
  await main(Number(process.argv[2] ?? 5))
} else {
  process.on('disconnect', () => process.exit())
  await runNodes(JSON.parse(process.argv[2]))
}
