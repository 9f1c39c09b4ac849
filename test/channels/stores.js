import { brokerOn } from '../helpers/broker-link.js'
import { startChannels } from './helpers.js'

export function startOnStore (t, store) {
  const room = {
    presence: () => null,
    methods: {
      say: (call, data) => call.others.send(data),
      shout: (call, data) => call.others.send(data.repeat(10_000))
    }
  }
  return startChannels(t, { room }, { broker: brokerOn(store) })
}

/** Waits until a channel lists exactly these users. */
export async function lists (channel, users) {
  while (String(channel.members.map(({ user }) => user).sort()) !== String(users)) await channel.presence.next()
}
