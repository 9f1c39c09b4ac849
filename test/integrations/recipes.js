// Runs the samples of docs/integrations.md as they are written there.
import { setImmediate as nextTurn } from 'node:timers/promises'
import fastifyPlugin from 'fastify-plugin'
import wsAuth from 'fastify-ws-auth'
import WebSocket from 'ws'
import { sampleRunner } from '../docs/run-sample.js'
import { listen, nowInSeconds, secret, sign } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'

export const runSample = sampleRunner('integrations.md')

/** Seconds that a token of `tokenFor` lasts: less than any library's time between pings. */
export const LIFETIME = 6

export const tokenFor = (claims) =>
  sign({ sub: 'alice', name: 'Alice', roles: ['member'], exp: nowInSeconds() + LIFETIME, ...claims })

/**
 * The page's first program, on a fake clock, with what `addRecipe` adds. `names` overrides the claim `name` of users.
 */
export async function startRecipe (t, addRecipe, { waits = false } = {}) {
  const clock = fakeClock(t)
  const names = new Map()
  const withName = (payload) => ({ ...payload, name: names.get(payload.sub) ?? payload.name })
  const transformClaims = waits ? (payload) => nextTurn(withName(payload)) : withName
  const plugin = fastifyPlugin((app, options) => wsAuth(app, { ...options, transformClaims }))
  const load = (name) => name === 'fastify-ws-auth' ? { default: plugin } : import(name)
  const { app } = await runSample('Other libraries\' sockets', 0, { load, process: { env: { JWT_SECRET: secret } } })
  t.teardown(() => app.close())
  const declared = await addRecipe(app)
  return { ...await listen(app), clock, names, declared }
}

/** Makes the global WebSocket one whose sockets the test can see. Stock clients use that. */
export function watchSockets (t) {
  const { WebSocket: original } = globalThis
  const sockets = []
  globalThis.WebSocket = class extends WebSocket {
    received = []
    closed = new Promise((resolve) => this.once('close', (code, reason) => resolve({ code, reason: String(reason) })))

    constructor (...args) {
      super(...args)
      this.on('message', (data) => this.received.push(String(Buffer.from(data)))).on('error', () => {})
      sockets.push(this)
    }
  }
  t.teardown(() => { globalThis.WebSocket = original })
  return sockets
}

/** Lets timers that are due run, and never moves the clock. */
export async function until (clock, isMet) {
  while (!await isMet()) {
    await clock.tickAsync(0)
    await nextTurn()
  }
}
