import { connect } from 'fastify-ws-auth/client'
import WebSocket from 'ws'
import { sign, startApp } from '../helpers/app.js'
import { brokerOn } from '../helpers/broker-link.js'

export const numbered = (name, from, to) => Array.from({ length: to - from }, (_, nth) => `${name} ${from + nth}`)

/**
 * A node with `resume` on. At `/rooms` the handler joins the token's `rooms`, and relays what it hears to the first.
 */
export function startResuming (t, options, addRoutes) {
  return startApp(t, { resume: true, ...options }, (app) => {
    app.get('/rooms', { websocket: true }, async (socket, { identity, wsConnection }) => {
      const { rooms } = identity.claims
      socket.on('message', (data) =>
        app.wsAuth.to({ room: rooms[0] }).except({ connection: wsConnection.id }).send(String(data))
      )
      await new Promise(setImmediate)
      for (const room of rooms) await wsConnection.join(room, { policy: 'authenticated' })
    })
    return addRoutes?.(app)
  })
}

/** `via` is a proxy in front of `store`. `broker` has the broker's options; the rest are the plugin's. */
export function startOnStore (t, store, { via, broker, ...options } = {}, addRoutes) {
  return startResuming(t, { broker: brokerOn(store, { via, nodeTimeout: 60_000, ...broker }), ...options }, addRoutes)
}

/** The real client, on a link that the test can break. After a break it stays away until `comeBack`. */
export class Traveller {
  heard = []
  /** Changes the position that the client presents. */
  tamper = (position) => position
  #isBack = Promise.resolve()
  #letBack
  #ends = 0

  static async arrive (t, node, claims = { sub: 'alice' }, path = '/ws') {
    const traveller = new Traveller(t, node, claims, path)
    traveller.firstOpen = await traveller.next('open')
    return traveller
  }

  constructor (t, node, claims, path) {
    Object.assign(this, { node, claims, path })
    const sockets = []
    this.client = connect(node.url, {
      token: () => this.#isBack.then(() => sign(this.claims)),
      backoff: { min: 1, max: 1 },
      connectTimeout: 100_000,
      WebSocket: (_url, protocols) => {
        sockets.push(this.socket = this.#dial(protocols))
        return this.socket
      }
    })
    this.client.on('message', (data) => this.heard.push(data))
    this.client.on('error', () => {})
    t.teardown(() => {
      this.client.abort()
      for (const socket of sockets) socket.terminate()
    })
  }

  /** The server's side of the present link. */
  get connection () {
    return this.node.app.wsAuth.to({ user: this.claims.sub }).local().at(-1)
  }

  next (event, passes = () => true, source = this.client) {
    return new Promise((resolve) => {
      const listener = (value) => {
        if (!passes(value)) return
        source.off(event, listener)
        resolve(value)
      }
      source.on(event, listener)
    })
  }

  /** From now on, what the server sends is lost on the way. */
  goDeaf () {
    this.socket.removeAllListeners('message')
  }

  /** Has the client stay away after its link ends, however it does. */
  stayAway () {
    this.#isBack = new Promise((resolve) => { this.#letBack = resolve })
  }

  /** The client gives the link up, and the server does not notice. */
  vanish () {
    this.stayAway()
    this.goDeaf()
    this.socket.emit('close', 1006, Buffer.alloc(0))
  }

  /** Both sides know that the link is gone. */
  async drop () {
    const { socket } = this.connection
    const closed = new Promise((resolve) => socket.once('close', resolve))
    this.vanish()
    this.socket.terminate()
    await closed
  }

  /** Gives whether it resumed. */
  async comeBack (node = this.node) {
    this.node = node
    const opened = this.next('open')
    this.#letBack()
    return (await opened).resumed
  }

  /** All that has come since the last call, once each of `senders` has had its say. */
  async news (...senders) {
    for (const { app } of senders) await app.wsAuth.to({}).count()
    const end = `end ${++this.#ends}`
    const ended = this.next('message', (data) => data === end)
    this.node.app.wsAuth.to({ user: this.claims.sub }).send(end)
    await ended
    return this.heard.splice(0).filter((data) => typeof data !== 'string' || !data.startsWith('end '))
  }

  #dial (protocols) {
    const socket = new WebSocket(this.node.url + this.path, protocols)
    socket.on('message', (data) => {
      if (data.includes('{"type":"resumed"')) this.answer = JSON.parse(data.slice(data.indexOf('{')))
    })
    const send = socket.send.bind(socket)
    socket.send = (data) => {
      const [, marker, json] = /^([\w-]{22})(\{"type":"resume".*)$/.exec(data) ?? []
      if (json === undefined) return send(data)
      this.position = JSON.parse(json).position
      send(marker + JSON.stringify({ type: 'resume', position: this.tamper(this.position) }))
    }
    return socket
  }
}
