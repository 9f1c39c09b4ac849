// The plugin on a ws whose internals have other names.
import { execFile } from 'node:child_process'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'
import { checkEverything, checkWire, startServer } from './checks.js'

const NEEDED = ['sendFrame', '_sender', '_closeFrameReceived']
const NOT_NEEDED = [
  '_maxPayload', '_firstFragment', '_bufferedBytes', '_state', '_protocol', '_receiver', '_extensions', '_threshold',
  '_maxPendingAutoPongs'
]

const renaming = (...names) => ({
  path: process.execPath,
  flags: ['--require', join(import.meta.dirname, 'rename-internals.cjs')],
  env: { RENAMED_IN_WS: names.join() }
})

t.test('most internals are not needed', async (t) => {
  const server = await startServer(t, renaming('_socket', ...NOT_NEEDED))
  t.strictSame(server.codes, [])
  await checkWire(t, server)
})

for (const name of NEEDED) {
  t.test(`the boot finds that ${name} is gone`, async (t) => {
    const server = await startServer(t, renaming(name))
    t.strictSame(server.codes, ['FST_WS_AUTH_SLOW_PATH'])
    await checkWire(t, server)
  })
}

t.test('with no internals at all', (t) => checkEverything(t, renaming('_socket', ...NOT_NEEDED, ...NEEDED)))

t.test('a send just before process.exit() arrives, with and without the internals', async (t) => {
  for (const runtime of [{ path: process.execPath }, renaming(...NEEDED)]) {
    const peer = await (await startServer(t, runtime)).connect('/last-words')
    peer.send('exit')
    t.equal(await peer.next(), 'bye')
  }
})

// Their clients write malformed frames through `_socket`, so that name stays.
const { path, flags, env } = renaming(...NOT_NEEDED, ...NEEDED)

const RERUN = /\.test\.js$|^(browser|released)\.slow\.js$/

for (const folder of ['wire', 'connections', 'hub', 'channels']) {
  const directory = join(import.meta.dirname, '..', folder)
  for (const file of readdirSync(directory).filter((name) => RERUN.test(name))) {
    t.test(`${folder}/${file} passes on the public API`, async (t) => {
      const { code = 0, stdout } = await promisify(execFile)(path, [...flags, join(directory, file)], {
        env: { ...process.env, ...env }
      }).catch((failure) => failure)
      t.equal(code, 0, 'exit status', { failures: stdout.match(/not ok.*/g) })
    })
  }
}
