import { once } from 'node:events'
import { connect } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { upgrade } from '../../test/helpers/peer.js'
import { Member } from './member.js'

export const TENANTS = 100

/** Keeps the connections, and does things to them. Each event that ends a connection opens another. */
export class Crowd {
  counts = {}
  #idle = []
  #users = 0
  #ledger
  #nodes
  #random

  /** `random(n)` gives a whole number below n. */
  constructor (ledger, nodes, random) {
    this.#ledger = ledger
    this.#nodes = nodes
    this.#random = random
  }

  async fill (size) {
    while (this.#idle.length < size) {
      await Promise.all(Array.from({ length: Math.min(100, size - this.#idle.length) }, () => this.#add()))
    }
  }

  async empty () {
    while (this.#idle.length > 0) {
      await Promise.all(this.#idle.splice(0, 100).map((member) => member.leave(1000, () => member.socket.close(1000))))
    }
  }

  async stir () {
    const name = this.#deck[this.#random(this.#deck.length)]
    this.counts[name] = (this.counts[name] ?? 0) + 1
    await this.#events[name]()
  }

  #deck = Object.entries({
    closes: 25,
    refreshes: 35,
    revocations: 10,
    expiries: 10,
    resets: 10,
    'bad frames': 5,
    'bad handshakes': 4,
    'stalled readers': 1
  })
    .flatMap(([name, weight]) => Array(weight).fill(name))

  #events = {
    closes: () => this.#replace((member) => member.leave(1000, () => member.socket.close(1000))),

    // A reset throws away what was on its way, so it is owed nothing more.
    resets: () => this.#replace((member) => member.leave(1006, () => member.socket._socket.resetAndDestroy(), () => 0)),

    'bad frames': () => this.#replace((member) =>
      member.leave(1002, () => member.socket._socket.write(Buffer.from([0xff, ...this.#junk()])))
    ),

    refreshes: async () => {
      const member = this.#take()
      await member.moveTo((member.membership.tenant + 1 + this.#random(TENANTS - 1)) % TENANTS)
      this.#idle.push(member)
    },

    revocations: () => this.#replace((member) => member.leave(4401, async () => {
      const { user, token, membership } = member
      const target = [{ user }, { sid: user }, { jti: `${user} ${membership.tenant}` }][this.#random(3)]
      await this.#anyNode().child.call('revoke', target, Date.now() + 20_000)
      membership.lastRound = this.#ledger.issued
      await this.#expectRefusal(token)
    })),

    expiries: async () => {
      const member = this.#open(this.#anyNode(), this.#random(TENANTS), 5000)
      await member.leave(4401, () => member.welcomed, () => this.#ledger.settledBefore(member.membership.endsAt))
    },

    'stalled readers': async () => {
      const node = this.#anyNode()
      const member = this.#open(node, TENANTS)
      await member.welcomed
      await member.leave(1006, async () => {
        member.socket.pause()
        if (!await node.child.call('flood', member.user)) {
          this.#ledger.fault(`${member.user} stalled and was not dropped`)
        }
        // Longer than the server waits for an answer to its close.
        await sleep(4000)
        member.socket.terminate()
      }, () => 0)
    },

    'bad handshakes': async () => {
      await this.#expectRefusal(this.#junk().toString('base64url'))
      await once(connect(this.#anyNode().port, '127.0.0.1').on('error', () => {}).end(this.#junk()).resume(), 'close')
    }
  }

  #anyNode () {
    return this.#nodes[this.#random(this.#nodes.length)]
  }

  #junk () {
    return Buffer.from(Array.from({ length: 1 + this.#random(200) }, () => this.#random(256)))
  }

  #open (node, tenant, lifetime) {
    return new Member(this.#ledger, node.port, `user-${this.#users++}`, tenant, lifetime)
  }

  async #add () {
    const member = this.#open(this.#anyNode(), this.#random(TENANTS))
    await member.welcomed
    this.#idle.push(member)
  }

  #take () {
    return this.#idle.splice(this.#random(this.#idle.length), 1)[0]
  }

  async #replace (end) {
    await end(this.#take())
    await this.#add()
  }

  async #expectRefusal (token) {
    const { status, peer } = await upgrade(`ws://127.0.0.1:${this.#anyNode().port}`, { token })
    peer?.socket.terminate()
    if (status !== 401) this.#ledger.fault(`a revoked or made-up token got ${status}`)
  }
}
