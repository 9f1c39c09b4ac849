// Tries, on sockets that lead nowhere, all that the wire assumes about ws.
import type { IncomingMessage } from 'node:http'
import { Duplex } from 'node:stream'
import { setImmediate } from 'node:timers'
import type { FastifyBaseLogger } from 'fastify'
import type { WebSocket, WebSocketServer } from 'ws'
import { errors } from '../../support/errors.js'
import { BatchingOutbox } from './batching-outbox.js'
import { joinParts } from './frame.js'
import { type GuardedSocket, kLink } from './guarded-socket.js'
import type { Link } from './outbox.js'
import { PublicOutbox } from './public-outbox.js'
import { guardUpgrades } from './upgrades.js'
import { divertFrames, peerHasClosed } from '../../compat/ws.js'

const MAX_PAYLOAD = 2

const HEADERS = { upgrade: 'websocket', 'sec-websocket-version': '13', 'sec-websocket-key': Buffer.alloc(16).toString('base64') }

/** A client's frame, under a mask of zeros. */
const clientFrame = (firstByte: number, size: number): Buffer => Buffer.concat([Buffer.from([firstByte, 0x80 | size]), Buffer.alloc(4 + size)])

const nextTurn = (): Promise<void> => new Promise((resolve) => setImmediate(resolve))

/** The class of ws behind the app's own, whose constructor should not see a probe. */
function classOfWs (Socket: typeof WebSocket): typeof WebSocket {
  const Parent = Object.getPrototypeOf(Socket)
  return 'OPEN' in Parent ? classOfWs(Parent) : Socket
}

type Trial = (socket: GuardedSocket, transport: Duplex, written: Buffer[]) => Promise<boolean>

async function passes (like: WebSocketServer, trial: Trial): Promise<boolean> {
  const written: Buffer[] = []
  const transport = new Duplex({
    read () {},
    write (chunk, _encoding, done) {
      written.push(chunk)
      done()
    }
  })
  try {
    const Server = like.constructor as typeof WebSocketServer
    const server = new Server({ noServer: true, WebSocket: classOfWs(like.options.WebSocket as typeof WebSocket) })
    guardUpgrades(server, PublicOutbox, () => ({ maxPayload: MAX_PAYLOAD }))
    let socket: WebSocket | undefined
    const request = { method: 'GET', url: '/', headers: HEADERS, socket: transport } as unknown as IncomingMessage
    server.handleUpgrade(request, transport, Buffer.alloc(0), (opened) => { socket = opened.on('error', () => {}) })
    written.length = 0
    return socket !== undefined && await trial(socket as GuardedSocket, transport, written)
  } catch {
    return false
  } finally {
    transport.destroy()
  }
}

/** The socket is of our class, its messages pass through `emit`, and it keeps the limit of its own upgrade. */
const takesOurSettings: Trial = async (socket, transport) => {
  if (!(kLink in Object.getPrototypeOf(socket))) return false
  const sizes: number[] = []
  const { emit } = socket
  socket.emit = (event: string | symbol, ...args: unknown[]) => {
    if (event === 'message') sizes.push((args[0] as Buffer).length)
    return emit.call(socket, event, ...args)
  }
  for (const size of [MAX_PAYLOAD, MAX_PAYLOAD + 1]) transport.push(clientFrame(0x82, size))
  await nextTurn()
  return sizes.join() === String(MAX_PAYLOAD)
}

/** Every kind of frame comes to the sink at once, whole and with its callback, and the peer's close shows. */
const hasOurInternals: Trial = async (socket, transport, written) => {
  let taken = ''
  let calledBack = false
  divertFrames(socket, {
    takeFrame ([header, payload = ''], callback) {
      taken += joinParts(header, payload).toString('hex')
      callback?.()
    }
  })
  socket.send('a', () => { calledBack = true })
  socket.send(Buffer.from('b'))
  socket.ping()
  socket.pong()
  const sendsAtOnce = taken === '810161' + '820162' + '8900' + '8a00' && calledBack && peerHasClosed(socket) === false
  taken = ''
  transport.push(clientFrame(0x88, 0))
  await nextTurn()
  return sendsAtOnce && taken === '8800' && peerHasClosed(socket) === true && written.length === 0
}

/** Gives the fastest outbox that works with this server's copy of ws. Throws if sockets cannot be guarded at all. */
export async function chooseOutbox (server: WebSocketServer, log: FastifyBaseLogger): Promise<Link['Outbox']> {
  const [canGuard, canBatch] = await Promise.all([passes(server, takesOurSettings), passes(server, hasOurInternals)])
  if (!canGuard) {
    throw new errors.FST_WS_AUTH_INCOMPATIBLE('this implementation of ws ignores the WebSocket or maxPayload option, so its sockets cannot be guarded; use ws 8.23, or Bun 1.5 or later')
  }
  if (canBatch) return BatchingOutbox
  log.warn({ code: 'FST_WS_AUTH_SLOW_PATH' }, 'fastify-ws-auth does not know the internals of this implementation of ws, and uses its public API: every check holds, but broadcasts cost more')
  return PublicOutbox
}
