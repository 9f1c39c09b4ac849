// Runs the test files that test.js sends, one after another, so that tap, Fastify and the plugin load only once.
// A file is over when nothing keeps the process alive, just as when it runs alone. If it has failed, or has left
// shared state changed, the process ends there, and test.js starts a new one for the next file.
import { hasSubscribers } from 'node:diagnostics_channel'
import { once } from 'node:events'
import { join, relative } from 'node:path'
import { pathToFileURL } from 'node:url'
import tap, { Test } from 'tap'
import { root } from './project.js'
import { END_OF_FILE } from './test-process.js'

/** What a file may call on the `t` that it imports. Assertions belong in a test. */
const TOP_LEVEL_METHODS = ['test', 'plan', 'before', 'beforeEach', 'afterEach', 'teardown', 'setTimeout', 'testdir']

/** Objects whose properties tests replace, as a fake clock does. */
const SHARED_OBJECTS = {
  globalThis, Date, Math, JSON, console, performance, env: process.env, prototype: Object.prototype
}
const SHARED_EVENTS = ['uncaughtException', 'unhandledRejection', 'warning', 'beforeExit']

/** `connect` is missing because test/helpers/app.js listens to it for good. */
const SHARED_CHANNELS = ['refusal', 'close', 'refresh'].map((name) => `fastify-ws-auth.${name}`)

function readSharedState () {
  const state = new Map()
  for (const [name, object] of Object.entries(SHARED_OBJECTS)) {
    for (const key of Object.getOwnPropertyNames(object)) state.set(`${name}.${key}`, object[key])
  }
  for (const event of SHARED_EVENTS) state.set(event, process.listenerCount(event))
  for (const channel of SHARED_CHANNELS) state.set(channel, hasSubscribers(channel))
  return state.set('cwd', process.cwd())
}

function hasChangedSince (before) {
  const now = readSharedState()
  return [...before.keys(), ...now.keys()].some((key) => !Object.is(before.get(key), now.get(key)))
}

/** Gives the file a root test of its own, which prints a whole TAP document. tap has only one for each process. */
function startRootTest (file) {
  const test = new Test({
    name: 'TAP',
    timeout: Number(process.env.TAP_TIMEOUT) * 1000,
    testdir: join(root, '.tap/fixtures', relative(root, file).replace(/[^\w.]+/g, '-'))
  })
  test.runMain(() => {})
  test.pipe(process.stdout, { end: false })
  return test
}

async function runFile (file) {
  let test
  for (const name of TOP_LEVEL_METHODS) tap[name] = (...args) => (test ??= startRootTest(file))[name](...args)
  // What still waits when the file is over would wait for ever. tap reports it as unfinished.
  function finish () {
    if (!test) return
    if (!test.results) test.endAll()
    if (!test.results?.ok) process.exitCode = 1
    // tap leaves a root test's timer running, and it would fire during a later file.
    test.setTimeout(0)
  }
  process.once('exit', finish)
  const isIdle = once(process, 'beforeExit')
  await import(pathToFileURL(file))
  test?.end()
  await isIdle
  process.off('exit', finish)
  finish()
}

// tap's own root test stays empty, so it must not time the process out.
tap.setTimeout(0)

for (let isClean = true; isClean;) {
  // The channel to test.js keeps the process alive only while something listens to it.
  const [file] = await once(process, 'message')
  const before = readSharedState()
  await runFile(file)
  isClean = !process.exitCode && !hasChangedSince(before)
  if (isClean) for (const stream of [process.stdout, process.stderr]) stream.write(END_OF_FILE)
}
