import { once } from 'node:events'
import { createServer } from 'node:net'
import { dirname } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { chromium } from '../helpers/browser.js'
import { postgresServer } from '../helpers/postgres.js'
import { redisServer } from '../helpers/redis.js'
import { logLine, reaches, transportOf, visitDemo } from './demo-page.js'
import { spawnExample, startExample } from './run-example.js'

t.setTimeout(120_000)

function isRunning (pid) {
  try {
    return process.kill(pid, 0)
  } catch {
    return false
  }
}

const ENDINGS = [['a signal to it alone', false], ['Ctrl+C, which reaches every process', true]]

for (const [kind, { skip }, args] of [['Redis', redisServer, []], ['Postgres', postgresServer, ['postgres']]]) {
  t.test(`a visitor sees messages, roles and a revocation cross nodes on ${kind}`, { skip: skip || chromium.skip, timeout: 120_000 }, async (t) => {
    const { hosts: [nodeA, nodeB] } = await startExample(t, 'cluster.js', { args })
    const { problems, sockets, card, press, connect, send } = await visitDemo(t, `http://${nodeA}`)
    t.strictSame(sockets.map((url) => new URL(url).host).sort(), [nodeA, nodeA, nodeB, nodeB].sort())
    t.equal(await card('bob').locator('[data-part=node]').textContent(), 'node B')

    t.equal(await send({ tenant: 'acme' }, 'from A'), 'Sent to 2 connections')
    t.equal(await logLine(card('bob'), 'from A'), 'operator from A')
    await card('bob').getByRole('textbox').fill('from B')
    await card('bob').getByRole('button', { name: 'Say' }).click()
    t.equal(await logLine(card('alice'), 'from B'), 'bob from B')

    const blocked = await connect({ user: 'carol', carrier: 'blocked', node: 'B' })
    t.equal(await transportOf(blocked), 'HTTP fallback', 'the page of node A reaches node B without a WebSocket')

    await press('dave', 'Make admin')
    await logLine(card('dave'), 'Role is now admin')
    const byTicket =
      await connect({ user: 'dave', route: '/ws/admin', carrier: 'ticket', lifetime: '600000', node: 'B' })
    t.strictSame(await reaches(byTicket, 'open'), ['Connected'], 'a role and a ticket from node A hold on node B')

    await press('dave', 'Revoke')
    t.equal((await reaches(byTicket, 'unauthorized')).at(-1), 'Closed with 4401 token revoked')
    t.strictSame(problems, [])
  })

  for (const [name, everyProcess] of ENDINGS) {
    t.test(`it leaves no process behind on ${kind} after ${name}`, { skip }, async (t) => {
      const { child, output, ended } = await startExample(t, 'cluster.js', { args })
      const pids = output.stdout.match(/(?<=process )\d+/g).map(Number)
      t.strictSame(pids.map(isRunning), [true, true, true])
      for (const pid of [child.pid, ...everyProcess ? pids : []]) process.kill(pid, 'SIGINT')
      t.equal((await ended).code, 0)
      t.strictSame(pids.map(isRunning), [false, false, false])
    })
  }
}

t.test('a port that is taken stops it all, with a message', { skip: redisServer.skip }, async (t) => {
  const squatter = createServer().listen(0, '127.0.0.1')
  t.teardown(() => squatter.close())
  await once(squatter, 'listening')
  // The children share its stderr, so `ended` also waits for each of them.
  const { code, stderr } = await spawnExample(t, 'cluster.js', { env: { PORT: squatter.address().port } }).ended
  t.equal(code, 1)
  t.match(stderr, /Port \d+ is taken/)
})

t.test('without redis-server it says what to install', async (t) => {
  const { code, stderr } =
    await spawnExample(t, 'cluster.js', { env: { PATH: dirname(fileURLToPath(import.meta.url)) } }).ended
  t.equal(code, 1)
  t.match(stderr, /^This example needs redis-server.*apt-get install redis-server/)
})
