import { execFile } from 'node:child_process'
import { join } from 'node:path'
import t from 'tap'
import { root } from '../../scripts/project.js'

const prints = (...lines) => `console.log(${JSON.stringify(['TAP version 14', ...lines].join('\n'))})`

const passes = prints('ok 1 - works', '1..1')
const skips = prints('# Subtest: outer', '    ok 1 - inner # SKIP needs a thing', '    1..1', 'ok 1 - outer', '1..1')

/** A file with one test, which prints the id of its process first. */
const testing = (body = '') => `
  import t from 'tap'
  console.log('process', process.pid)
  t.test('the test', async (t) => { ${body} })`

const processesOf = ({ stdout }) => stdout.match(/process \d+/g)

function run (t, files, { kind = 'test', ...env } = {}) {
  const args = [join(root, 'scripts/test.js'), kind, t.testdir(files)]
  return new Promise((resolve) =>
    execFile(process.execPath, args, { env }, (error, stdout) => resolve({ code: error?.code ?? 0, stdout }))
  )
}

t.test('it runs the files of one kind, and allows a skip outside CI', async (t) => {
  const result = await run(t, { 'a.test.js': passes, 'b.test.js': skips, 'c.slow.js': 'process.exit(1)' })
  t.matchStrict(result, { code: 0, stdout: /skipped: outer > inner: needs a thing[^]*2 passed, 0 failed, 1 skipped/ })
})

t.test('in CI a skip fails the run, among the slow tests too', async (t) => {
  t.matchStrict(await run(t, { 'a.slow.js': skips }, { kind: 'slow', CI: 'true' }), {
    code: 1, stdout: /No test may be skipped in CI/
  })
})

t.test('a failure, a crash, a kill and output that stops short each fail their file', async (t) => {
  const result = await run(t, {
    'fails.test.js': prints('not ok 1 - breaks', '1..1'),
    'crashes.test.js': `${passes}; throw new Error('after the tests')`,
    'killed.test.js': `${passes}; process.kill(process.pid, 'SIGKILL')`,
    'stops.test.js': prints('ok 1 - works')
  })
  t.matchStrict(result, { code: 1, stdout: /Error: after the tests[^]*3 passed, 4 failed/ })
})

t.test('files share a process, and each starts once the last has nothing left to do', async (t) => {
  const result = await run(t, {
    'a.test.js': `${testing('setTimeout(() => console.error("late words"), 50)')}
      t.teardown(() => console.log('torn down'))`,
    'b.test.js': testing('t.test("inner", { skip: "needs a thing" })')
  }, { TEST_JOBS: 1 })
  t.match(result.stdout, /a.test.js[^]*torn down\s+late words\nok .*b.test.js[^]*skipped: the test > inner/)
  t.matchStrict(result, { code: 0, stdout: /2 passed, 0 failed, 1 skipped/ })
  t.equal(new Set(processesOf(result)).size, 1)
})

t.test('a file that leaves shared state changed is the last in its process', async (t) => {
  const changes = [
    'Date.now = () => 0',
    'globalThis.left = true',
    'process.on("uncaughtException", () => {})',
    '(await import("node:diagnostics_channel")).subscribe("fastify-ws-auth.close", () => {})',
    ''
  ]
  const files = Object.fromEntries(changes.map((change, nth) => [`${nth}.test.js`, testing(change)]))
  const result = await run(t, files, { TEST_JOBS: 1 })
  t.equal(result.code, 0)
  t.equal(new Set(processesOf(result)).size, changes.length)
})

t.test('in a shared process, what goes wrong names its file, and the other files still run', async (t) => {
  const result = await run(t, {
    'a.test.js': testing(),
    'b.test.js': testing('t.equal(0, false, "strictly")'),
    'c.test.js': testing('await new Promise(() => {})'),
    'd.test.js': testing('setTimeout(() => { throw new Error("after its test") }, 50)'),
    'e.test.js': `${testing()}; throw new Error('while loading')`,
    'f.test.js': testing('process.exit(0)'),
    'g.test.js': testing()
  }, { TEST_JOBS: 1 })
  t.strictSame(result.stdout.match(/^FAIL.*/gm).map((line) => line.at(-'x.test.js'.length)), [...'bcdef'])
  t.match(result.stdout, /failed: the test > strictly[^]*in one process after: \S*a.test.js\n/)
  t.match(result.stdout, /test unfinished[^]*after its test[^]*while loading[^]*^ok .*g.test.js/m)
  t.equal(result.code, 1)
})

t.test('a file that hangs, blocks or leaves a handle open is stopped and named', async (t) => {
  const result = await run(t, {
    'hangs.test.js': testing('await new Promise(() => setTimeout(() => {}, 60_000))'),
    'leaves.test.js': testing('setTimeout(() => {}, 60_000)'),
    'blocks.test.js': testing('Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60_000)')
  }, { TAP_TIMEOUT: 1, TEST_JOBS: 3 })
  for (const name of ['hangs', 'leaves', 'blocks']) t.match(result.stdout, new RegExp(`^FAIL .*${name}.test.js`, 'm'))
  t.equal(result.code, 1)
})

t.test('the time limit is for each file, however long its process has lived', async (t) => {
  const waits = testing('await new Promise((resolve) => setTimeout(resolve, 2000))')
  const files = Object.fromEntries([...'abcd'].map((name) => [`${name}.test.js`, waits]))
  const { code, stdout } = await run(t, files, { TAP_TIMEOUT: 5, TEST_JOBS: 1 })
  t.equal(code, 0)
  t.notMatch(stdout, /timeout!/)
})

t.test('a run that finds no test fails', async (t) => {
  t.equal((await run(t, {})).code, 1)
})
