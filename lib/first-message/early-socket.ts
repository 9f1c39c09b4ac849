import type { Duplex } from 'node:stream'
import type { RawData, WebSocket } from 'ws'
import { destroyIfIgnored } from '../core/wire/closing.js'
import { type GuardedSocket, kSetup } from '../core/wire/guarded-socket.js'
import { OVERHEAD } from '../core/wire/held-messages.js'
import { unpooledCopy } from '../support/buffers.js'
import type { FirstMessageUpgrade } from './early-upgrade.js'

/** The longest header of a client's frame. */
const FRAME_HEADER = 14

/** Messages that may come ahead of the token. Bytes alone would let thousands of tiny ones stay in memory. */
const MAX_AHEAD = 500

/** What may follow the token. The socket is paused by then, so this is only what was in the same read. */
const MAX_FOLLOWING = 512 * 1024

export interface RawMessage {
  readonly data: Buffer
  readonly isBinary: boolean
}

/** An open socket that has no owner yet. It keeps what the peer says, within bounds, and sends nothing. */
export class EarlySocket {
  readonly #socket: WebSocket
  readonly #transport: Duplex
  readonly #clients: Set<WebSocket> | undefined
  readonly #maxFirstBytes: number
  readonly #upgrade: FirstMessageUpgrade
  readonly #held: RawMessage[] = []
  #awaitsToken = true
  #bytesRead = 0
  #bytesUpToToken = 0
  #heldCost = 0
  #closeArguments: unknown[] | undefined

  /** `clients` is the server's set, which apps loop over to broadcast. The socket joins it at the handover. */
  constructor (
    socket: GuardedSocket, clients: Set<WebSocket> | undefined, maxFirstBytes: number, upgrade: FirstMessageUpgrade
  ) {
    this.#socket = socket
    this.#transport = socket[kSetup]!.transport
    this.#clients = clients
    this.#maxFirstBytes = maxFirstBytes
    this.#upgrade = upgrade
    clients?.delete(socket)
    socket.on('message', this.#onMessage).on('ping', this.#onPing).on('close', this.#onClose).on('error', ignore)
    this.#transport.on('data', this.#onBytes)
  }

  /** Gives the socket to `take`, and then has it emit again all that the peer has said. */
  handOver (take: (socket: WebSocket) => void): void {
    const socket = this.#socket
    const held = this.#stopListening()
    if (this.#closeArguments === undefined) this.#clients?.add(socket)
    socket.resume()
    take(socket)
    socket.off('error', ignore)
    for (const { data, isBinary } of held) socket.emit('message', data, isBinary)
    if (this.#closeArguments !== undefined) socket.emit('close', ...this.#closeArguments)
  }

  /** Hears nothing from now on, and closes after `pause` milliseconds. */
  close (code: number, reason: string, pause: number): void {
    this.#stopListening()
    // ws would go on gathering a message, up to maxPayload. The bytes are dropped unread instead.
    this.#transport.removeAllListeners('data')
    if (pause <= 0 || this.#transport.destroyed) return this.#closeNow(code, reason)
    this.#socket.pause()
    const timer = setTimeout(() => this.#closeNow(code, reason), pause)
    this.#transport.once('close', () => clearTimeout(timer))
  }

  #closeNow (code: number, reason: string): void {
    this.#socket.close(code, reason)
    this.#socket.resume()
    this.#transport.resume().end()
    destroyIfIgnored(this.#transport)
  }

  #stopListening (): RawMessage[] {
    this.#socket.off('message', this.#onMessage).off('ping', this.#onPing).off('close', this.#onClose)
    this.#transport.off('data', this.#onBytes)
    return this.#held.splice(0)
  }

  /** ws has seen the chunk already. It reports nothing of a message until that is whole. */
  readonly #onBytes = (chunk: Buffer): void => {
    this.#bytesRead += chunk.length
    if (this.#awaitsToken && this.#bytesRead > this.#maxFirstBytes + FRAME_HEADER) this.#upgrade.overflowed(true)
  }

  readonly #onMessage = (raw: RawData, isBinary: boolean): void => {
    const data = raw as Buffer
    if (this.#awaitsToken) this.#bytesUpToToken += data.length
    if (this.#bytesUpToToken > this.#maxFirstBytes) return this.#upgrade.overflowed(true)
    const isFull = this.#awaitsToken ? this.#held.length > MAX_AHEAD : !this.#hasRoomFor(data)
    if (isFull) return this.#upgrade.overflowed(false)
    const message = { data: unpooledCopy(data), isBinary }
    this.#held.push(message)
    if (!this.#awaitsToken || this.#upgrade.precedesToken(message)) return
    this.#awaitsToken = false
    this.#socket.pause()
    this.#upgrade.first(message)
  }

  /** Each ping is answered, so pings have a price too. */
  readonly #onPing = (data: Buffer): void => {
    if (!this.#hasRoomFor(data)) this.#upgrade.overflowed(false)
  }

  readonly #onClose = (...args: unknown[]): void => {
    this.#closeArguments = args
  }

  #hasRoomFor (data: Buffer): boolean {
    this.#heldCost += OVERHEAD + data.length
    return this.#heldCost <= MAX_FOLLOWING
  }
}

function ignore (): void {}
