import { execFile, spawnSync } from 'node:child_process'
import { join } from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'
import { sign, startApp } from '../helpers/app.js'
import { addSessionRoute } from './session-route.js'

// Debian's package belongs to the system's Python, which may not be the first on PATH.
const python = ['/usr/bin/python3', 'python3'].find((path) => spawnSync(path, ['-c', 'import websockets']).status === 0)
const skip = python === undefined && 'needs Python\'s websockets (Debian: apt-get install python3-websockets)'

for (const perMessageDeflate of [false, true]) {
  t.test(`Python's websockets connects, echoes and sees a revocation, with compression ${perMessageDeflate ? 'on' : 'off'}`, { skip }, async (t) => {
    const { url } = await startApp(t, { websocket: { options: { perMessageDeflate } } }, addSessionRoute)
    const { stdout } = await promisify(execFile)(
      python,
      [join(import.meta.dirname, 'client.py'), `${url}/session`, sign({ sub: 'alice' })],
      { timeout: 25_000 }
    )
    const { refusal, windows, ...seen } = JSON.parse(stdout)

    t.match(refusal, /HTTP 401/)
    t.strictSame(windows, Array(6).fill(true))
    t.strictSame(seen, {
      extensions: perMessageDeflate ? ['permessage-deflate'] : [],
      text: 'fragmented é',
      binary: true,
      subprotocol: 'chat',
      last: 'sign out',
      code: 4401
    })
  })
}
