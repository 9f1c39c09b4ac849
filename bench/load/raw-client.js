import { connect } from 'node:net'
import { connect as connectSecurely } from 'node:tls'
import { MARK, person } from '../harness/workload.js'
import { CLOSE, COMPRESSED_TEXT, maskedFrame, PING, PONG, readFrames, TEXT } from './frames.js'
import { History } from './history.js'

const MARK_BYTE = MARK.charCodeAt(0)
const ENVELOPE_BYTE = 0x17
const LINE_FEED = 0x0a
const NO_CODE = 1005
const NO_CLOSE_FRAME = 1006

/** All sockets read into this, so that a read allocates nothing. */
const readBuffer = Buffer.allocUnsafe(256 * 1024)

/** A WebSocket client that costs less than the servers that it loads. `owner` has `message`, `closed` and `fail`. */
export class RawClient {
  /** The id of the last message from each source. */
  lastIds = []
  bytesRead = 0
  #history = History.empty
  #owner
  #wire
  #socket
  #rest
  #refuse
  #upgraded = false
  #closed = false

  /** With a `secureContext`, it speaks TLS. */
  constructor (owner, port, wire, { index, token }, secureContext) {
    this.#owner = owner
    this.#wire = wire
    this.index = index
    this.token = token
    this.person = person(index)
    this.opened = new Promise((resolve, reject) => {
      this.admitted = resolve
      this.#refuse = reject
    })
    const options = {
      host: '127.0.0.1',
      port,
      noDelay: true,
      onread: { buffer: readBuffer, callback: (length) => this.#read(length) }
    }
    this.#socket = secureContext ? connectSecurely({ ...options, secureContext }) : connect(options)
    this.#socket.on('error', this.#refuse).on('close', () => this.#end(NO_CLOSE_FRAME))
    this.#socket.write(`GET ${wire.path} HTTP/1.1\r\nHost: 127.0.0.1:${port}\r\n${this.openingHeaders(wire)}\r\n`)
  }

  /** How the answer to its first request must begin. */
  get acceptance () {
    return 'HTTP/1.1 101'
  }

  openingHeaders (wire) {
    return 'Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n' +
      `Sec-WebSocket-Key: YmVuY2htYXJrIG5vbmNlIQ==\r\n${wire.headers(this.token)}`
  }

  send (payload, opcode = TEXT) {
    this.#socket.write(maskedFrame(opcode, payload))
  }

  sendText (text) {
    this.send(Buffer.from(text))
  }

  /** A reset leaves no port waiting in TIME_WAIT. */
  reset () {
    if (this.#closed) return
    this.#closed = true
    if (this.#socket.encrypted) this.#socket.destroy()
    else if (!this.#socket.destroyed) this.#socket.resetAndDestroy()
  }

  frame (opcode, bytes, start, end) {
    if (opcode === COMPRESSED_TEXT) {
      const { text } = this.#history = this.#history.after(bytes.subarray(start, end))
      return this.frame(TEXT, text, 0, text.length)
    }
    if (this.#wire.hasTags && bytes[start] === ENVELOPE_BYTE) start = bytes.indexOf(LINE_FEED, start) + 1
    const idAt = start + this.#wire.prefix.length + 1
    const isData = opcode === (this.#wire.opcode ?? TEXT)
    if (isData && idAt < end && bytes[idAt - 1] === MARK_BYTE) return this.#owner.message(this, bytes, start, end, idAt)
    const payload = bytes.subarray(start, end)
    if (opcode === PING) {
      this.send(payload, PONG)
    } else if (opcode === CLOSE) {
      this.send(payload, CLOSE)
      this.#end(payload.length > 0 ? payload.readUInt16BE() : NO_CODE)
    } else if (!isData || this.#wire.other(this, payload.toString('latin1')) === false) {
      this.#owner.fail(`${this.person.user} got an unexpected frame with opcode ${opcode}: ${payload.subarray(0, 80)}`)
    }
  }

  #read (length) {
    this.bytesRead += length
    const bytes = this.#rest ? Buffer.concat([this.#rest, readBuffer.subarray(0, length)]) : readBuffer
    const end = this.#rest ? bytes.length : length
    let position = this.#upgraded ? 0 : this.#readResponse(bytes.toString('latin1', 0, end))
    if (this.#upgraded) position = readFrames(bytes, position, end, this)
    this.#rest = position < end ? Buffer.from(bytes.subarray(position, end)) : undefined
  }

  #readResponse (text) {
    const headEnd = text.indexOf('\r\n\r\n')
    if (headEnd < 0) return 0
    if (text.startsWith(this.acceptance)) {
      this.#upgraded = true
      this.#wire.upgraded(this)
    } else {
      this.#refuse(new Error(`${this.person.user} was refused: ${text}`))
    }
    return headEnd + 4
  }

  #end (code) {
    if (this.#closed) return
    this.#closed = true
    this.#refuse(new Error(`${this.person.user} was closed with ${code} before it was admitted`))
    this.#owner.closed(this, code)
  }
}
