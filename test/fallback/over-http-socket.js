// A `ws` client whose bytes travel in the fallback's requests. Unlike the included client, it sends what a test tells
// it to, such as a ping or a bad frame, and it uses no timer that a fake clock could stop.
import { createHash, randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { request as httpRequest } from 'node:http'
import { Duplex } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import WebSocket from 'ws'
import {
  FRAMES_TYPE, LINK_HEADER, MAX_POST_BYTES, NO_PAGE_HEADER, OFFSET_HEADER, PROTOCOLS_HEADER
} from '../../dist/lib/protocol/fallback.js'

const ACCEPT_SUFFIX = '258EAFA5-E914-47DA-95CA-C5AB0DC85B11'

const formatHead = (status, lines) => `HTTP/1.1 ${status} \r\n${lines.map((line) => `${line}\r\n`).join('')}\r\n`

/** What `ws` takes for its TCP socket. As with a kernel, what it has accepted is still sent after `destroy()`. */
class Carrier extends Duplex {
  #url
  #polls
  #headers = { [LINK_HEADER]: randomUUID(), [NO_PAGE_HEADER]: 1 }
  #requests = new Set()
  #hasHungUp = false
  #unsent = []
  #uploads = Promise.resolve()
  #sent = 0
  #received = 0
  #onRead

  constructor (polls) {
    super()
    this.#polls = polls
  }

  /** Takes the place of sending `upgrade`, which is the request that `ws` has prepared. */
  start (upgrade, url) {
    this.#url = url.replace('ws', 'http')
    const { connection, upgrade: _, ...headers } = upgrade.getHeaders()
    if (headers.origin !== undefined) this.#headers.origin = headers.origin
    // A link that breaks shows as the end of its bytes. Only one that never opened has an error.
    this.#open(headers).then(() => this.push(null), (error) => this.#received ? this.push(null) : this.destroy(error))
  }

  async #request (headers, body) {
    if (this.#hasHungUp) throw new Error('the client has hung up')
    const request = httpRequest(this.#url, { method: body ? 'POST' : 'GET', headers: { ...this.#headers, ...headers } })
    this.#requests.add(request.on('close', () => this.#requests.delete(request)))
    const [response] = await once(request.on('error', () => {}).end(body), 'response')
    return response
  }

  #poll () {
    return this.#request({ [OFFSET_HEADER]: this.#received })
  }

  async #open ({ 'sec-websocket-key': key, 'sec-websocket-protocol': protocols = '', ...headers }) {
    const response = await this.#request({ ...headers, [PROTOCOLS_HEADER]: protocols })
    const lines = Object.entries(response.headersDistinct)
      .flatMap(([name, values]) => values.map((value) => `${name}: ${value}`))
      .filter((line) => !/^(connection|transfer-encoding):/.test(line))
    if (response.headers['content-type'] !== FRAMES_TYPE) {
      this.push(formatHead(response.statusCode, lines))
      return this.#read(response)
    }

    const take = async (size) => {
      for (let bytes; ; await once(response, 'readable')) if ((bytes = response.read(size))) return bytes
    }
    const [, length] = await take(2)
    if (length > 0) lines.push(`sec-websocket-protocol: ${await take(length)}`)
    this.#received = 2 + length
    // The first poll makes the server end the stream.
    if (this.#polls) await this.#poll().then(buffer, () => {})
    const accept = createHash('sha1').update(key + ACCEPT_SUFFIX).digest('base64')
    lines.push('connection: upgrade', 'upgrade: websocket', `sec-websocket-accept: ${accept}`)
    this.push(formatHead(101, lines))
    await this.#read(response)
    while (this.#polls) {
      const answer = await this.#poll()
      if (answer.statusCode !== 200) return answer.resume()
      await this.#read(answer)
    }
  }

  async #read (response) {
    for await (const chunk of response) {
      this.#received += chunk.length
      if (!this.push(chunk)) await new Promise((resolve) => { this.#onRead = resolve })
    }
  }

  async #upload () {
    const bytes = Buffer.concat(this.#unsent.splice(0))
    for (let at = 0; at < bytes.length; at += MAX_POST_BYTES) {
      const piece = bytes.subarray(at, at + MAX_POST_BYTES)
      const { statusCode } = (await this.#request({ [OFFSET_HEADER]: this.#sent }, piece)).resume()
      if (statusCode !== 200) throw new Error(`a POST got ${statusCode}`)
      this.#sent += piece.length
    }
  }

  _read () {
    this.#onRead?.()
  }

  _write (chunk, _encoding, done) {
    // Until the answer has come, all that is written is the upgrade.
    if (this.#received > 0 && this.#unsent.push(Buffer.from(chunk)) === 1) {
      this.#uploads = this.#uploads.then(() => this.#upload())
      // The server's last bytes may still be on their way, so a failure only stops the uploads.
      this.#uploads.catch(() => {})
    }
    done()
  }

  _final (done) {
    this.#hangUp()
    done()
  }

  _destroy (error, done) {
    this.#hangUp()
    done(error)
  }

  #hangUp () {
    const abort = () => {
      if (this.#hasHungUp) return
      for (const request of this.#requests) request.destroy()
      // Between two polls, the server would wait 30 s for the next. One with a wrong offset stands in for TCP's reset.
      if (this.#polls && this.#received > 0) this.#request({ [OFFSET_HEADER]: 0 }).then(buffer).catch(() => {})
      this.#hasHungUp = true
    }
    this.#uploads.then(abort, abort)
  }
}

export const carriedWebSocket = ({ polls }) => class extends WebSocket {
  constructor (url, protocols, options) {
    const carrier = new Carrier(polls)
    super(url, protocols, {
      ...options,
      createConnection: () => carrier,
      finishRequest (upgrade, socket) {
        carrier.start(upgrade, socket.url)
        upgrade.end()
      }
    })
  }
}
