import signalr11 from '@microsoft/signalr'
import { MessagePackHubProtocol } from '@microsoft/signalr-protocol-msgpack'
import signalr8 from 'signalr8'
import { addHub } from 'fastify-ws-auth/hub'
import { sign, startApp } from '../helpers/app.js'

class MessagePackBuilder extends signalr11.HubConnectionBuilder {
  protocol = new MessagePackHubProtocol()
}

/** The official client, set to speak MessagePack. */
export const packing = { ...signalr11, HubConnectionBuilder: MessagePackBuilder }

export const jsonClients = { 11: signalr11, 8: signalr8 }
export const clients = { ...jsonClients, '11 over MessagePack': packing }

/** A client of each protocol. */
export const protocols = { JSON: signalr11, MessagePack: packing }

export const alice = { sub: 'alice', role: 'admin' }
export const bob = { sub: 'bob', role: 'member' }

export const record = (value) => `${JSON.stringify(value)}\x1e`

export const handshake = record({ protocol: 'json', version: 1 })

export const invocation = (invocationId, target, ...args) => record({ type: 1, invocationId, target, arguments: args })

/** Every item of one of the official client's streams. */
export function collect (stream, items = []) {
  return new Promise((resolve, reject) => stream.subscribe({
    next: (item) => items.push(item),
    complete: () => resolve(items),
    error: reject
  }))
}

export const aborted = (signal) => new Promise((resolve) =>
  signal.aborted ? resolve(signal.reason) : signal.addEventListener('abort', () => resolve(signal.reason))
)

/**
 * The official client, not yet started.
 * Its token follows `client.claims`; `client.events` has each `Event` that it got.
 */
export function buildClient (
  t,
  url,
  claims,
  { signalr = signalr11, configure = (builder) => builder, ...options } = {}
) {
  const accessTokenFactory = () => client.claims && sign(client.claims)
  const client = configure(new signalr.HubConnectionBuilder()
    .withUrl(url, { accessTokenFactory, ...options })
    .configureLogging(signalr.LogLevel.None)).build()
  const events = []
  client.on('Event', (value) => { events.push(value) })
  t.teardown(() => client.stop())
  return Object.assign(client, {
    claims,
    closed: new Promise((resolve) => client.onclose(resolve)),
    next: (event) => new Promise((resolve) => client.on(event, (...args) => resolve(args))),
    /** The events so far: a reply leaves behind them all. */
    drain: () => client.invoke('echo', 0).then(() => events.splice(0))
  })
}

/** A listening app with a hub at `/hub`, which speaks both protocols, and whose methods include `echo`. */
export async function startHub (t, hubOptions = {}, options, serverOptions) {
  let hub
  const server = await startApp(t, options, (app) => {
    hub = addHub(app, '/hub', {
      messagePack: true,
      ...hubOptions,
      methods: { echo: (call, value) => value, ...hubOptions.methods }
    })
  }, serverOptions)

  return {
    ...server,
    hub,
    async join (claims, clientOptions) {
      const client = buildClient(t, `${server.origin}/hub`, claims, clientOptions)
      await client.start()
      return client
    },
    /** A plain socket past the handshake. `read` gives its next record. */
    async raw (claims = alice, path = '/hub') {
      const peer = await server.connect(claims, path)
      peer.read = async () => JSON.parse((await peer.next()).slice(0, -1))
      peer.send(handshake)
      await peer.next()
      return peer
    },
    post (endpoint, claims, headers) {
      const bearer = claims && { authorization: `Bearer ${sign(claims)}` }
      return server.app.inject({
        method: 'POST',
        url: `/hub/${endpoint}?negotiateVersion=1`,
        headers: { ...bearer, ...headers }
      })
    }
  }
}
