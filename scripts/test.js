// Runs the files in test/ that end in `.<kind>.js`, or those that are named: `node scripts/test.js <kind> [file…]`.
// Each is a plain `node <file>`. tap's own runner adds loaders and source maps, which cost more than most files do.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join, relative, resolve } from 'node:path'
import { root } from './project.js'
import { Report } from './test-report.js'

/** A file that runs for a second gains nothing from V8's background work, which takes a fifth of its CPU. */
const SHORT_LIVED = ['--no-opt', '--single-threaded-gc', '--min-semi-space-size=32']

const KINDS = {
  // These spend much of their time waiting, so a core can serve several.
  test: { seconds: 120, jobs: Math.min(availableParallelism() * 3, 12), flags: SHORT_LIVED },
  slow: { seconds: 900, jobs: 2, flags: [] }
}

/** How long a file that tap has timed out gets to say why. */
const GRACE_SECONDS = 10

const [kind, ...named] = process.argv.slice(2)
const { seconds, jobs, flags } = KINDS[kind]

function findFiles (path) {
  if (path.endsWith('.js')) return [path]
  return readdirSync(path, { recursive: true })
    .filter((file) => file.endsWith(`.${kind}.js`))
    .sort()
    .map((file) => join(path, file))
}

async function runFile (file) {
  const env = { TAP_TIMEOUT: seconds, ...process.env }
  const timeout = (Number(env.TAP_TIMEOUT) + GRACE_SECONDS) * 1000
  const child = spawn(process.execPath, [...flags, file], {
    cwd: root, env, stdio: ['ignore', 'pipe', 'pipe'], timeout, killSignal: 'SIGKILL'
  })
  const output = { stdout: '', stderr: '' }
  for (const name of Object.keys(output)) child[name].setEncoding('utf8').on('data', (text) => { output[name] += text })
  // A process that the file left behind may hold the pipes open for good.
  child.on('exit', () => setTimeout(() => child.stdio.forEach((pipe) => pipe?.destroy()), GRACE_SECONDS * 1000).unref())
  const [code, signal] = await once(child, 'close')
  return { ...output, exit: code ?? signal }
}

const waiting = (named.length > 0 ? named : [join(root, 'test')]).flatMap((path) => findFiles(resolve(path)))
const report = new Report({ print: console.log, allowSkips: !process.env.CI })
await Promise.all(Array.from({ length: jobs }, async () => {
  for (let file; (file = waiting.shift());) report.add(relative(root, file), await runFile(file))
}))
process.exitCode = report.end() ? 0 : 1
