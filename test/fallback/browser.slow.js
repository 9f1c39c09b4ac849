import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { createServer } from 'node:https'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import cors from '@fastify/cors'
import helmet from '@fastify/helmet'
import { build } from 'esbuild'
import t from 'tap'
import { CHANGES } from '../compat/nginx.js'
import { sign } from '../helpers/app.js'
import { createCertificate } from '../helpers/certificate.js'
import { chromium, openPage } from '../helpers/browser.js'
import { until } from '../helpers/redis.js'
import { deploy, newTokens, skip, testBehindNginx, untilEach } from './proxy-suite.js'

const PAGE = '<!doctype html><link rel="icon" href="data:,"><title>fallback</title>'

const { stripUpgrade, buffer } = CHANGES

const servePage = (app) => { app.get('/', (request, reply) => reply.type('text/html').send(PAGE)) }

/** A server of pages. To a browser, one of its names is another origin of the app's site, and one another site. */
async function startOtherOrigins (t) {
  const folder = mkdtempSync(join(tmpdir(), 'ws-auth-site-'))
  const server = createServer(createCertificate(folder), (request, response) => {
    response.setHeader('content-type', 'text/html').end(PAGE)
  })
  rmSync(folder, { recursive: true })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close().closeAllConnections())
  const { port } = server.address()
  return { 'another origin': `https://127.0.0.1:${port}`, 'another site': `https://localhost:${port}` }
}

/** Runs in the page. Asks with the visitor's cookies, and gives the status if the page may see it. */
async function ask ({ url, ...init }) {
  const response = await fetch(url, { credentials: 'include', ...init }).catch(() => undefined)
  return response?.status
}

t.setTimeout(300_000)

