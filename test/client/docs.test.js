import { execFile } from 'node:child_process'
import { readFile } from 'node:fs/promises'
import { promisify } from 'node:util'
import t from 'tap'

t.test('the samples of docs/testing.md pass as they stand', async (t) => {
  const page = await readFile(new URL('../../docs/testing.md', import.meta.url), 'utf8')
  const samples = [...page.matchAll(/^```js\n(.*?)^```/gms)].map(([, code]) => code)
  const files = Object.fromEntries(samples.map((code) => [/^\/\/ (\S+)/.exec(code)[1], code]))
  // Inside the package, so that the samples can import it by name.
  const cwd = t.testdir(files)

  const tests = Object.keys(files).filter((name) => name.endsWith('.test.js'))
  t.ok(tests.length > 0)
  for (const name of tests) {
    const { stdout } = await promisify(execFile)(
      process.execPath,
      ['--test-reporter=tap', name],
      { cwd, timeout: 60_000 }
    )
    t.matchStrict(stdout, `# pass ${files[name].match(/^test\(/gm).length}\n`, name)
  }
})
