// Runs the tests of connections, channels, resuming and hubs again, with every client on the fallback.
// They know nothing of it, so each failure is a way in which an app can tell the fallback from a socket.
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { root } from '../../scripts/project.js'
import { TestProcess } from '../../scripts/test-process.js'
import { Report } from '../../scripts/test-report.js'
import { LEFT_OUT } from './over-http-left-out.js'

const FACT = /^# over-http: (.*)\n/gm

const OPEN_NO_CONNECTION = ['hub/records.test.js', 'hub/settings.test.js']

const filesIn = (...folders) => folders
  .flatMap((folder) => readdirSync(join(root, 'test', folder)).map((name) => `${folder}/${name}`))
  .filter((file) => file.endsWith('.test.js') && !OPEN_NO_CONNECTION.includes(file))

const STREAMED = [
  ...filesIn('principal', 'channels', 'resume', 'hub', 'connections'),
  'node/drain.test.js', 'node/revocation.test.js', 'client/with-plugin.test.js'
]

/**
 * The included client takes over half a second to begin polling, and under a fake clock it never does. So these are
 * mostly the files that use other clients. The clocks of `close-events` and `expiry` jump past a poll's deadline.
 */
const POLLED = [
  'node/drain.test.js', 'node/revocation.test.js', 'client/with-plugin.test.js', 'principal/server.test.js',
  'resume/one-node.test.js', 'resume/channels.test.js', ...filesIn('hub'),
  ...filesIn('connections').filter((file) => !/close-events|expiry/.test(file))
]

const MODES = { streamed: { stage: 'streaming', files: STREAMED }, polled: { stage: 'polling', files: POLLED } }

/** The files spend much of their time waiting. */
const WORKERS_PER_MODE = 2

/** Runs files until none is waiting, one after another in a worker of `npm test`'s. Gives all that they noted. */
async function runWaiting (t, mode, waiting) {
  const preload = new URL(`over-http-preload.js?${mode}`, import.meta.url).href
  const args = ['--import', preload, join(root, 'scripts/test-worker.js')]
  const noted = []
  let worker
  t.teardown(() => worker?.stop())
  for (let file; (file = waiting.shift());) {
    if (!worker?.takesFiles) worker = new TestProcess(args, { seconds: 300, isWorker: true })
    const { stdout, ...rest } = await worker.run(join(root, 'test', file))
    const facts = Array.from(stdout.matchAll(FACT), ([, fact]) => fact)
    noted.push(...facts)

    const lines = []
    const report = new Report({ print: (line) => lines.push(line), allowSkips: !process.env.CI })
    report.add(file, { ...rest, stdout: stdout.replace(FACT, '') }, [])
    t.ok(report.end(), `${file} passes`, { report: lines.join('\n') })
    t.ok(facts.includes(`tunnel ${MODES[mode].stage}`), `${file} had a tunnel that was ${mode}`)
    t.notOk(facts.includes('real upgrade'), `${file} opened no real WebSocket`)
  }
  return noted
}

t.jobs = Object.keys(MODES).length

for (const [mode, { files }] of Object.entries(MODES)) {
  t.test(`the suites pass ${mode}`, async (t) => {
    const waiting = [...files]
    const workers = Array.from({ length: WORKERS_PER_MODE }, () => runWaiting(t, mode, waiting))
    const noted = (await Promise.all(workers)).flat()
    t.strictSame(LEFT_OUT[mode].filter((name) => !noted.includes(`left out ${name}`)), [], 'what is left out exists')
  })
}
