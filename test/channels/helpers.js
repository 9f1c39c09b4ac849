import { addChannel } from 'fastify-ws-auth/channels'
import { connect } from 'fastify-ws-auth/client'
import { sign, startApp } from '../helpers/app.js'

export const TENANTS = { claims: { tenant: 'org' }, isolate: 'tenant' }

/** Queues one event of an emitter. `next` waits for the oldest that has not been taken. */
export function queueOf (emitter, event) {
  const unread = []
  const readers = []
  emitter.on(event, (value) => readers.length > 0 ? readers.shift()(value) : unread.push(value))
  return {
    unread,
    next: async () => unread.length > 0 ? unread.shift() : new Promise((resolve) => readers.push(resolve))
  }
}

/**
 * An app with these channels, by pattern. Each has a method `ping`, whose answer comes behind all that was sent before.
 */
export function startChannels (t, channels, options) {
  return startApp(t, options, (app) => {
    for (const [pattern, channel] of Object.entries(channels)) {
      addChannel(app, pattern, { policy: 'authenticated', ...channel, methods: { ping () {}, ...channel.methods } })
    }
  })
}

/** A client whose next token has `client.claims`. */
export function clientOf (t, { url }, claims, options) {
  const client = connect(`${url}/ws`, { token: () => sign(client.claims), backoff: { min: 5, max: 5 }, ...options })
  t.teardown(() => client.abort())
  return Object.assign(client, { claims })
}

/** A channel with a queue for each event. */
export function watch (client, name) {
  const channel = client.channel(name)
  const [subscribed, message, presence, unsubscribed] = ['subscribed', 'message', 'presence', 'unsubscribed']
    .map((event) => queueOf(channel, event))
  return Object.assign(channel, {
    client,
    subscribed,
    message,
    presence,
    unsubscribed,
    /** Every unread message that the server has sent so far. */
    async drain () {
      await channel.call('ping')
      return message.unread.splice(0)
    }
  })
}

/** A new client, subscribed. */
export async function join (t, server, claims, name, options) {
  const channel = watch(clientOf(t, server, claims, options), name)
  await channel.subscribed.next()
  return channel
}

export const connectionOf = ({ app }, user) =>
  [...app.wsAuth.all().local()].find(({ identity }) => identity.user === user)

/** Speaks the protocol by hand, as a client in another language would. */
export async function speak ({ open }, claims, options) {
  const peer = await open('/ws', { protocols: ['ws-auth.v1', `bearer.${sign(claims)}`], ...options })
  const welcome = JSON.parse(await peer.next())
  return Object.assign(peer, {
    welcome,
    control: (message) => peer.send(welcome.marker + (typeof message === 'string' ? message : JSON.stringify(message))),
    /** The next control message, but for the one that turns envelopes on. */
    async answer () {
      const control = JSON.parse((await peer.next()).slice(welcome.marker.length))
      return control.type === 'envelopes' ? peer.answer() : control
    },
    ask (message) {
      peer.control(message)
      return peer.answer()
    }
  })
}
