// The clients' side of proxy-suite.js. It runs in Node and in a page, so each function takes and gives plain data.
import { HttpTransportType, HubConnectionBuilder, JsonHubProtocol, LogLevel } from '@microsoft/signalr'
import { MessagePackHubProtocol } from '@microsoft/signalr-protocol-msgpack'
import { connect } from 'fastify-ws-auth/client'
import { httpFallback } from 'fastify-ws-auth/client/fallback'

/** More than several POSTs and nginx's buffers hold, with characters that a cut would break. */
const LARGE = Array.from({ length: 30_000 }, (_, index) => `${index}é€\n`).join('')

const next = (client, name) => new Promise((resolve) => client.on(name, resolve))

/** Starts with the first of `tokens`, refreshes to the second, and has itself revoked. */
export async function converse ({ origin, tokens }) {
  let [token] = tokens
  const client = connect(`${origin}/ws`, { token: () => token, fallback: httpFallback })
  const seen = { opens: 0, echoes: [] }
  client.on('open', () => seen.opens++)
  try {
    // Awaiting a call now and then spreads the messages over several POSTs.
    const desk = client.channel('desk')
    for (let number = 0; number < 20; number++) {
      client.send(number % 2 === 0 ? `text ${number}` : Uint8Array.of(number, 255))
      if (number % 5 === 0) seen.caller = await desk.call('whoAmI')
    }
    while (seen.echoes.length < 20) {
      const echo = await client.next()
      seen.echoes.push(typeof echo === 'string' ? echo : [...echo])
    }
    client.send(LARGE)
    seen.isLargeWhole = await client.next() === LARGE
    seen.transport = client.transport

    token = tokens[1]
    await client.refresh()
    seen.rolesAfterRefresh = (await desk.call('whoAmI')).roles

    const closed = next(client, 'close')
    client.send('sign out')
    seen.closeCode = (await closed).code
    return seen
  } finally {
    client.abort()
  }
}

const TRANSPORTS = { ...HttpTransportType, NoEvents: HttpTransportType.WebSockets | HttpTransportType.LongPolling }

function buildHub ({ url, transport, packs, token }) {
  return new HubConnectionBuilder()
    .withUrl(url, { transport: TRANSPORTS[transport], accessTokenFactory: token })
    .withHubProtocol(packs ? new MessagePackHubProtocol() : new JsonHubProtocol())
    .configureLogging(LogLevel.None)
    .build()
}

/** The same with the official client. With no `transport`, it makes its own choice. */
export async function converseWithHub ({ origin, tokens, transport, packs }) {
  let [token] = tokens
  const hub = buildHub({ url: `${origin}/hub`, transport, packs, token: () => token })
  const closed = new Promise((resolve) => hub.onclose(resolve))
  const seen = { echoes: [] }
  hub.on('Echo', (value) => seen.echoes.push(typeof value === 'string' ? value : [...value]))
  try {
    await hub.start()
    await Promise.all(Array.from({ length: 20 }, (_, number) =>
      hub.invoke('echo', number % 2 === 0 ? `text ${number}` : (packs ? Uint8Array : Array).of(number, 255))))
    seen.isLargeWhole = await hub.invoke('same', LARGE) === LARGE
    seen.caller = await hub.invoke('whoAmI')

    token = tokens[1]
    await hub.refreshAuthentication()
    seen.rolesAfterRefresh = (await hub.invoke('whoAmI')).roles

    // The close may overtake the answer to this POST.
    hub.send('signOut').catch(() => {})
    seen.closedWith = (await closed)?.message
    return seen
  } finally {
    await hub.stop()
  }
}

/** The clients that stay open while the test acts on the servers. */
const watched = []

export function watch ({ url, token }) {
  const client = connect(url, { token: token && (() => token), fallback: httpFallback })
  const seen = { opens: [], messages: [], closes: [], errors: [] }
  client.on('open', ({ resumed }) => seen.opens.push({ transport: client.transport, resumed }))
  client.on('message', (message) => seen.messages.push(message))
  client.on('close', ({ code }) => seen.closes.push(code))
  client.on('error', ({ code }) => seen.errors.push(code))
  watched.push({ seen, send: (text) => client.send(text), stop: () => client.abort() })
}

export async function watchHub ({ url, token, transport }) {
  const hub = buildHub({ url, transport, token: token && (() => token) })
  const seen = { messages: [], errors: [] }
  const fail = (error) => seen.errors.push(String(error?.message))
  hub.on('Echo', (message) => seen.messages.push(message))
  hub.onclose(fail)
  watched.push({ seen, send: (text) => hub.send('echo', text), stop: () => hub.stop() })
  await hub.start().catch(fail)
}

export const report = () => watched.map(({ seen }) => seen)

export async function sendOnAll (text) {
  await Promise.all(watched.map(({ send }) => send(text)))
}

export async function stopAll () {
  await Promise.all(watched.splice(0).map(({ stop }) => stop()))
}
