import { execFile } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { once } from 'node:events'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import { test } from 'tap'
import { WebSocketServer } from 'ws'
import { limitsOf } from '../bench/harness/measure.js'
import { CYCLE, Sequence } from '../bench/harness/sequence.js'
import { QUICK } from '../bench/harness/sizes.js'
import { Stage } from '../bench/harness/stage.js'
import { messageText } from '../bench/harness/workload.js'
import { Crowd } from '../bench/load/crowd.js'
import { sectionOf, writeSections } from '../bench/report/page.js'
import { atLeast, atMost, cheaperBy, linesOf, under } from '../bench/report/rows.js'
import { tableOf } from '../bench/report/table.js'
import { callUnderFaults } from '../bench/scenarios/call-faults.js'
import { redisServer, startRedis } from './helpers/redis.js'
import { releases } from './helpers/released.js'

const RUN = fileURLToPath(new URL('../bench/run.js', import.meta.url))
const bench = (...args) => promisify(execFile)(process.execPath, [RUN, ...args])

/** Two of the load's clients on a bare server. Both are due messages 1 and 2, and only the first is due message 3. */
async function crowdOfTwo (t, size) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 })
  server.on('connection', (socket) => socket.on('error', () => {}))
  await once(server, 'listening')
  const crowd = new Crowd()
  t.teardown(() => {
    crowd.disconnect()
    server.close()
  })
  for (const index of [0, 1]) {
    await crowd.connect({ port: server.address().port, wire: 'plain' }, [{ index, token: 'none' }])
  }
  for (const target of [undefined, undefined, { user: 'user-0' }]) {
    crowd.enter(crowd.wire, crowd.audience(target), { size })
  }
  return { crowd, sockets: [...server.clients] }
}

test('a quick run measures every contender and judges the targets', async (t) => {
  const { stdout } = await bench('broadcast', '--quick')
  t.match(stdout, /\| bursts of 20 to 100 +\| fastify-ws-auth \| [\d.,]+ µs/)
  t.match(stdout, /\| by hand +\| [\d.,]+ µs .*× cheaper +\| ≥ 15× cheaper \| (met|\*\*missed\*\*)/)
  t.match(stdout, /\| by hand, corked \| [\d.,]+ µs/)
  t.match(stdout, /\| by hand, framed \| [\d.,]+ µs/)
  t.match(stdout, /\| Socket\.IO +\| [\d.,]+ µs/)
  t.notMatch(stdout, /NaN|∞/)
})

test('the boot is measured with and without Fastify\'s own share', async (t) => {
  const { stdout } = await bench('boot', '--quick')
  t.match(stdout, /\| import, register and boot +\| fastify-ws-auth \| [\d.,]+ ms/)
  t.match(stdout, /\| by hand +\| [\d.,]+ ms .*\| ≤ 1\.75× \| (met|\*\*missed\*\*)/)
  t.match(stdout, /\| the same, with Fastify itself +\| fastify-ws-auth \| [\d.,]+ ms/)
  t.notMatch(stdout, /NaN|∞/)
})

test('a release is measured beside today\'s code', { skip: releases['0.2'].skip }, async (t) => {
  const { stdout } = await bench('channel-calls', '--quick', '--beside', '0.2')
  t.match(stdout, /\| release 0\.2 +\| [\d.,]+ µs .*×/)
  t.match(stdout, /\| without +\| [\d.,]+ µs .*\| ≤ 1\.5× /)
  if (!redisServer.skip) t.match(stdout, /\| scripts sent per call +\| with retry +\| 2(\.\d+)? /)
})

