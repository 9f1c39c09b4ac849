import { createRequire } from 'node:module'
import cors from '@fastify/cors'
import t from 'tap'
import { addHub } from 'fastify-ws-auth/hub'
import { createApp, listen, sign, startApp } from '../helpers/app.js'
import { chromium, openPage } from '../helpers/browser.js'
import { alice } from './helpers.js'

const { resolve } = createRequire(import.meta.url)

const servePage = (app) =>
  app.get('/', (request, reply) => reply.type('text/html').send('<!doctype html><title>hub</title>'))

const methods = {
  secret: { policy: 'admin', handler: () => 'granted' },
  same: (call, ...values) => values,
  ask: (call) => call.caller.invoke('Name'),
  async * double (call, numbers) { for await (const number of numbers) yield number * 2 }
}

/** Runs in the page. */
async function converse ({ url, tokens, packs }) {
  const { signalR } = globalThis
  let [token] = tokens
  const protocol = packs ? new signalR.protocols.msgpack.MessagePackHubProtocol() : new signalR.JsonHubProtocol()
  const client = new signalR.HubConnectionBuilder()
    .withUrl(url, { accessTokenFactory: () => token })
    .withHubProtocol(protocol)
    .build()
  const seen = {}
  client.on('Welcome', (user) => { seen.welcome = user })
  client.on('Name', () => 'Chromium')
  await client.start()

  seen.secret = await client.invoke('secret')
  if (packs) {
    seen.types = (await client.invoke('same', Uint8Array.of(1), new Date())).map((value) => value.constructor.name)
  }
  seen.name = await client.invoke('ask')
  const numbers = new signalR.Subject()
  seen.doubled = await new Promise((resolve, reject) => {
    client.stream('double', numbers).subscribe({ next: resolve, error: reject, complete () {} })
    numbers.next(21)
  })
  if (client.refreshAuthentication) {
    token = tokens[1]
    await client.refreshAuthentication()
    seen.afterRefresh = await client.invoke('secret').catch((error) => error.message.split(':')[0])
  }
  await client.stop()
  return seen
}

t.test('the official clients work in Chromium, from the hub\'s origin and from another', { skip: chromium.skip }, async (t) => {
  const page = await openPage(t)
  const site = await listen(servePage(createApp(t, { forceCloseConnections: true })))
  const server = await startApp(t, {}, async (app) => {
    await app.register(cors, { origin: site.origin, credentials: true })
    const hub = addHub(servePage(app), '/hub', {
      methods,
      messagePack: true,
      onConnected: ({ identity }) => hub.to({ role: 'admin' }).send('Welcome', identity.user)
    })
  }, { forceCloseConnections: true })
  const tokens = [sign(alice), sign({ sub: 'alice' })]
  const expected = { welcome: 'alice', secret: 'granted', name: 'Chromium', doubled: 42 }
  const refreshes = { afterRefresh: 'FST_WS_AUTH_FORBIDDEN' }

  for (const [name, more] of [
    ['@microsoft/signalr', refreshes],
    ['signalr8', {}],
    ['@microsoft/signalr', { ...refreshes, types: ['Uint8Array', 'Date'] }]
  ]) {
    const packs = 'types' in more
    for (const [where, { origin }] of Object.entries({ 'same origin': server, 'another origin': site })) {
      await page.goto(origin)
      await page.addScriptTag({ path: resolve(`${name}/dist/browser/signalr.min.js`) })
      if (packs) {
        await page.addScriptTag({
          path: resolve('@microsoft/signalr-protocol-msgpack/dist/browser/signalr-protocol-msgpack.min.js')
        })
      }
      t.strictSame(
        await page.evaluate(converse, { url: `${server.origin}/hub`, tokens, packs }),
        { ...expected, ...more },
        `${name}, ${packs ? 'MessagePack' : 'JSON'}, ${where}`
      )
    }
  }
  for (const token of tokens) t.notMatch(server.app.logs.join(''), token)
  t.matchStrict(server.app.logs.join(''), '/hub?id=redacted&access_token=redacted')
})
