import { once } from 'node:events'
import { constants, deflateRawSync } from 'node:zlib'
import { sign } from '../../test/helpers/app.js'
import { open, upgrade } from '../../test/helpers/peer.js'

const MiB = 1024 * 1024
const [TEXT, BINARY, PING, FIN, COMPRESSED] = [0x01, 0x02, 0x09, 0x80, 0x40]

/** A client's frame, with a mask of zeros. `size` may promise more than `payload` holds. */
function frame (first, payload, size = payload.length) {
  const length = Buffer.alloc(size < 126 ? 1 : 9, 0x80 | Math.min(size, 127))
  if (size >= 126) length.fill(0xff).writeBigUInt64BE(BigInt(size), 1)
  return Buffer.concat([Buffer.from([first]), length, Buffer.alloc(4), Buffer.from(payload)])
}

const repeated = (bytes, count) => Buffer.alloc(bytes.length * count, bytes)
const closeOf = async (peer) => Object.values(await peer.closed).join(' ').trim()
const records = (count, make) =>
  Array.from({ length: count }, (_, nth) => `${JSON.stringify(make(String(nth)))}\x1e`).join('')
const call = (target, type = 1, args = []) => (invocationId) => ({ type, invocationId, target, arguments: args })

/**
 * The cases, as `[limit, input, what must be seen, how to try it]`.
 * Each gets a new server, and may `startClock` once its input is made.
 */