t.test('in Chromium, behind nginx', { skip: skip || chromium.skip, timeout: 300_000 }, async (t) => {
  const { outputFiles: [script] } = await build({
    entryPoints: [join(import.meta.dirname, 'proxy-clients.js')],
    bundle: true,
    minify: true,
    globalName: 'clients',
    footer: { js: 'globalThis.clients = clients' },
    write: false
  })
  const browser = (await openPage(t)).context().browser()
  const others = await startOtherOrigins(t)

  /** A browser profile of its own. Its cookie is one that a browser sends from any site. */
  async function newVisitor (t, token) {
    const context = await browser.newContext({ ignoreHTTPSErrors: true })
    t.teardown(() => context.close())
    const cookie = { name: 'session', value: token, domain: '127.0.0.1', path: '/', secure: true, sameSite: 'None' }
    // This Chromium blocks third-party cookies. With the copy, it acts as a browser that does not.
    if (token) await context.addCookies([cookie, { ...cookie, partitionKey: 'https://localhost' }])
    return async function visit (origin) {
      const page = await context.newPage()
      await page.goto(origin)
      await page.evaluate(script.text)
      const run = (...call) => page.evaluate(([name, argument]) => globalThis.clients[name](argument), call)
      return { page, run, origin }
    }
  }

  await testBehindNginx(t, {
    scheme: 'https', prepare: servePage, enter: async (t, origin) => (await newVisitor(t))(origin)
  })

  const token = sign({ sub: 'alice' })

  await t.test('a page can have more clients than HTTP/1.1 has connections', async (t) => {
    const { origin } = await deploy(t, { changes: [stripUpgrade], scheme: 'https', prepare: servePage })
    const { run } = await (await newVisitor(t))(origin)
    for (let count = 0; count < 8; count++) await run('watch', { url: '/ws', token })
    await run('sendOnAll', 'hello')
    const reports = await untilEach(run, ({ messages }) => messages.length > 0)
    t.strictSame(reports.map(({ messages }) => messages), Array(8).fill(['hello']))
  })

  // In Node, the official client throws an uncaught error at this point.
  await t.test('the official client fails to start if its events are held back, and does not try polling', async (t) => {
    const options = { limits: { handshakeTimeout: 2000 } }
    const { origin, requests } =
      await deploy(t, { changes: [stripUpgrade, buffer], scheme: 'https', prepare: servePage, options })
    const { run } = await (await newVisitor(t))(origin)
    await run('watchHub', { url: '/hub', token })
    t.equal((await run('report'))[0].errors.length, 1)
    const last = requests.findLast(({ method }) => method === 'GET')
    t.strictSame([last.headers.accept, last.response.statusCode], ['text/event-stream', 200])
  })

  const deployWithCookie = (t, { changes = [stripUpgrade], origins, plugin }) => deploy(t, {
    changes,
    scheme: 'https',
    options: { tokenFrom: { cookie: 'session' }, origins },
    async prepare (app) {
      if (plugin) await app.register(...plugin)
      servePage(app)
    }
  })
  const callersOf = ({ nodes: [{ app }] }) => [...app.wsAuth.all().local()].map(({ identity }) => identity.user)

  for (const [name, plugin] of Object.entries({ 'the default referrer policy': undefined, 'no-referrer': [helmet] })) {
    await t.test(`a cookie counts on the app's own origin, under ${name}`, async (t) => {
      const site = await deployWithCookie(t, { plugin })
      const { run } = await (await newVisitor(t, token))(site.origin)
      await run('watch', { url: '/ws' })
      for (const transport of ['ServerSentEvents', 'LongPolling']) await run('watchHub', { url: '/hub', transport })
      await run('sendOnAll', 'hello')
      const reports = await untilEach(run, ({ messages, errors }) => messages.length + errors.length > 0)
      t.strictSame(reports.map(({ messages, errors }) => [...messages, ...errors]), [['hello'], ['hello'], ['hello']])
      t.equal(reports[0].opens[0].transport, 'http')
      t.strictSame(callersOf(site), ['alice', 'alice', 'alice'])
      const negotiate = site.requests.find(({ url }) => url.startsWith('/hub/negotiate'))
      t.equal('referer' in negotiate.headers, plugin === undefined, 'whether the page sends a referrer')
      await run('stopAll')
    })
  }

  await t.test('a page of an allowed origin needs no CORS plugin, with a token or a cookie', async (t) => {
    const site = await deployWithCookie(t, { changes: [stripUpgrade, buffer], origins: Object.values(others) })
    for (const [where, origin] of Object.entries(others)) {
      const { run } = await (await newVisitor(t, token))(origin)
      await run('watch', { url: `${site.origin}/ws` })
      await run('sendOnAll', 'hello')
      await untilEach(run, ({ messages }) => messages.includes('hello'))
      t.strictSame(callersOf(site), ['alice'], `a cookie from ${where}`)
      await run('stopAll')

      t.hasStrict(
        await run('converse', { origin: site.origin, tokens: newTokens() }),
        { transport: 'http', caller: { origin }, isLargeWhole: true, rolesAfterRefresh: ['admin'], closeCode: 4401 },
        `a token from ${where}`
      )
    }
  })

  // With CORS open to all, the browser holds nothing back. Only the plugin stands in the way.
  const openCors = [cors, { origin: true, credentials: true, methods: ['GET', 'POST', 'DELETE'] }]

  for (const [where, stranger] of Object.entries(others)) {
    await t.test(`a page of ${where} cannot open a connection with the visitor's cookie`, async (t) => {
      const site = await deployWithCookie(t, { plugin: openCors })
      const { run, page } = await (await newVisitor(t, token))(stranger)
      await run('watch', { url: `${site.origin}/ws` })
      for (const path of ['/hub', '/open-hub']) await run('watchHub', { url: site.origin + path })
      const [client, ...hubs] = await untilEach(run, ({ errors }) => errors.length > 0)
      t.strictSame(client.opens, [])
      t.equal(site.requests.find(({ headers }) => 'ws-auth-link' in headers).response.statusCode, 403)
      for (const { errors } of hubs) t.match(errors[0], /FST_WS_AUTH_ORIGIN_FORBIDDEN/)

      // This leaves out negotiate. A request in the mode no-cors has no Origin header.
      for (const mode of ['cors', 'no-cors']) {
        await page.evaluate(ask, { url: `${site.origin}/hub?id=1`, mode, headers: { accept: 'text/event-stream' } })
        t.equal(site.requests.at(-1).response.statusCode, 403, mode)
      }
      const asked = site.requests.filter(({ method }) => method !== 'OPTIONS')
      t.ok(asked.every(({ headers }) => headers.cookie?.includes(token)), 'the browser did send the cookie')
      t.strictSame(callersOf(site), [])
    })

    await t.test(`a page of ${where} cannot use the included client's connection, even with its secret`, async (t) => {
      const site = await deployWithCookie(t, { plugin: openCors })
      const visit = await newVisitor(t, token)
      const [own, other] = [await visit(site.origin), await visit(stranger)]
      await own.run('watch', { url: '/ws' })
      await untilEach(own.run, ({ opens }) => opens.length > 0)

      const link = site.requests.findLast(({ headers }) => 'ws-auth-link' in headers).headers['ws-auth-link']
      const request = { url: `${site.origin}/ws`, headers: { 'ws-auth-link': link, 'ws-auth-offset': '0' } }
      // A text frame with "x", and a mask of zero.
      const post = { ...request, method: 'POST', body: Uint8Array.of(129, 129, 0, 0, 0, 0, 120) }
      for (const referrerPolicy of ['origin', 'no-referrer']) {
        t.equal(await other.page.evaluate(ask, { ...post, referrerPolicy }), 404, 'a send')
        t.equal(await other.page.evaluate(ask, { ...request, referrerPolicy }), 404, 'a poll')
      }
      t.strictSame(site.heard, [])

      t.equal(await own.page.evaluate(ask, post), 200, 'the same request from the page that has the connection')
      await untilEach(own.run, ({ messages }) => messages.includes('x'))
    })

    for (const [path, cookie] of [['/hub', token], ['/open-hub']]) {
      await t.test(`a page of ${where} cannot use a connection to ${path}, even with its id`, async (t) => {
        const site = await deployWithCookie(t, { plugin: openCors })
        const visit = await newVisitor(t, cookie)
        const [own, other] = [await visit(site.origin), await visit(stranger)]
        await own.run('watchHub', { url: path, transport: 'LongPolling' })
        const url = site.origin + site.requests.find(({ url }) => url.startsWith(`${path}?id=`)).url.split('&')[0]
        const post = { url, method: 'POST', body: '{"type":1,"target":"echo","arguments":["x"]}\x1e' }

        for (const [name, request] of Object.entries({
          'a send': post,
          'a send with no CORS': { ...post, mode: 'no-cors' },
          'a send with no CORS and no referrer': { ...post, mode: 'no-cors', referrerPolicy: 'no-referrer' },
          'a poll': { url: `${url}&_=1` },
          'a poll with no CORS': { url: `${url}&_=2`, mode: 'no-cors' },
          'a close': { url, method: 'DELETE' }
        })) {
          const before = site.requests.length
          // A poll that is let in would wait.
          const asking = other.page.evaluate(ask, request)
          const { response } = await until(() => site.requests.slice(before).find(({ method, headers, response }) =>
            method !== 'OPTIONS' && headers['sec-fetch-site'] !== 'same-origin' && response.writableEnded))
          await asking
          t.match(String(response.statusCode), /^40[034]$/, name)
        }
        t.strictSame(site.heard, [])

        t.equal(await own.page.evaluate(ask, post), 200, 'the same request from the page that has the connection')
        t.strictSame(await untilEach(own.run, ({ messages }) => messages.length > 0), [{ messages: ['x'], errors: [] }])
        await own.run('stopAll')
      })
    }
  }
})
