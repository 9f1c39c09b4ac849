// What the included client's requests and a hub's have in common: opening a tunnel, uploading to it, and its end.
import { randomBytes } from 'node:crypto'
import { type IncomingHttpHeaders, IncomingMessage, type ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import type { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { beforeFirstLogLine, lineageOf, rootOf } from '../compat/fastify.js'
import type { Core } from '../core/core.js'
import { routeStateIn } from '../core/handshake/gate.js'
import { MAX_POST_BYTES } from '../protocol/fallback.js'
import { errors } from '../support/errors.js'
import { GrowingBuffer } from '../support/growing-buffer.js'
import type { Address } from './address.js'
import { Relay, unknownConnection } from './relay.js'
import { Tunnel } from './tunnel.js'

/** An upload to a socket that the server is not reading is offered again, at most this far apart. */
const LONGEST_PAUSE = 1000

/** What would make the upgrade differ from a WebSocket's, or holds a secret of the fallback's. */
const LEFT_OUT = /^(?::|ws-auth-|content-length$|transfer-encoding$|sec-websocket-|sec-ws-auth$)/

/** The upgrade that a GET stands for. Its other headers are the GET's own. */
interface Opening {
  readonly url: string
  readonly origin: string | undefined
  readonly protocols?: string
  readonly createTunnel: () => Tunnel
  /** Answers, if the URL has no fallback. */
  readonly refuseUrl?: () => void
}

/** One POST. */
interface Upload {
  readonly maxBytes: number
  /** The body, if a hook has put another stream in the request's place. */
  readonly source?: Readable
  /** How many bytes the client has sent before, if its protocol says so. */
  readonly offset?: number
  /** Turns the body into a client's frames, if it is not frames already. */
  readonly toFrames?: (body: Buffer) => Buffer
}

/** A WebSocket has `Origin`, but a GET to the page's own origin does not. A page cannot forge `Referer` either. */
export const namedOrigin = ({ origin, referer = '' }: IncomingHttpHeaders): string | undefined =>
  origin ?? /^[^/]+\/\/[^/]+/.exec(referer)?.[0]

const conflict = (problem: string): Error => new errors.FST_WS_AUTH_FALLBACK_CONFLICT(problem)

/** A body may take `timeout` for each 64 KiB. */
function readBody (request: IncomingMessage, { maxBytes, source = request }: Upload, timeout: number): Promise<Buffer> {
  const body = new GrowingBuffer()
  return new Promise((resolve, reject) => {
    const fail = (error: Error): void => {
      clearTimeout(timer)
      source.off('data', add)
      reject(error)
    }
    const giveUp = (): void => fail(new errors.FST_WS_AUTH_FALLBACK_UNFINISHED())
    const timer = setTimeout(giveUp, timeout)
    function add (chunk: Buffer): void {
      if (body.length + chunk.length > maxBytes) return fail(new errors.FST_WS_AUTH_FALLBACK_TOO_BIG(maxBytes))
      if (body.length % MAX_POST_BYTES + chunk.length >= MAX_POST_BYTES) timer.refresh()
      body.append(chunk, maxBytes)
    }
    if (request.aborted || source.destroyed) return giveUp()
    // Under HTTP/2, a body that was cut off has an `end` too.
    request.on('aborted', giveUp)
    source.on('data', add).on('error', giveUp).on('end', () => {
      clearTimeout(timer)
      resolve(body.bytes)
    })
  })
}

/** One for each Fastify app. */
export class Bridge {
  readonly root: FastifyInstance
  readonly core: Core
  readonly relay: Relay
  /** The scopes that were given to `addFallback`. */
  readonly scopes: FastifyInstance[] = []
  /** Each sees every plain request before the router does. */
  readonly beforeRouting: Array<(request: IncomingMessage) => void> = []
  readonly #uploading = new Set<string>()
  /** Set while an upgrade is being routed. */
  #refuseUrl: (() => void) | undefined
  #onEmpty: (() => void) | undefined

  constructor (app: FastifyInstance, core: Core) {
    this.root = rootOf(app)
    this.core = core
    this.relay = new Relay(core.cluster.link)
    core.features.push(this.relay)
    beforeFirstLogLine(app, (request, reply) => this.#checkRoute(request, reply))
  }

  /** Resolves once this node has no tunnel. */
  async emptied (): Promise<void> {
    if (this.relay.tunnels.size > 0) await new Promise<void>((resolve) => { this.#onEmpty = resolve })
  }

  covers (scope: FastifyInstance): boolean {
    return lineageOf(scope).some((candidate) => this.scopes.includes(candidate))
  }

  /**
   * Sends an upgrade through the server, as `injectWS` does, with a new tunnel as its socket.
   * From here on the plugin sees a WebSocket.
   */
  open ({ name, key }: Address, response: ServerResponse, opening: Opening): void {
    const { url, origin, protocols, createTunnel, refuseUrl } = opening
    const { tunnels } = this.relay
    const given: IncomingHttpHeaders = { ...response.req.headers, origin }
    // A response that waits behind another never hears of its client's end.
    if (response.socket === null) throw conflict('it is pipelined')
    if (tunnels.has(name)) throw conflict('the connection is open already')
    // By now @fastify/websocket may have stopped listening.
    if (this.core.shutdown.hasBegun) throw new errors.FST_WS_AUTH_SHUTTING_DOWN()
    const tunnel = createTunnel().on('close', () => {
      tunnels.delete(name)
      if (tunnels.size === 0) this.#onEmpty?.()
    })
    tunnels.set(name, { tunnel, key })

    const headers: IncomingHttpHeaders = given[':authority'] === undefined ? {} : { host: String(given[':authority']) }
    for (const [header, value] of Object.entries(given)) {
      if (value !== undefined && !LEFT_OUT.test(header)) headers[header] = value
    }
    headers.connection = 'Upgrade'
    headers.upgrade = 'websocket'
    headers['sec-websocket-version'] = '13'
    headers['sec-websocket-key'] = randomBytes(16).toString('base64')
    if (protocols) headers['sec-websocket-protocol'] = protocols
    const upgrade = Object.assign(new IncomingMessage(tunnel as unknown as Socket), {
      method: 'GET', url, headers, upgrade: true, complete: true, httpVersion: '1.1'
    })
    upgrade.httpVersionMajor = upgrade.httpVersionMinor = 1
    upgrade.rawHeaders = Object.entries(headers).flat().map(String)
    this.#refuseUrl = refuseUrl
    this.root.server.emit('upgrade', upgrade, tunnel, Buffer.alloc(0))
    this.#refuseUrl = undefined
  }

  /** Hands a POST's body to its tunnel, whole or not at all. Gives how many bytes that tunnel has sent. */
  async upload (address: Address, response: ServerResponse, upload: Upload): Promise<number> {
    const { maxBytes, offset, toFrames } = upload
    const { req: request } = response
    const { limits, shutdown } = this.core
    const isAnotherUnderWay = this.#uploading.has(address.name)
    try {
      if (isAnotherUnderWay) throw conflict('another POST of this connection is under way')
      if (Number(request.headers['content-length']) > maxBytes) throw new errors.FST_WS_AUTH_FALLBACK_TOO_BIG(maxBytes)
      this.#uploading.add(address.name)
      // No body is read, or given to the broker, for a tunnel that does not exist.
      const deliver = await this.relay.routeTo(address)
      const body = await readBody(request, upload, limits.handshakeTimeout)
      const frames = toFrames?.(body) ?? body
      for (let pause = 5; ; pause = Math.min(2 * pause, LONGEST_PAUSE)) {
        const receipt = await deliver(frames, offset)
        if (receipt === undefined) throw unknownConnection()
        if (receipt === 'out of order') throw conflict('the POST is out of order')
        if (receipt !== 'busy') return receipt
        await sleep(pause)
        if (request.socket.destroyed) throw new errors.FST_WS_AUTH_FALLBACK_UNFINISHED()
        if (shutdown.hasBegun) throw new errors.FST_WS_AUTH_SHUTTING_DOWN()
      }
    } finally {
      if (!isAnotherUnderWay) this.#uploading.delete(address.name)
      // Node would read the rest of the body.
      if (!request.complete && request.httpVersionMajor === 1) response.setHeader('connection', 'close')
    }
  }

  /** A server that has stopped listening would wait for a socket that falls idle only afterwards. */
  hangUpIfLast (response: ServerResponse): void {
    const { socket, httpVersionMajor } = response.req
    response.on('finish', () => this.root.server.listening || httpVersionMajor !== 1 || socket.end())
  }

  /** For a poll whose tunnel is not on this node. */
  async refuseIfElsewhere ({ name }: Address): Promise<void> {
    if (await this.relay.lookUp(name) !== undefined) throw new errors.FST_WS_AUTH_FALLBACK_WRONG_NODE()
  }

  /** Runs ahead of every hook, so a tunnel reaches no route but the guarded socket routes of the scopes. */
  #checkRoute (request: FastifyRequest, reply: FastifyReply): void {
    const tunnel: unknown = request.raw.socket
    if (!(tunnel instanceof Tunnel)) return
    if (routeStateIn(request.routeOptions.config)?.guard?.takesSockets && this.covers(request.server)) {
      tunnel.request = request
      // The body of a refusal is passed on as it is written.
      reply.raw.removeHeader('transfer-encoding')
    } else {
      reply.hijack()
      this.#refuseUrl?.()
      tunnel.destroy()
    }
  }
}