export function casesFor (server, port, startClock) {
  const url = (path) => `ws://127.0.0.1:${port}${path}`
  const token = sign({ sub: 'alice' })
  const connect = (path = '/', options) => open(url(path), { token, perMessageDeflate: false, ...options })

  /** Writes bytes, then sends one more message. Gives "admitted" if that comes back, or else the close. */
  const write = (bytes, options) => async () => {
    const peer = await connect('/', options)
    const input = Buffer.concat([bytes(), frame(FIN | TEXT, 'end')])
    startClock()
    peer.socket._socket.write(input)
    try {
      while (await peer.next() !== 'end');
      return 'admitted'
    } catch {
      return closeOf(peer)
    }
  }

  const crowd = (count, path, tokenOf = () => token) => async () => {
    const results = []
    for (let first = 0; first < count; first += 250) {
      results.push(...await Promise.all(Array.from(
        { length: 250 },
        (_, nth) => upgrade(url(path), { token: tokenOf(first + nth), perMessageDeflate: false })
      )))
    }
    const refusal = results.find(({ body }) => body)
    return `${results.filter(({ peer }) => peer).length} ` +
      `admitted${refusal ? `, then ${refusal.status} ${JSON.parse(refusal.body).message}` : ''}`
  }

  const stall = (size, perTurn) => async () => {
    const peer = await connect()
    peer.socket.pause()
    const most = await server.call('feed', 'alice', size, perTurn)
    peer.socket.resume()
    return `${await closeOf(peer)} at ${(most / MiB).toFixed(1)} MiB`
  }

  const join = (count) => () => connect().then(() => server.call('join', 'alice', count))

  const tickets = (users, count, padding) => async () => {
    let last
    for (let user = 0; user < users; user++) {
      const headers = { authorization: `Bearer ${sign({ sub: user, padding: 'x'.repeat(padding) })}` }
      last = await (await fetch(`http://127.0.0.1:${port}/tickets/${count}`, { method: 'POST', headers })).text()
    }
    return last
  }

  /** Gives the hub's first answer after the handshake. */
  const hub = (text) => async () => {
    const peer = await connect('/hub')
    peer.send(`{"protocol":"json","version":1}\x1e${text}`)
    const { invocationId, error = 'admitted' } = JSON.parse((await peer.take(2))[1].slice(0, -1))
    return `${invocationId === undefined ? 'closed' : `call ${Number(invocationId) + 1}`}: ` +
      `${error.replace(/^FST_\w+: /, '')}`
  }
  const nested = (depth) =>
    `{"type":1,"invocationId":"0","target":"echo","arguments":[${'['.repeat(depth - 2)}${']'.repeat(depth - 2)}]}\x1e`
  const bomb = () => frame(
    FIN | COMPRESSED | BINARY,
    deflateRawSync(Buffer.alloc(500 * MiB), { finishFlush: constants.Z_SYNC_FLUSH }).subarray(0, -4)
  )
  const tiny = frame(FIN | TEXT, 'x')

  return [
    ['maxPayload', '1 MiB', /^admitted/, write(() => frame(FIN | BINARY, Buffer.alloc(MiB)))],
    ['maxPayload', '1 MiB + 1', /1009 maxPayload/, write(() => frame(FIN | BINARY, Buffer.alloc(MiB + 1)))],
    [
      'maxPayload',
      '200 MiB of a 1 GiB frame',
      /1009 maxPayload/,
      write(() => frame(FIN | BINARY, Buffer.alloc(200 * MiB), 1024 * MiB))
    ],
    ['maxPayload', '500 MiB, compressed', /1009 maxPayload/, write(bomb, { perMessageDeflate: true })],
    [
      'fragments (of ws)',
      '5 million empty ones',
      /^1008/,
      write(() => Buffer.concat([frame(TEXT, ''), repeated(frame(0, ''), 5e6)]))
    ],
    ['maxMessagesPerSecond', '5,000', /^admitted/, write(() => repeated(tiny, 4999))],
    ['maxMessagesPerSecond', '5,001', /4429 maxMessagesPerSecond/, write(() => repeated(tiny, 5000))],
    ['maxMessagesPerSecond', '5 million', /4429 maxMessagesPerSecond/, write(() => repeated(tiny, 5e6))],
    [
      'maxMessagesPerSecond',
      '5 million pings',
      /4429 maxMessagesPerSecond/,
      write(() => repeated(frame(FIN | PING, ''), 5e6))
    ],
    ['maxBufferedBytes', '64 kB messages, unread', /1013 maxBufferedBytes at 4\.[01] /, stall(64_000, 1)],
    ['maxBufferedBytes', '10-byte messages, unread', /1013 maxBufferedBytes at 4\.0 /, stall(10, 4)],
    ['maxConnectionsPerUser', '1,000', /^1000 admitted$/, crowd(1000, '/')],
    ['maxConnectionsPerUser', '5,000', /^1000 admitted, then 429 .*maxConnectionsPerUser/, crowd(5000, '/')],
    ['maxConnections of 500', '500', /^500 admitted$/, crowd(500, '/small')],
    [
      'maxConnections of 500',
      '5,000',
      /^500 admitted, then 503 .*maxConnections/,
      crowd(5000, '/small', (sub) => sign({ sub }))
    ],
    ['maxRooms', '1,000', /^1000 admitted$/, join(1000)],
    ['maxRooms', '100,000', /^1000 admitted, then .*maxRooms/, join(100_000)],
    ['maxRooms', '1,000 names, each cut from 500 kB', /^1000 admitted$/, async () => {
      const peer = await connect('/rooms')
      for (let nth = 0; nth < 1000; nth++) peer.send(`a-room-with-a-long-name-${nth} `.padEnd(500_000, 'x'))
      return `${(await peer.take(1000)).length} admitted`
    }],
    [
      'handshakeTimeout of 500',
      '1,000 checks that hang',
      /^0 admitted, then 503 .*handshakeTimeout/,
      crowd(1000, '/stuck')
    ],
    ['held messages', '200 MiB, with no listener', /^paused/, async () => {
      const { socket } = await connect('/deaf')
      socket._socket.write(repeated(frame(FIN | BINARY, Buffer.alloc(MiB)), 200))
      return once(socket._socket, 'drain', { signal: AbortSignal.timeout(1000) }).then(
        () => 'all was read', () => 'paused'
      )
    }],
    ['refreshes', '10,000', /4429 20 refreshes/, async () => {
      const peer = await connect('/', { protocols: ['ws-auth.v1'] })
      const { marker } = JSON.parse(await peer.next())
      for (let id = 0; id < 10_000; id++) peer.send(marker + JSON.stringify({ type: 'refresh', id, token }))
      return closeOf(peer)
    }],
    ['tickets of one user', '50,000 of 8 kB; each cancels the oldest', /^50000 admitted$/, tickets(1, 50_000, 4000)],
    ['tickets of all users', '30,000 of 8 kB', /64 MiB of unused tickets/, tickets(30, 1000, 4000)],
    ['hub maxDepth', '64', /admitted/, hub(nested(64))],
    ['hub maxDepth', '65', /deeper than 64/, hub(nested(65))],
    ['hub maxDepth', '500,000', /deeper than 64/, hub(nested(500_000))],
    ['hub maxPendingCalls', '4,000', /call 1001: .*maxPendingCalls/, hub(records(4000, call('never')))],
    ['hub maxStreams', '4,000', /maxStreams|maxPendingCalls/, hub(records(4000, call('stream', 4)))]
  ]
}
