// The wire moves one socket's bytes, and leaves every decision to the socket's owner (owner.ts). Two files ask it:
// this one, for what the app sends and for closes, and inbox.ts, for what arrives. upgrades.ts has ws make the sockets.
// A Message is framed once for all its receivers, waits in each one's Outbox, and is written when the Flusher runs.
import type { RawData, WebSocket } from 'ws'
import { dropUnfinishedMessage } from '../../compat/ws.js'
import { CloseCode } from '../../protocol/close-codes.js'
import { inCallersContext } from '../../support/async.js'
import type { Throttled } from '../../support/rates.js'
import type { Inbox } from './inbox.js'
import type { DirectSocket, Outbox, SendOptions, SocketSetup } from './outbox.js'
import type { WireOwner } from './owner.js'

export const kOwner = Symbol('fastify-ws-auth.owner')
/** Code that loads during the boot uses it, and after Jest's `resetModules` that code has its own copy of this file. */
export const kSetup = Symbol.for('fastify-ws-auth.setup')

interface SocketOwner extends WireOwner {
  readonly inbox: Inbox
  readonly outbox: Outbox
}

export interface GuardedSocket extends DirectSocket {
  [kOwner]: SocketOwner | undefined
  /** What the upgrade left for the outbox, until that is opened. */
  [kSetup]: SocketSetup | undefined
  readonly backpressure: Throttled & { readonly isOn: boolean }
}

/** Has `socket.protocol` name the app's subprotocol, which travels inside the one that ws agreed on. */
export function setProtocol (socket: WebSocket, protocol: string): void {
  Object.defineProperty(socket, 'protocol', { value: protocol, enumerable: true, configurable: true })
}

/**
 * The socket class for ws's `WebSocket` option. Handlers get an ordinary socket, whose traffic passes through its
 * owner's checks. Until it has an owner, it behaves as `Base` does. With `autoPong`, it answers pings in place of ws.
 */
export function guardedSocketClass (Base: typeof WebSocket, autoPong: boolean): typeof WebSocket {
  const base = Base.prototype as { send (data: unknown, options: unknown, callback: unknown): void }

  return class Guarded extends Base {
    // Private, so that nothing that walks the socket's properties finds them.
    #owner: SocketOwner | undefined
    #setup: SocketSetup | undefined
    #reportingBadFrame = false

    get [kOwner] (): SocketOwner | undefined { return this.#owner }
    set [kOwner] (owner) { this.#owner = owner }
    get [kSetup] (): SocketSetup | undefined { return this.#setup }
    set [kSetup] (setup) { this.#setup = setup }

    override emit (event: string | symbol, ...args: unknown[]): boolean {
      const owner = this.#owner
      if (event === 'ping' && autoPong && this.readyState === this.OPEN) this.pong(args[0])
      if (owner === undefined) return super.emit(event, ...args)
      switch (event) {
        case 'message':
          owner.inbox.message(args[0] as RawData, args[1] as boolean)
          return true
        case 'ping':
        case 'pong':
          owner.inbox.controlFrame(event, args)
          return true
        case 'close':
          owner.ended(args[0] as number, String(args[1]))
          owner.inbox.closed(args)
          dropUnfinishedMessage(this)
          return true
        case 'error':
          this.#reportingBadFrame = owner.shutOut
          owner.inbox.dispatch(event, args)
          this.#reportingBadFrame = false
          return true
        default:
          return super.emit(event, ...args)
      }
    }

    override send (data: unknown, options?: unknown, callback?: unknown): void {
      const owner = this.#owner
      if (owner === undefined) return base.send.call(this, data, options, callback)
      if (typeof options === 'function') [options, callback] = [undefined, options]
      callback = inCallersContext(callback)
      // If this closes the socket, ws answers the send as it answers any after a close.
      if (!owner.maySend()) return base.send.call(this, data, options, callback)
      if (!owner.outbox.isMidMessage) owner.beginMessage(data)
      owner.outbox.sendForApp(data, (options ?? undefined) as SendOptions | undefined, callback)
    }

    /** Past the checks, for the outbox. */
    sendDirect (data: unknown, options?: SendOptions, callback?: unknown): void {
      base.send.call(this, data, options, callback)
    }

    override close (code?: number, reason?: string | Buffer): void {
      const owner = this.#owner
      if (owner === undefined || !owner.open) return super.close(code, reason)
      const byPeer = owner.outbox.isAnswerToPeer(code, reason)
      // ws enforces this limit for us, and gives no reason.
      if (code === CloseCode.MessageTooBig && !byPeer) reason ??= 'maxPayload'
      owner.closeWith(code, String(reason ?? ''), byPeer, (finalCode) => super.close(finalCode, reason))
    }

    override terminate (): void {
      // @fastify/websocket terminates on each error. After a bad frame that would reset the connection
      // before the peer has read why, and the close that is under way has its own deadline.
      if (this.#reportingBadFrame) return
      this.#owner?.outbox.flushAll()
      this.#owner?.terminated()
      super.terminate()
    }
  } as unknown as typeof WebSocket
}
