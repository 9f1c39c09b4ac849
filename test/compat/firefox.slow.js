import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { build } from 'esbuild'
import { addFallback } from 'fastify-ws-auth/fallback'
import t from 'tap'
import { sign, startApp } from '../helpers/app.js'
import { findProgram } from '../helpers/programs.js'
import { kill } from '../helpers/redis.js'
import { ALL_WHOLE } from './compressed-echo.js'
import { addSessionRoute } from './session-route.js'

const firefox = findProgram(['firefox-esr', 'firefox'], 'firefox-esr')

t.setTimeout(120_000)

const switchedOff = [
  'app.normandy.enabled', 'app.update.auto', 'browser.newtabpage.enabled', 'browser.region.update.enabled',
  'browser.safebrowsing.downloads.enabled',
  'browser.safebrowsing.malware.enabled',
  'browser.safebrowsing.phishing.enabled',
  'browser.search.update', 'datareporting.healthreport.uploadEnabled', 'datareporting.policy.dataSubmissionEnabled',
  'dom.push.connection.enabled', 'extensions.getAddons.cache.enabled', 'extensions.systemAddon.update.enabled',
  'extensions.update.enabled',
  'media.gmp-manager.updateEnabled', 'network.captive-portal-service.enabled', 'network.connectivity-service.enabled',
  'network.dns.native_https_query', 'network.proxy.allow_bypass', 'network.proxy.failover_direct'
]

/** What has no switch goes to a proxy that hangs up. Firefox never uses a proxy for loopback. */
async function offlinePreferences (t) {
  const deadEnd = createServer((socket) => socket.destroy()).listen(0, '127.0.0.1')
  await once(deadEnd, 'listening')
  t.teardown(() => { deadEnd.close() })
  const { address, port } = deadEnd.address()
  return Object.entries({
    ...Object.fromEntries(switchedOff.map((name) => [name, false])),
    'browser.region.network.url': '',
    'browser.startup.homepage_override.mstone': 'ignore',
    'network.dns.disabled': true,
    'network.trr.mode': 5,
    'network.proxy.type': 1,
    'network.proxy.http': address,
    'network.proxy.http_port': port,
    'network.proxy.ssl': address,
    'network.proxy.ssl_port': port
  }).map(([name, value]) => `user_pref("${name}", ${JSON.stringify(value)});\n`).join('')
}

/** Opens `url` in a new profile, and rejects if Firefox ends. */
async function runFirefox (t, url) {
  const profile = mkdtempSync(join(tmpdir(), 'ws-auth-firefox-'))
  writeFileSync(join(profile, 'user.js'), await offlinePreferences(t))
  const env = { PATH: process.env.PATH, HOME: profile, MOZ_CRASHREPORTER_DISABLE: '1' }
  const child = spawn(firefox.path, ['--headless', '--no-remote', '--profile', profile, url], { env, stdio: 'ignore' })
  t.teardown(async () => {
    await kill(child)
    rmSync(profile, { recursive: true, force: true, maxRetries: 10 })
  })
  throw new Error(`Firefox ended: ${await once(child, 'exit')}`)
}

t.test('Firefox connects by subprotocol, query and cookie, reads compressed sends, and runs the client and its fallback', { skip: firefox.skip, timeout: 110_000 }, async (t) => {
  const { outputFiles: [script] } = await build({
    entryPoints: [join(import.meta.dirname, 'firefox-page.js')], bundle: true, format: 'esm', write: false
  })
  const { app, origin } = await startApp(t, {
    tokenFrom: { cookie: 'session' },
    websocket: { options: { perMessageDeflate: true } }
  }, (app) => {
    addFallback(app)
    addSessionRoute(app)
    app.get('/', (request, reply) => reply.type('text/html').header('referrer-policy', 'no-referrer')
      .send('<!doctype html><meta charset="utf-8"><script type="module" src="/page.js"></script>'))
    app.get('/page.js', (request, reply) => reply.type('text/javascript').send(script.text))
    app.get('/token', async (request) => sign({ sub: 'alice', jti: request.id }))
    app.post('/report', async (request) => app.server.emit('report', JSON.parse(request.body)))
  })

  const [report] = await Promise.race([once(app.server, 'report'), runFirefox(t, origin)])

  t.strictSame(report, {
    subprotocol: ['chat', 'é'],
    query: ['', 'query'],
    anonymous: 1006,
    compressed: ALL_WHOLE,
    cookie: ['', 'cookie'],
    fallback: ['no WebSocket', 'http'],
    bytes: [0, 255],
    revoked: 4401
  })
  t.equal(app.wsAuth.stats().refreshed, 1)
})
