// Clients for networks that block WebSockets. They send only what their protocols need, as `RawClient` does.
import { Agent, request } from 'node:http'
import { person } from '../harness/workload.js'
import { maskedFrame, TEXT } from './frames.js'
import { RawClient } from './raw-client.js'

/** One connection that stays open, and takes a request at a time. */
function keptAlive (port, onFailure) {
  const agent = new Agent({ keepAlive: true, maxSockets: 1 })
  let isClosed = false
  const fail = (reason) => isClosed || onFailure(`a request failed: ${reason}`)
  return {
    ask (options, body, onAnswer) {
      if (isClosed) return
      request({ host: '127.0.0.1', port, agent, ...options }, (response) => {
        let text = ''
        response.setEncoding('latin1').on('data', (part) => { text += part })
        response.on('end', () => response.statusCode === 200 ? onAnswer?.(text) : fail(text))
      }).on('error', fail).end(body)
    },
    close () {
      isClosed = true
      agent.destroy()
    }
  }
}

/** The plugin's fallback: frames come down one response, and go up in POSTs. Those may have an `uploadPort`. */
export class StreamingClient extends RawClient {
  #uploads
  #sent = 0
  #isGreeted = false

  constructor (owner, port, wire, login) {
    super(owner, port, wire, login)
    this.#uploads = keptAlive(wire.uploadPort ?? port, (reason) => owner.fail(reason))
  }

  get acceptance () {
    return 'HTTP/1.1 200'
  }

  /** As long as the included client's. */
  get secret () {
    return String(this.index).padStart(64, '0')
  }

  openingHeaders (wire) {
    const headers = wire.headers(this.token).replace('Sec-WebSocket-Protocol', 'ws-auth-protocols')
    return `ws-auth-link: ${this.secret}\r\nsec-ws-auth: 1\r\n${headers}`
  }

  frame (opcode, bytes, start, end) {
    // The first names the subprotocol.
    if (this.#isGreeted) super.frame(opcode, bytes, start, end)
    this.#isGreeted = true
  }

  send (payload, opcode = TEXT) {
    const frame = maskedFrame(opcode, payload)
    const headers = { 'ws-auth-link': this.secret, 'sec-ws-auth': 1, 'ws-auth-offset': this.#sent }
    this.#uploads.ask({ method: 'POST', headers }, frame)
    this.#sent += frame.length
  }

  reset () {
    this.#uploads.close()
    super.reset()
  }
}

/** Socket.IO's long polling. It asks again as soon as it has an answer. */
export class PollingClient {
  lastIds = []
  #path = '/socket.io/?EIO=4&transport=polling'
  #polls
  #uploads

  constructor (owner, port, wire, { index, token }) {
    Object.assign(this, { token, person: person(index) })
    let refuse
    this.opened = new Promise((resolve, reject) => {
      this.admitted = resolve
      refuse = reject
    })
    const fail = (reason) => {
      refuse(new Error(reason))
      owner.fail(reason)
    }
    this.#polls = keptAlive(port, fail)
    this.#uploads = keptAlive(port, fail)
    const poll = () => this.#polls.ask({ path: this.#path }, undefined, (text) => {
      if (text.startsWith('0{')) this.#path += `&sid=${JSON.parse(text.slice(1)).sid}`
      poll()
      for (const packet of text.split('\x1e')) {
        const bytes = Buffer.from(packet, 'latin1')
        if (packet.startsWith(wire.prefix)) owner.message(this, bytes, 0, bytes.length, wire.prefix.length + 1)
        else if (wire.other(this, packet) === false) fail(`${this.person.user} got the packet ${packet}`)
      }
    })
    poll()
  }

  send (payload) {
    this.#uploads.ask({ method: 'POST', path: this.#path }, payload)
  }

  sendText (text) {
    this.send(text)
  }

  reset () {
    this.#polls.close()
    this.#uploads.close()
  }
}
