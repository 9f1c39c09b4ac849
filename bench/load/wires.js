// What each kind of server speaks on top of WebSocket. A message travels between `prefix` and `suffix`.
// `other` takes any other text, and gives `false` if that has no place in the protocol.
// Where `call` is set, clients send between its `prefix` and `suffix`, and the reply is the message.
// Where `Client` is set, that class carries the same over plain HTTP.
import { SMALL } from '../harness/workload.js'
import { BINARY } from './frames.js'
import { PollingClient, StreamingClient } from './http-clients.js'

const RECORD_END = '\x1e'

const plain = {
  path: '/',
  prefix: '',
  suffix: '',
  headers: (token) => `Authorization: Bearer ${token}\r\n`,
  upgraded: (client) => client.admitted(),
  other: () => false
}

/** The offer of Chromium. */
const deflate = {
  ...plain,
  headers: (token) => `${plain.headers(token)}Sec-WebSocket-Extensions: permessage-deflate; client_max_window_bits\r\n`
}

const managed = {
  ...plain,
  headers: (token) => `Sec-WebSocket-Protocol: ws-auth.v1, bearer.${token}\r\n`,
  upgraded () {},
  other (client, text) {
    if (client.marker) return text.startsWith(client.marker)
    client.marker = JSON.parse(text).marker
    client.admitted()
  }
}

/** It asks for checkpoints, and keeps the last. It presents that one only, since it leaves before any message. */
const resuming = {
  ...managed,
  hasTags: true,
  other (client, text) {
    if (client.marker === undefined) {
      client.marker = JSON.parse(text).marker
      return client.sendText(client.marker + JSON.stringify({ type: 'resume', position: client.checkpoint }))
    }
    if (!text.startsWith(client.marker)) return false
    const { type, resumed, checkpoint } = JSON.parse(text.slice(client.marker.length))
    client.checkpoint = checkpoint ?? client.checkpoint
    if (type !== 'resumed') return
    client.resumed = resumed
    client.admitted()
  }
}

const returning = {
  ...resuming,
  headers: (token) => `Sec-WebSocket-Protocol: ws-auth.v1, ws-auth.resume, bearer.${token}\r\n`
}

/** A client counts as admitted once it has subscribed to `news`. */
const channel = {
  ...managed,
  prefix: '\x17{"c":"news"}\n',
  other (client, text) {
    if (client.marker === undefined) {
      const { marker, channels } = JSON.parse(text)
      Object.assign(client, { marker, era: channels.era })
      return client.sendText(`${client.marker}{"type":"subscribe","id":1,"channel":"news"}`)
    }
    if (text.includes('"type":"subscribed"')) client.admitted()
    return text.startsWith(client.marker)
  }
}

const hub = {
  ...plain,
  path: '/hub',
  prefix: '{"type":1,"target":"m","arguments":["',
  suffix: `"]}${RECORD_END}`,
  upgraded: (client) => client.sendText(`{"protocol":"json","version":1}${RECORD_END}`),
  other (client, text) {
    if (text === `{}${RECORD_END}`) client.admitted()
    else if (text === `{"type":6}${RECORD_END}`) client.sendText(text)
    else return false
  }
}

const PACKED_PING = '\x02\x91\x06'
const PACKED_EVENT = `\x96\x01\x80\xc0\xa1m\x91\xd9${String.fromCharCode(SMALL)}`
const PACKED_LENGTH = PACKED_EVENT.length + SMALL + 1

/** Each character is a byte. The lengths are those of a message of the usual size. */
const packingHub = {
  ...hub,
  opcode: BINARY,
  prefix: String.fromCharCode(PACKED_LENGTH % 128 + 128, PACKED_LENGTH >> 7) + PACKED_EVENT,
  suffix: '\x90',
  upgraded: (client) => client.sendText(`{"protocol":"messagepack","version":1}${RECORD_END}`),
  other: (client, text) => text === PACKED_PING || hub.other(client, text)
}

const socketIo = {
  path: '/socket.io/?EIO=4&transport=websocket',
  prefix: '42["m","',
  suffix: '"]',
  headers: () => '',
  upgraded () {},
  other (client, text) {
    if (text === '2') client.sendText('3')
    else if (text.startsWith('0{')) client.sendText(`40${JSON.stringify({ token: client.token })}`)
    else if (text.startsWith('40{')) client.admitted()
    else return text === '41'
  }
}

const hubCalls = {
  ...hub,
  call: { prefix: '{"target":"echo","arguments":["', suffix: `"],"invocationId":"1","type":1}${RECORD_END}` },
  prefix: '{"type":3,"invocationId":"1","result":"',
  suffix: `"}${RECORD_END}`
}

const socketIoCalls = { ...socketIo, call: { prefix: '421["echo","', suffix: '"]' }, prefix: '431["' }

export const wires = {
  plain,
  deflate,
  'ws-auth.v1': managed,
  streamed: { ...managed, Client: StreamingClient },
  channel,
  hub,
  'hub-messagepack': packingHub,
  'hub calls': hubCalls,
  resuming,
  returning,
  'socket.io': socketIo,
  'socket.io polling': { ...socketIo, Client: PollingClient },
  'socket.io calls': socketIoCalls
}
