// Tries at boot, on sockets that lead nowhere, all that the wire assumes about ws. Other versions and Bun may differ.
import type { IncomingMessage } from 'node:http'
import { Duplex } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { WebSocket, WebSocketServer } from 'ws'
import { divertFrames, peerHasClosed } from './ws.js'

const MAX_PAYLOAD = 2

const HEADERS = { upgrade: 'websocket', 'sec-websocket-version': '13', 'sec-websocket-key': `${'A'.repeat(22)}==` }

/** A client's frame, under a mask of zeros. */
function clientFrame (firstByte: number, size: number): Buffer {
  return Buffer.from([firstByte, 0x80 | size, ...Buffer.alloc(4 + size)])
}

/** The class of ws behind the app's own, whose constructor should not see a probe. */
function classOfWs (Socket: typeof WebSocket): typeof WebSocket {
  const Parent = Object.getPrototypeOf(Socket)
  return 'OPEN' in Parent ? classOfWs(Parent) : Socket
}

/** Gives `undefined` unless ws hands over a socket of our class at once. */
type Open = (transport: Duplex) => WebSocket | undefined
type Trial = (socket: WebSocket, transport: Duplex, written: Buffer[]) => Promise<boolean>

async function passes (open: Open, trial: Trial): Promise<boolean> {
  const written: Buffer[] = []
  const transport = new Duplex({
    read () {},
    write (chunk, _encoding, done) {
      written.push(chunk)
      done()
    }
  })
  try {
    const socket = open(transport)
    written.length = 0
    return socket !== undefined && await trial(socket, transport, written)
  } catch {
    return false
  } finally {
    transport.destroy()
  }
}

/** The socket's messages pass through `emit`, and it keeps the limit of its own upgrade. */
const takesOurSettings: Trial = async (socket, transport) => {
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
      taken += header.toString('hex') + Buffer.from(payload).toString('hex')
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

/** `guard` sets a server up as for guarded routes. The sockets that it makes have the member `mark`. */
export async function probeWs (
  like: WebSocketServer, guard: (server: WebSocketServer, maxPayload: number) => void, mark: symbol
): Promise<{ canGuard: boolean, canBatch: boolean }> {
  const open: Open = (transport) => {
    const Server = like.constructor as typeof WebSocketServer
    const server = new Server({ noServer: true, WebSocket: classOfWs(like.options.WebSocket as typeof WebSocket) })
    guard(server, MAX_PAYLOAD)
    let socket: WebSocket | undefined
    const request = { method: 'GET', url: '/', headers: HEADERS, socket: transport } as unknown as IncomingMessage
    server.handleUpgrade(request, transport, Buffer.alloc(0), (opened) => { socket = opened.on('error', () => {}) })
    return socket !== undefined && mark in Object.getPrototypeOf(socket) ? socket : undefined
  }
  const [canGuard, canBatch] = await Promise.all([passes(open, takesOurSettings), passes(open, hasOurInternals)])
  return { canGuard, canBatch }
}