// The run under faults mostly waits for dead nodes to lapse, so it shares its time.
test('streams, types and faults are measured', async (t) => {
  const runs = [['stream-items', 'stream-stall'], ['channel-types'], ['call-faults']]
  const stdout = (await Promise.all(runs.map((names) => bench(...names, '--quick')))).map((run) => run.stdout).join('')
  if (!redisServer.skip) t.match(stdout, /\| calls settled +\| Redis +\| 300 /)
  t.match(stdout, /\| items one at a time +\| fastify-ws-auth channel \| [\d.,]+ µs/)
  t.match(stdout, /\| the producer's lead in the stall .* \| met/)
  t.match(stdout, /\| tsc, more than with none \| 2 channels \| -?[\d.]+ s/)
  t.notMatch(stdout, /NaN|∞/)
})

test('the fallback is measured', async (t) => {
  const runs = [['fallback-cpu', 'fallback-heap', 'fallback-size'], ['fallback-open'], ['fallback-faults']]
  const stdout = (await Promise.all(runs.map((names) => bench(...names, '--quick')))).map((run) => run.stdout).join('')
  t.match(stdout, /\| Socket\.IO polling +\| [\d.,]+ µs .*\| ≥ 3× cheaper /)
  t.match(stdout, /\| heap, idle after sending +\| fallback +\| [\d.,]+ kB/)
  t.match(stdout, /\| the upgrade hangs +\| fallback +\| [\d.,]+ ms/)
  t.match(stdout, /\| its files in the client's own bundle +\| fallback +\| 0 /)
  if (!redisServer.skip) t.match(stdout, /\| the node is killed +\| fastify-ws-auth \| 300 messages/)
  t.notMatch(stdout, /NaN|∞/)
})

test('the check on calls with retry fails if the store forgets', { skip: redisServer.skip }, async (t) => {
  async function withForgetfulStore (stage) {
    const redis = await startRedis(stage)
    const admin = redis.client()
    // The last one may still be on its way when the client closes.
    const forgetting = setInterval(() => admin.del('ws-auth:{default}:calls').catch(() => {}), 2)
    await callUnderFaults(stage, redis, 1).finally(() => clearInterval(forgetting))
  }
  await t.rejects(new Stage({ size: QUICK }).play(withForgetfulStore), { message: /ran twice/ })
})

test('wrong arguments are refused', async (t) => {
  await t.rejects(bench('--beside', '9'), { code: 1, stderr: /takes a release/ })
  await t.rejects(bench('--beside', '0.2', '--write'), { code: 1, stderr: /cannot go with --beside/ })
  await t.rejects(bench('nonesuch'), { code: 1, stderr: /no scenario "nonesuch"/ })
  await t.rejects(bench('--rounds', '0'), { code: 1, stderr: /positive integer/ })
  await t.rejects(bench('--quick', '--write'), { code: 1, stderr: /distort the figures/ })
  await t.rejects(bench('--rounds', '4', '--write'), { code: 1, stderr: /at least 5 rounds/ })
})

test('too low an open-file limit is refused with the mend', { skip: process.platform === 'win32' && 'needs sh' }, async (t) => {
  const limited = promisify(execFile)('sh', ['-c', 'ulimit -n 1000 && exec "$0" "$1"', process.execPath, RUN])
  await t.rejects(limited, { code: 1, stderr: /may open 1000 files.*ulimit -n 10200/ })
})

test('the byte check passes exact deliveries, small and large', async (t) => {
  for (const size of [125, 64_000]) {
    const { crowd, sockets: [first, second] } = await crowdOfTwo(t, size)
    for (const id of [1, 2, 3]) first.send(messageText(id, size))
    for (const id of [1, 2]) second.send(messageText(id, size))
    await t.resolves(crowd.settled())
  }
})

const FAULTS = [
  ['a changed byte', (socket) => socket.send(`${messageText(1).slice(0, -1)}!`), /other bytes/],
  ['a message cut short', (socket) => socket.send(messageText(1).slice(0, -1)), /other bytes/],
  ['a repeat', (socket) => [1, 1].forEach((id) => socket.send(messageText(id))), /twice/],
  ['a change of order', (socket) => [2, 1].forEach((id) => socket.send(messageText(id))), /out of order/],
  ['a message for another user', (socket) => socket.send(messageText(3)), /for others/],
  ['binary in place of text', (socket) => socket.send(Buffer.from(messageText(1))), /unexpected frame/],
  ['a close', (socket) => socket.close(1013), /closed with 1013/]
]

for (const [name, misbehave, message] of FAULTS) {
  test(`the byte check fails on ${name}`, async (t) => {
    const { crowd, sockets } = await crowdOfTwo(t)
    misbehave(sockets[1])
    await t.rejects(crowd.settled(), { message })
  })
}

test('the byte check fails on messages that never come', async (t) => {
  const { crowd } = await crowdOfTwo(t)
  await t.rejects(crowd.settled(10), { message: /^5 of the expected .* never arrived/ })
})

test('the check on client libraries fails on a gap', async (t) => {
  const sequence = new Sequence()
  sequence.take(CYCLE[0])
  await t.resolves(sequence.reached(1))
  sequence.take(CYCLE[2])
  await t.rejects(sequence.reached(1), { message: /changed or out of order/ })
})

test('targets are judged on medians', async (t) => {
  const judge = (target) =>
    linesOf({ work: 'w', unit: 'µs', samples: { subject: [1, 2, 90], peer: [19, 21] }, targets: { peer: target } })[1]
  t.matchStrict(judge(cheaperBy(10)), { median: '20 µs', range: '19–21', ratio: '10× cheaper', result: 'met' })
  t.strictSame([atMost(0.1), atLeast(0.1), under(21)].map((target) => judge(target).result), Array(3).fill('met'))
  t.strictSame(
    [cheaperBy(11), atMost(0.09), atLeast(0.11), under(20)].map((target) => judge(target).result),
    Array(4).fill('**missed**')
  )
})

test('a recorded table has a sample from every round, or an exact figure with no range', async (t) => {
  const row = (values, exact) => ({ work: 'w', unit: 'kB', samples: { subject: values }, exact })
  t.match(sectionOf([row([1, 2, 3, 4, 5])], 5), /\| 1–5 .*Rounds: 5\. CPU: .+, \d+ cores\./s)
  t.throws(() => sectionOf([row([1, 2, 3, 4, 5]), row([1])], 5), { message: /not measured in each of the 5 rounds/ })
  t.match(sectionOf([row([9], true)], 5), /\| value \|\n.*\| 9 kB +\|\n\nThe same in every run/s)
})

test('a rate names the process that held it back', async (t) => {
  const limit = (server, load) => limitsOf({ side: [{ busy: { server, load } }] }, 2).side
  t.equal(limit(0.5, 0.99), 'load (server 50%, load 99%)')
  t.equal(limit(0.5, 0.5), 'none saturated (server 50%, load 50%)')
})

test('writing one scenario keeps the tables and bars of the others', async (t) => {
  const file = pathToFileURL(`${t.testdir()}/README.md`)
  writeFileSync(file, 'prose\n<!-- chat -->\nstale\n<!-- /chat -->\n<!-- handshake --><!-- /handshake -->\n')
  const table = (work, value) =>
    tableOf([{ work, unit: 'µs', samples: { subject: [value, value], peer: [1, 1] } }])
  writeSections({ chat: table('chat deliveries', 17) }, file)
  writeSections({ handshake: table('handshake', 1230) }, file)
  for (const name of ['README.md', 'benchmarks.svg']) {
    t.match(readFileSync(new URL(name, file), 'utf8'), /17 µs.*1,230 µs/s)
  }
  t.notMatch(readFileSync(file, 'utf8'), /stale/)
  t.throws(() => writeSections({ nonesuch: '' }, file), { message: /no markers/ })
})
