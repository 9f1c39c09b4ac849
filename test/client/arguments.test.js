import { connect } from 'fastify-ws-auth/client'
import t from 'tap'
import WebSocket from 'ws'
import { connect as connectInBrowser } from '../../dist/lib/client/index.js'
import { startClient, startPair, startPlainServer } from './helpers.js'

const invalidArgument = { code: 'FST_WS_AUTH_INVALID_ARGUMENT' }

t.test('a bad option is named', async (t) => {
  const mistakes = [
    [{ tokn: () => '' }, 'tokn'], [{ token: 'text' }, 'token'], [{ WebSocket: {} }, 'WebSocket'],
    [{ signal: null }, 'signal'],
    [{ protocols: 'a b' }, 'protocols'],
    [{ protocols: ['a', 'a'] }, 'protocols'],
    [{ protocols: ['ws-auth.v1'] }, 'protocols'],
    [{ connectTimeout: 0 }, 'connectTimeout'],
    [{ idleTimeout: '5s' }, 'idleTimeout'],
    [{ closeTimeout: 2 ** 31 }, 'closeTimeout'],
    [{ maxQueue: -1 }, 'maxQueue'], [{ maxQueue: '5' }, 'maxQueue'], [{ maxUnread: 1.5 }, 'maxUnread'],
    [{ shouldReconnect: false }, 'shouldReconnect'],
    [{ backoff: 500 }, 'backoff'], [{ backoff: { factor: 2 } }, 'factor'], [{ backoff: { min: NaN } }, 'min'],
    [{ backoff: { min: 9, max: 8 } }, 'max'], [{ backoff: { max: Infinity } }, 'max']
  ]
  for (const [options, name] of mistakes) {
    t.throws(() => connect('ws://127.0.0.1/', options), { code: 'FST_WS_AUTH_INVALID_OPTION', message: `"${name}"` })
  }
  t.throws(() => connect('ws://127.0.0.1/', 'chat'), invalidArgument)
})

t.test('a bad URL throws, and is not quoted', async (t) => {
  for (const url of [undefined, 7, {}, '', '/relative', 'ftp://127.0.0.1/?secret', 'ws://127.0.0.1/?secret#fragment']) {
    t.throws(() => connect(url), { ...invalidArgument, message: /^Expected a WebSocket URL$/ })
  }
})

t.test('the path stays as it was given where the global URL adds a slash, as React Native\'s does', async (t) => {
  const Standard = URL
  class SlashAdding extends Standard {
    get href () { return super.href.replace(/^[^?]*[^/?]$/, '$&/') }
  }
  for (const value of [Standard, SlashAdding]) {
    globalThis.URL = value
    const urls = ['/ws', '/ws/', '/a/b?c=d/', '/', ''].map((path) => {
      const client = connect(`http://127.0.0.1${path}`)
      client.abort()
      return client.url
    })
    globalThis.URL = Standard
    t.strictSame(urls, ['/ws', '/ws/', '/a/b?c=d/', '/', '/'].map((path) => `ws://127.0.0.1${path}`))
  }
})

t.test('a bad argument changes nothing', async (t) => {
  const { client, url } = await startPair(t)
  t.throws(() => { client.url = 'nonsense' }, invalidArgument)
  t.throws(() => client.on('mesage', () => {}), invalidArgument)
  t.throws(() => client.on('constructor', () => {}), invalidArgument)
  t.throws(() => client.on('message'), invalidArgument)
  for (const args of [[1001], ['4000'], [4000.5], [5000], [1000, 7], [1000, 'é'.repeat(62)]]) {
    t.throws(() => client.close(...args), invalidArgument)
  }
  for (const args of [['pong'], [/pong/], [5000], [() => true, 5000], [{ timeout: -1 }]]) {
    await t.rejects(client.next(...args), invalidArgument)
  }
  t.matchStrict(client, { state: 'open', url })
})

t.test('takes an http: URL object, undefined options and a WebSocket factory', async (t) => {
  const { url, peers } = await startPlainServer(t)
  const { client } = startClient(t, new URL(url.replace('ws', 'http')), {
    token: undefined,
    maxQueue: Infinity,
    WebSocket: (address, protocols) => new WebSocket(address, protocols, { headers: { 'x-api-key': 'key' } })
  })
  t.equal(client.url, `${url}/`)
  t.equal((await peers.next()).request.headers['x-api-key'], 'key')
})

t.test('the browser build needs a global WebSocket, or a constructor', async (t) => {
  const { url, peers } = await startPlainServer(t)
  if (globalThis.WebSocket) t.intercept(globalThis, 'WebSocket', { value: undefined })
  t.throws(() => connectInBrowser(url), { code: 'FST_WS_AUTH_INVALID_OPTION' })
  const client = connectInBrowser(url, { WebSocket })
  ;(await peers.next()).send(Uint8Array.of(7))
  t.strictSame(await client.next(), Uint8Array.of(7))
  await client.close()
})
