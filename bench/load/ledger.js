import { Tally } from '../harness/tally.js'
import { ID_DIGITS, messageText } from '../harness/workload.js'

const ZERO = '0'.charCodeAt(0)

/** Holds each message until all of its audience, and nobody else, has had its exact bytes, once and in order. */
export class Ledger extends Tally {
  nextId = 1
  #open = new Map()

  /**
   * Enters the next message and gives its bytes. `audience` is a set of clients; order is kept per `source`;
   * `arrived` is called when the last of them has it.
   */
  enter (wire, audience, { size, source = 0, arrived } = {}) {
    const id = this.nextId++
    const bytes = Buffer.from(wire.prefix + messageText(id, size) + wire.suffix, 'latin1')
    this.#open.set(id, { bytes, audience, source, arrived, missing: audience.size })
    this.add(audience.size)
    return bytes
  }

  message (client, bytes, start, end, idAt) {
    let id = 0
    for (let digit = 0; digit < ID_DIGITS; digit++) id = id * 10 + bytes[idAt + digit] - ZERO
    const entry = this.#open.get(id)
    if (entry === undefined || client.lastIds[entry.source] >= id) {
      return this.#reject(client, id, 'twice, out of order or unasked')
    }
    if (!entry.audience.has(client)) return this.#reject(client, id, 'though it was for others')
    if (entry.bytes.compare(bytes, start, end) !== 0) return this.#reject(client, id, 'with other bytes than were sent')
    client.lastIds[entry.source] = id
    if (--entry.missing === 0) {
      this.#open.delete(id)
      entry.arrived?.()
    }
    this.done()
  }

  #reject (client, id, fault) {
    this.fail(`${client.person.user} got message ${id} ${fault}`)
  }
}
