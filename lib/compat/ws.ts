// All that leans on the internals of ws and of Node's sockets, to write faster: ws cannot send a ready frame.
// ws-probe.ts tries those of ws at boot. Those of Node may be missing.
import { writeSync } from 'node:fs'
import { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import type { WebSocket } from 'ws'

export type WriteCallback = (error?: Error | null) => void

/** A frame's header, and perhaps a payload. */
export type FrameParts = [Buffer, (Buffer | string)?]

/** Takes each frame that ws has built. */
export interface FrameSink {
  takeFrame (parts: FrameParts, callback: WriteCallback | undefined): void
}

const kSink = Symbol('fastify-ws-auth.sink')

interface Sender {
  sendFrame: FrameSink['takeFrame']
  [kSink]?: FrameSink
}

type Transport = Duplex & { timeout?: number, _handle?: { writeQueueSize?: number, fd?: number } | null }

const inside = (socket: WebSocket) => socket as unknown as {
  _sender: Sender
  _receiver?: { _buffers?: Buffer[], _fragments?: Buffer[] }
  _closeFrameReceived: boolean
}

/** Bytes that the kernel has not taken yet. Unlike `writableLength`, it shrinks during one large write. */
export function unwrittenBytes (transport: Transport): number {
  return transport.writableLength + (transport._handle?.writeQueueSize ?? 0)
}

/**
 * Offers a chunk to the kernel, and gives how much it took. Going round the stream saves a tenth of a write's cost.
 * Only for an idle, plain socket: a TLS socket is a subclass, and its descriptor would take the bytes unencrypted.
 * A socket with a timeout or a cork has to see its writes.
 */
export function writeAtOnce (transport: Transport, chunk: Buffer): number {
  const isPlain = Object.getPrototypeOf(transport) === Socket.prototype && !transport.timeout
  const isIdle = transport.writableCorked === 0 && transport.writableLength === 0
  // Windows gives -1.
  const fd = isPlain && isIdle ? transport._handle?.fd ?? -1 : -1
  try {
    return fd < 0 ? 0 : writeSync(fd, chunk)
  } catch {
    // The stream waits out a full buffer, and reports a broken link.
    return 0
  }
}

function divertedSendFrame (this: Sender, parts: FrameParts, callback: WriteCallback | undefined): void {
  this[kSink]!.takeFrame(parts, callback)
}

export function divertFrames (socket: WebSocket, sink: FrameSink): void {
  const sender = inside(socket)._sender
  sender[kSink] = sink
  sender.sendFrame = divertedSendFrame
}

export const peerHasClosed = (socket: WebSocket): boolean => inside(socket)._closeFrameReceived

/** ws keeps an unfinished message for as long as anything holds its closed socket, as a call with `retry` may. */
export function dropUnfinishedMessage (socket: WebSocket): void {
  const { _receiver: receiver } = inside(socket)
  for (const pieces of [receiver?._buffers, receiver?._fragments]) pieces?.splice(0)
}

/** The listener through which ws reads the transport, right after the upgrade. Bun reads without one. */
export const readerOf = (transport: Duplex): unknown => transport.listeners('data').at(-1)

/**
 * Does without `peerHasClosed`, by the arguments of a `socket.close`. ws stops reading before it answers a close or a
 * bad frame. Only to a close does it answer with no code, or with bytes.
 */
export function isAnsweringClose (transport: Duplex, reader: unknown, code: unknown, reason: unknown): boolean {
  const stoppedReading = reader !== undefined && !transport.listeners('data').some((other) => other === reader)
  return stoppedReading && (code === undefined || Buffer.isBuffer(reason))
}
