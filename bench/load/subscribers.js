// Clients that enter channels, or Socket.IO's rooms, call methods there, read streams, and count who is present.
import { setTimeout as sleep } from 'node:timers/promises'
import { now } from '../harness/clock.js'
import { serve } from '../harness/serve.js'
import { messageText } from '../harness/workload.js'
import { Crowd } from './crowd.js'
import { wires } from './wires.js'

function request (client, fields) {
  client.id = (client.id ?? 0) + 1
  return client.marker + JSON.stringify({ type: 'call', id: client.id, channel: 'news', ...fields })
}

/** `kinds` tells each kind of text from the server by how it starts, after any marker. */
const dialects = {
  channel: {
    subscribe: ({ marker }, channel) => marker + JSON.stringify({ type: 'subscribe', id: 2, channel }),
    call: (client, text) => request(client, { method: 'echo', args: [text], ...client.retry }),
    stream: (client, args) => request(client, { method: 'items', args, stream: true }),
    reply: ({ marker, id }, value) => marker + JSON.stringify({ type: 'result', id, value }),
    itemEnd: (text) => `}\n"${text}"`,
    kinds: {
      subscribed: '{"type":"subscribed","id":2',
      replied: '{"type":"result"',
      failed: '{"type":"failed"',
      item: '\x17{"s":',
      presence: '\x17{"c":"lobby"'
    }
  },
  'socket.io': {
    subscribe: (client, room) => `422["join",${JSON.stringify(room)}]`,
    call: (client, text) => `423["echo","${text}"]`,
    stream: (client, args) => `423["items",${args}]`,
    reply: (client, text) => `433[${JSON.stringify(text) ?? ''}]`,
    itemEnd: (text) => `,"${text}"]`,
    kinds: { subscribed: '432', replied: '433', item: '42["item"', presence: '42["present"' }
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
  failed: (client, text) => crowd.fail(`a call failed: ${text}`),
  item (client, text) {
    if (!text.endsWith(dialect.itemEnd(messageText(client.itemsRead++)))) crowd.fail('an item is wrong or out of order')
    if (text.includes('"a":1')) client.sendText(`${client.marker}{"type":"read","id":${client.id}}`)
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
  async call (each, withRetry) {
    crowd.add(each * crowd.clients.length)
    for (const client of crowd.clients) {
      if (withRetry) client.retry = { slot: '10.k3v9q0zt7xw', era: client.era }
      callNext(Object.assign(client, { callsLeft: each }))
    }
    await crowd.settled()
    return each * crowd.clients.length
  },

  /** Every client reads one stream of this many items. Gives their total. */
  async stream (each, pause) {
    crowd.add((each + 1) * crowd.clients.length)
    for (const client of crowd.clients) {
      client.sendText(dialect.stream(Object.assign(client, { itemsRead: 0 }), [each, pause]))
    }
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
