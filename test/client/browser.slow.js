import { once } from 'node:events'
import { createServer } from 'node:http'
import wsAuth from 'fastify-ws-auth'
import t from 'tap'
import { createApp, echo, listen, secret, sign, startApp } from '../helpers/app.js'
import { chromium, openPage } from '../helpers/browser.js'
import { reservePort } from '../helpers/ports.js'
import { bundleForBrowsers } from './bundle.js'

/** Runs in the page. */
async function setUpPage () {
  const { connect } = await import('/client.js')
  globalThis.start = (url, options) => {
    const client = globalThis.client = connect(url, { backoff: { min: 20, max: 200 }, ...options })
    const seen = globalThis.seen = { open: [], close: [], error: [], refresh: [] }
    for (const name in seen) client.on(name, (value) => seen[name].push(name === 'error' ? value.code : value))
    return client
  }
  globalThis.until = (name, holds = () => true) =>
    new Promise((resolve) => globalThis.client.on(name, (value) => holds(value) && resolve(value)))
  globalThis.tokenFor = (seconds) => async () => (await fetch(`/token?${seconds}`)).text()
}

/** The page and its tokens have a server of their own, which stays up when the app does not. */
async function startSite (t) {
  const { code } = await bundleForBrowsers()
  const site = createServer(({ url }, response) => {
    const [path, seconds] = url.split('?')
    response.setHeader('content-type', path === '/client.js' ? 'text/javascript' : 'text/html')
    if (path === '/token') response.end(sign({ sub: 'alice', exp: Date.now() / 1000 + Number(seconds) }))
    else response.end(path === '/client.js' ? code : '<!doctype html><title>client</title>')
  })
  await once(site.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => site.close().closeAllConnections())
  return `http://127.0.0.1:${site.address().port}`
}

