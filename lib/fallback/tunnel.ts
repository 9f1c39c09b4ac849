import type { ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { Duplex } from 'node:stream'
import type { FastifyRequest } from 'fastify'
import { writeAtOnce, type WriteCallback } from '../compat/ws.js'
import { errors } from '../support/errors.js'

/** Below the time after which common proxies give up on an answer. */
const LONGEST_POLL = 25_000

/** How long a client that polls may have no request open. */
const LONGEST_GAP = 30_000

/** What belongs to the upgrade's own connection, and not to the response that stands in for it. */
const HOP_HEADER = /^(?:connection|keep-alive|upgrade|sec-websocket-)/

const NO_BYTES = Buffer.alloc(0)

/** Every GET of a connection has the same URL. */
export const NO_STORE = { 'cache-control': 'no-store, no-transform' }

/** How many bytes the tunnel has sent so far, or why it has not taken an upload. */
export type Receipt = number | 'busy' | 'out of order'

/** The head of the server's answer to an upgrade, and the bytes behind it. */
function readAnswer (bytes: Buffer): { status: number, headers: Array<[string, string]>, rest: Buffer } {
  const end = bytes.indexOf('\r\n\r\n')
  const [first, ...lines] = bytes.toString('latin1', 0, end).split('\r\n')
  const headers = lines.map((line): [string, string] => {
    const colon = line.indexOf(':')
    return [line.slice(0, colon).toLowerCase(), line.slice(colon + 1).trim()]
  })
  return { status: Number(first!.split(' ')[1]), headers, rest: bytes.subarray(end + 4) }
}

/**
 * Stands in for the TCP socket of one upgrade. What the server writes leaves in one streamed response, or in one poll
 * after another. A write is done only when it has left, so the limits for slow readers hold as they do for a socket.
 */
export abstract class Tunnel extends Duplex {
  /** The socket of the request that opened it. */
  readonly peer: Socket
  readonly remoteAddress: string | undefined
  /** The upgrade, once it has been routed to a socket that has the fallback. */
  request: FastifyRequest | undefined
  stage: 'opening' | 'refusing' | 'streaming' | 'polling' = 'opening'
  bytesRead = 0
  bytesWritten = 0
  /** The response that takes the next bytes. */
  #response: ServerResponse | undefined
  /** The write that is not done. Its bytes wait for a poll, or are leaving in `response`. */
  #write: { readonly bytes: Buffer, readonly done: WriteCallback, readonly response?: ServerResponse } | undefined
  #timer: NodeJS.Timeout | undefined

  constructor (response: ServerResponse) {
    super()
    this.peer = response.req.socket
    // A closed socket no longer knows it.
    this.remoteAddress = this.peer.remoteAddress
    this.#attach(response)
  }

  /** The media type of its responses. */
  protected abstract get type (): string

  /** The first bytes of the stream. With none, the client polls from the start. */
  protected abstract greeting (protocol: string): Buffer | undefined

  get isOpen (): boolean {
    return this.stage === 'streaming' || this.stage === 'polling'
  }

  /** The peer's timeout may be that of a whole HTTP/2 session. */
  setTimeout (): this {
    return this
  }

  /** Takes the client's bytes, unless it has them already. It holds one upload that the server has not read. */
  receive (bytes: Buffer, offset = this.bytesRead): Receipt {
    if (offset + bytes.length <= this.bytesRead) return this.bytesWritten
    if (offset !== this.bytesRead) return 'out of order'
    if (this.readableLength > 0) return 'busy'
    this.feed(bytes)
    return this.bytesWritten
  }

  /** Has `response` take the next bytes, in place of an earlier poll. */
  poll (response: ServerResponse): void {
    this.#detach()?.writeHead(204, NO_STORE).end()
    this.#attach(response)
    this.#setTimer(LONGEST_POLL, () => this.#endPoll(NO_BYTES))
    const write = this.#write
    if (write !== undefined && write.response === undefined) this.#send(write.bytes, write.done)
  }

  /** Ends the streamed response, which makes a proxy that holds it back let go of it. */
  stopStreaming (): void {
    this.stage = 'polling'
    this.#detach()?.end()
  }

  /** The client has gone from the response that was open. */
  protected abandoned (): void {
    this.destroy()
  }

  protected feed (bytes: Buffer): void {
    this.bytesRead += bytes.length
    if (this.writable) this.push(bytes)
  }

  protected carry (bytes: Buffer, done: WriteCallback): void {
    this.#send(bytes, done)
  }

  override _read (): void {}

  override _write (chunk: Buffer, _encoding: unknown, done: WriteCallback): void {
    if (this.isOpen) return this.carry(chunk, done)
    if (this.stage === 'refusing') return this.#send(chunk, done)
    try {
      this.#answerUpgrade(chunk, done)
    } catch (error) {
      // A hook may write what is no answer, or one that HTTP/2 cannot carry.
      this.destroy()
      done(error as Error)
    }
  }

  override _writev (chunks: Array<{ chunk: Buffer }>, done: WriteCallback): void {
    this._write(Buffer.concat(chunks.map(({ chunk }) => chunk)), undefined, done)
  }

  /** No client can end its side of a tunnel, so both sides end together. */
  override _final (done: () => void): void {
    this.push(null)
    done()
  }

  override _destroy (error: Error | null, done: (error: Error | null) => void): void {
    const response = this.#detach()
    clearTimeout(this.#timer)
    if (this.stage === 'opening') response?.destroy()
    else if (this.stage === 'polling') response?.writeHead(204, NO_STORE).end()
    else response?.end()
    // Like a destroyed socket, it delivers only what the kernel takes at once.
    setImmediate(() => {
      this.#write?.response?.destroy()
      this.#finishWrite(new errors.FST_WS_AUTH_CONNECTION_CLOSED())
    })
    done(error)
  }

  #answerUpgrade (chunk: Buffer, done: WriteCallback): void {
    const response = this.#response!
    const { status, headers, rest } = readAnswer(chunk)
    // Another `upgrade` listener has answered, for a URL that has no fallback.
    if (this.request === undefined) throw new errors.FST_WS_AUTH_FALLBACK_UNAVAILABLE()
    // Early hints come ahead of the answer.
    if (status === 103) return rest.length > 0 ? this.#answerUpgrade(rest, done) : done()
    // A page cannot read why its WebSocket was refused. It reads this only if the app's own CORS headers allow that.
    if (status !== 101) for (const name of response.getHeaderNames()) response.removeHeader(name)
    const passed = headers.filter(([name]) => !HOP_HEADER.test(name))
    for (const [name] of passed) response.setHeader(name, passed.flatMap((pair) => pair[0] === name ? pair[1] : []))
    if (status !== 101) {
      response.writeHead(status, NO_STORE)
      this.stage = 'refusing'
      // No heartbeat watches a caller who was refused.
      this.#setTimer(LONGEST_GAP, () => this.destroy())
      return this.#send(rest, done)
    }

    const greeting = this.greeting(headers.find(([name]) => name === 'sec-websocket-protocol')?.[1] ?? '')
    if (greeting !== undefined) {
      // Without chunks, all receivers of a broadcast get the same bytes. And an nginx that buffers then holds even
      // the first bytes, which the client notices. With chunks, it would hold only the ends of large messages.
      response.removeHeader('transfer-encoding')
      const ending = response.req.httpVersionMajor === 1 && { connection: 'close' }
      response.writeHead(200, { ...this.#headers(), ...ending }).flushHeaders()
    }
    this.stage = greeting === undefined ? 'polling' : 'streaming'
    this.#send(greeting ?? NO_BYTES, (error) => rest.length > 0 && !error ? this.carry(rest, done) : done(error))
  }

  #headers (): Record<string, string> {
    return {
      ...NO_STORE,
      'content-type': this.type,
      'x-content-type-options': 'nosniff',
      // Asks nginx not to hold the response back.
      'x-accel-buffering': 'no'
    }
  }

  #send (bytes: Buffer, done: WriteCallback): void {
    const response = this.#response
    const isDirect = this.stage === 'streaming' && response?.req.httpVersionMajor === 1 && response.socket !== null
    const written = isDirect ? writeAtOnce(response.socket!, bytes) : 0
    if (response !== undefined) this.bytesWritten += bytes.length
    if (written === bytes.length && this.stage !== 'polling') return done()

    this.#write = { bytes, done, response }
    if (response === undefined) return
    const { socket } = response.req
    // Node says that a response has finished even if its socket broke on the way.
    if (this.stage === 'polling') this.#endPoll(bytes, () => this.#finishWrite(socket.errored))
    else response.write(bytes.subarray(written), (error) => this.#finishWrite(error))
  }

  #endPoll (bytes: Buffer, onFlushed?: () => void): void {
    this.#detach()!.writeHead(200, { ...this.#headers(), 'content-length': bytes.length }).end(bytes, onFlushed)
  }

  #finishWrite (error?: Error | null): void {
    const write = this.#write
    this.#write = undefined
    write?.done(error)
  }

  #attach (response: ServerResponse): void {
    this.#response = response
    // The app's `connectionTimeout` does not end an idle WebSocket either.
    if (response.req.httpVersionMajor === 1) response.socket?.setTimeout(0)
    response.on('close', () => {
      // No later poll can make up for bytes that were cut off.
      if (this.#write?.response === response) this.destroy()
      if (this.#response !== response) return
      this.#detach()
      this.abandoned()
    })
  }

  #detach (): ServerResponse | undefined {
    const response = this.#response
    this.#response = undefined
    this.#setTimer(LONGEST_GAP, () => this.destroy())
    return response
  }

  #setTimer (delay: number, task: () => void): void {
    clearTimeout(this.#timer)
    this.#timer = setTimeout(task, delay).unref()
  }
}

// What hooks, schemes and Fastify ask of `request.socket`.
for (const name of [
  'remotePort', 'remoteFamily', 'localAddress', 'localPort', 'address', 'setNoDelay', 'setKeepAlive',
  'encrypted', 'authorized', 'authorizationError', 'servername', 'getPeerCertificate'
]) {
  Object.defineProperty(Tunnel.prototype, name, {
    get (this: Tunnel): unknown {
      const value: unknown = Reflect.get(this.peer, name)
      return typeof value === 'function' ? value.bind(this.peer) : value
    }
  })
}
