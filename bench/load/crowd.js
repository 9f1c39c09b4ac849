import { createSecureContext } from 'node:tls'
import { now } from '../harness/clock.js'
import { Ledger } from './ledger.js'
import { RawClient } from './raw-client.js'
import { wires } from './wires.js'

const HANDSHAKES_AT_ONCE = 50

/** The clients of one load process, and the ledger of what they are due. */
export class Crowd extends Ledger {
  clients = []
  wire
  #audiences = new Map()
  #closes

  async connect ({ port, wire, ca, uploadPort }, logins) {
    const secureContext = ca && createSecureContext({ ca })
    this.wire = { ...wires[wire], uploadPort }
    const { Client = RawClient } = this.wire
    this.#audiences.clear()
    const waiting = logins.values()
    await Promise.all(Array.from({ length: HANDSHAKES_AT_ONCE }, async () => {
      for (const login of waiting) {
        const client = new Client(this, port, this.wire, login, secureContext)
        this.clients.push(client)
        await client.opened
      }
    }))
  }

  disconnect () {
    for (const client of this.clients.splice(0)) client.reset()
    this.#closes = undefined
  }

  /** The clients whose person has every value of `target`. */
  audience (target = {}) {
    const key = JSON.stringify(target)
    if (!this.#audiences.has(key)) {
      const wanted = Object.entries(target)
      this.#audiences.set(
        key,
        new Set(this.clients.filter(({ person }) => wanted.every(([name, value]) => person[name] === value)))
      )
    }
    return this.#audiences.get(key)
  }

  /** Makes a close with `code` due for every client. The object that it gives fills with each user's time of close. */
  expectCloses (code) {
    this.add(this.clients.length)
    this.#closes = { code, times: {} }
    return this.#closes.times
  }

  closed ({ person: { user } }, code) {
    if (code !== this.#closes?.code) return this.fail(`${user} was closed with ${code}`)
    this.#closes.times[user] = now()
    this.done()
  }
}