t.test('in Chromium', { skip: chromium.skip }, async (t) => {
  const site = await startSite(t)
  const page = await openPage(t)
  const pageErrors = []
  page.on('pageerror', (error) => pageErrors.push(error.message))
  t.beforeEach(async () => {
    await page.goto(site)
    await page.evaluate(setUpPage)
  })

  await t.test('a page on 2-second tokens stays on one socket through ten refreshes, and misses no message', async (t) => {
    let sockets = 0
    let sent = 0
    const { url } = await startApp(t, {}, (app) => app.get('/stream', { websocket: true }, (socket) => {
      sockets++
      const stream = setInterval(() => app.wsAuth.to({ user: 'alice' }).send(sent++), 5)
      socket.on('close', () => clearInterval(stream))
      socket.on('message', () => {
        clearInterval(stream)
        socket.send('end')
      })
    }))
    const { numbers, seen } = await page.evaluate(async (url) => {
      const client = globalThis.start(url, { token: globalThis.tokenFor(2), shouldReconnect: () => false })
      client.on('refresh', () => globalThis.seen.refresh.length === 10 && client.send('stop'))
      const numbers = []
      for await (const data of client) {
        if (data === 'end') await client.close()
        else numbers.push(Number(data))
      }
      return { numbers, seen: globalThis.seen }
    }, `${url}/stream`)

    t.equal(sockets, 1)
    t.ok(seen.refresh.length >= 10 && seen.refresh.every(({ expiresIn }) => expiresIn <= 2000))
    t.ok(sent > 100)
    t.equal(numbers.join(), Array.from({ length: sent }, (_, n) => n).join())
    t.matchStrict(seen.close, [{ code: 1000, byClient: true }])
    t.strictSame(seen.error, [])
  })

  await t.test('it tells a refused token, a forbidden user and a server that is down apart', async (t) => {
    const { app, url } = await startApp(t, {}, (app) => app.get('/admin', { websocket: true, policy: 'admin' }, echo))
    const outcome = (path, seconds) => page.evaluate(async ([url, seconds]) => {
      const client = globalThis.start(url, {
        token: globalThis.tokenFor(seconds),
        shouldReconnect: ({ failures }) => failures < 7
      })
      const final = await client.next().catch(({ code }) => code)
      const { open, close } = globalThis.seen
      return [final, open.length, close.length, close[0].code, close[0].reason]
    }, [url + path, seconds])

    t.strictSame(await outcome('/ws', -60), ['FST_WS_AUTH_REFUSED', 0, 5, 4401, 'FST_WS_AUTH_TOKEN_EXPIRED'])
    t.strictSame(await outcome('/admin', 60), ['FST_WS_AUTH_FORBIDDEN', 0, 1, 4403, 'FST_WS_AUTH_FORBIDDEN'])
    await app.close()
    t.strictSame(await outcome('/ws', 60), ['FST_WS_AUTH_GAVE_UP', 0, 7, 1006, ''])
  })

  await t.test('it survives a server restart, and sends what it queued meanwhile', async (t) => {
    const port = await reservePort()
    async function startServer () {
      const app = createApp(t)
      await app.register(wsAuth, { jwt: { secret } })
      return listen(app.get('/ws', { websocket: true }, echo), port)
    }
    const { app, url } = await startServer()
    await page.evaluate((url) => {
      globalThis.start(url, { token: globalThis.tokenFor(60) })
      return globalThis.until('open')
    }, `${url}/ws`)
    await app.close()
    await page.evaluate(async () => {
      await globalThis.until('close', ({ code }) => code === 1006)
      for (const data of ['text', Uint8Array.of(1, 2), { a: 1 }]) globalThis.client.send(data)
    })

    await startServer()
    const { messages, seen } = await page.evaluate(async () => {
      const { client, seen } = globalThis
      return { messages: [await client.next(), await client.next(), await client.next()], seen }
    })
    t.strictSame(messages, ['text', Uint8Array.of(1, 2), '{"a":1}'])
    t.strictSame(seen.open.map(({ reason }) => reason), ['initial', 'dropped'])
    t.equal(seen.close[0].code, 1001)
  })

  await t.test('it wakes early when the browser comes back online', async (t) => {
    const { url } = await startApp(t)
    await page.context().setOffline(true)
    await page.evaluate((url) => {
      globalThis.start(url, { token: globalThis.tokenFor(60), backoff: { min: 3_600_000 } })
      return globalThis.until('close')
    }, `${url}/ws`)
    await page.context().setOffline(false)
    await page.waitForFunction(() => globalThis.client.state === 'open')
    t.strictSame(await page.evaluate(() => globalThis.seen.error), ['FST_WS_AUTH_TOKEN_UNAVAILABLE'])
  })

  await t.test('a file sent in chunks, then closed at once, arrives whole', async (t) => {
    let total
    const { url } = await startApp(t, {}, (app) => app.get('/upload', { websocket: true }, (socket) => {
      let bytes = 0
      socket.on('message', (data) => { bytes += data.length })
      total = once(socket, 'close').then(() => bytes)
    }))
    await page.evaluate(async (url) => {
      const client = globalThis.start(url, { token: globalThis.tokenFor(60) })
      const file = new Blob([new Uint8Array(8 << 20)])
      for (let at = 0; at < file.size; at += 1 << 18) client.send(file.slice(at, at + (1 << 18)))
      await client.close()
    }, `${url}/upload`)
    t.equal(await total, 8 << 20)
  })

  await t.test('a Blob or a File from another frame leaves as bytes', async (t) => {
    const { url } = await startApp(t)
    t.strictSame(await page.evaluate(async (url) => {
      const { document } = globalThis
      const frame = document.body.appendChild(document.createElement('iframe')).contentWindow
      const client = globalThis.start(url, { token: globalThis.tokenFor(60) })
      client.send(new frame.Blob(['a']))
      client.send(new frame.File(['b'], 'b.txt'))
      return [[...await client.next()], [...await client.next()]]
    }, `${url}/ws`), [[97], [98]])
  })

  await t.test('a relative URL is taken from the page', async (t) => {
    t.equal(
      await page.evaluate(() => globalThis.start('/ws?a=1', { signal: AbortSignal.abort() }).url),
      `${site.replace('http', 'ws')}/ws?a=1`
    )
  })

  t.strictSame(pageErrors, [])
})
