import { execFile } from 'node:child_process'
import { join } from 'node:path'
import t from 'tap'
import { root } from '../../scripts/project.js'

const prints = (...lines) => `console.log(${JSON.stringify(['TAP version 14', ...lines].join('\n'))})`

const passes = prints('ok 1 - works', '1..1')
const skips = prints('# Subtest: outer', '    ok 1 - inner # SKIP needs a thing', '    1..1', 'ok 1 - outer', '1..1')

function run (t, files, { kind = 'test', CI = '' } = {}) {
  const args = [join(root, 'scripts/test.js'), kind, t.testdir(files)]
  return new Promise((resolve) =>
    execFile(process.execPath, args, { env: { CI } }, (error, stdout) => resolve({ code: error?.code ?? 0, stdout }))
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

t.test('a run that finds no test fails', async (t) => {
  t.equal((await run(t, {})).code, 1)
})
