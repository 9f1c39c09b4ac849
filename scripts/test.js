// Runs the files in test/ that end in `.<kind>.js`, or those that are named: `node scripts/test.js <kind> [file…]`.
// tap's own runner starts a process for each file, with loaders and source maps, which costs more than most files do.
import { readdirSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join, relative, resolve } from 'node:path'
import { root } from './project.js'
import { TestProcess } from './test-process.js'
import { Report } from './test-report.js'

/** Tests repeat too little to gain from V8's background work, which takes a fifth of their CPU. */
const WORKER = ['--no-opt', '--single-threaded-gc', '--min-semi-space-size=32', join(root, 'scripts/test-worker.js')]

const KINDS = {
  // These spend much of their time waiting, so a core can serve several.
  test: { seconds: 120, jobs: Math.min(availableParallelism() * 3, 12), isWorker: true },
  slow: { seconds: 900, jobs: 2, isWorker: false }
}

const [kind, ...named] = process.argv.slice(2)
const settings = KINDS[kind]

function findFiles (path) {
  if (path.endsWith('.js')) return [path]
  const files = readdirSync(path, { recursive: true }).filter((file) => file.endsWith(`.${kind}.js`))
  return files.sort().map((file) => join(path, file))
}

const waiting = (named.length > 0 ? named : [join(root, 'test')]).flatMap((path) => findFiles(resolve(path)))
const report = new Report({ print: console.log, allowSkips: !process.env.CI })

/** Runs waiting files in one new process, for as long as it takes them. */
async function runInNewProcess () {
  const child = new TestProcess(settings.isWorker ? WORKER : [waiting[0]], settings)
  const earlier = []
  do {
    const file = waiting.shift()
    const name = relative(root, file)
    report.add(name, await child.run(file), earlier)
    earlier.push(name)
  } while (child.takesFiles && waiting.length > 0)
  child.stop()
}

await Promise.all(Array.from({ length: Number(process.env.TEST_JOBS) || settings.jobs }, async () => {
  while (waiting.length > 0) await runInNewProcess()
}))
process.exitCode = report.end() ? 0 : 1
