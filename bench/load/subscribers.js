// Clients that enter channels, or Socket.IO's rooms, call methods there, and count who is present.
import { setTimeout as sleep } from 'node:timers/promises'
import { now } from '../harness/clock.js'
import { serve } from '../harness/serve.js'
import { messageText } from '../harness/workload.js'
import { Crowd } from './crowd.js'
import { wires } from './wires.js'

/** `kinds` tells each kind of text from the server by how it starts, after any marker. */
const dialects = {
  channel: {
    subscribe: ({ marker }, channel) => marker + JSON.stringify({ type: 'subscribe', id: 2, channel }),
    call: ({ marker }, text) => `${marker}{"type":"call","id":3,"channel":"news","method":"echo","args":["${text}"]}`,
    reply: ({ marker }, text) => `${marker}{"type":"result","id":3,"value":"${text}"}`,
    kinds: { subscribed: '{"type":"subscribed","id":2', replied: '{"type":"result"', presence: '\x17{"c":"lobby"' }
  },
  'socket.io': {
    subscribe: (client, room) => `422["join",${JSON.stringify(room)}]`,
    call: (client, text) => `423["echo","${text}"]`,
    reply: (client, text) => `433["${text}"]`,
    kinds: { subscribed: '432', replied: '433', presence: '42["present"' }
  }
}
dialects['ws-auth.v1'] = dialects.channel

/** A list can be large, so its users are only counted. */
function countUsers (text) {
  let count = 0
  for (let at = text.indexOf('{"name":'); at >= 0; at = text.indexOf('{"name":', at + 1)) count++
  return count
}

const crowd = new Crowd()
let dialect

function callNext (client) {
  client.text = messageText(client.callsLeft--)
  client.sendText(dialect.call(client, client.text))
}

const handlers = {
  subscribed: () => crowd.done(),
  replied (client, text) {
    if (text !== dialect.reply(client, client.text)) crowd.fail('a reply differs from its call')
    if (client.callsLeft > 0) callNext(client)
    crowd.done()
  },
  presence (client, text) {
    client.updates = (client.updates ?? 0) + 1
    client.listed = (client.listed ?? 0) + countUsers(text)
    if (client.listed === crowd.clients.length) crowd.done()
    else if (client.listed > crowd.clients.length) crowd.fail(`${client.person.user} was told of a member twice`)
  }
}

for (const [name, { kinds }] of Object.entries(dialects)) {
  const { other } = wires[name]
  wires[name].other = (client, text) => {
    const start = text.startsWith(client.marker) ? client.marker.length : 0
    for (const kind in kinds) if (text.startsWith(kinds[kind], start)) return handlers[kind](client, text)
    return other(client, text)
  }
}

serve({
  connect (server, logins) {
    dialect = dialects[server.wire]
    return crowd.connect(server, logins)
  },

  /** Every client makes this many calls, one at a time. Gives their total. */
  async call (each) {
    crowd.add(each * crowd.clients.length)
    for (const client of crowd.clients) callNext(Object.assign(client, { callsLeft: each }))
    await crowd.settled()
    return each * crowd.clients.length
  },

  disconnect: () => crowd.disconnect(),
  settled: () => crowd.settled(),

  /** In each name, `*` stands for the client's number. */
  async subscribe (names) {
    for (const name of names) {
      crowd.add(crowd.clients.length)
      for (const client of crowd.clients) client.sendText(dialect.subscribe(client, name.replace('*', client.index)))
      await crowd.settled()
    }
  },

  /**
   * All enter the lobby, evenly over `duration`. Once each knows of all, gives the most updates that one of them got.
   */
  async enter (duration) {
    const { clients } = crowd
    const start = now()
    crowd.add(2 * clients.length)
    for (const [nth, client] of clients.entries()) {
      if (now() - start < duration * nth / clients.length) await sleep(1)
      client.sendText(dialect.subscribe(client, 'lobby'))
    }
    await crowd.settled()
    return Math.max(...clients.map(({ updates }) => updates))
  }
})
