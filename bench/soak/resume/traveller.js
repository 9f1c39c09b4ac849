import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from 'fastify-ws-auth/client'
import WebSocket from 'ws'
import { sign } from '../../../test/helpers/app.js'
import { confirmedBy, History } from './history.js'

export const NEW_ROLE = 'role changed while away'

/** One user on the real client. It holds all that it ever gets against the ledger. */
export class Traveller {
  #world
  #user
  #room
  #isAdmin
  #socket
  #node
  #askedAt
  /** By audience: the room, `admins` and `news`. */
  #histories = new Map()
  #absence = 0
  /** Why the link ended, until the next has opened. */
  #cause
  #isChangingRole = false
  #isDeaf = false
  #mustNotResume = false
  #isSubscribing = false
  #hasNewRole = false

  constructor (world, index, room) {
    this.#world = world
    this.#user = `user-${index}`
    this.#room = String(room)
    this.#isAdmin = index % 5 === 0
    this.client = connect('ws://127.0.0.1', {
      token: () => this.#token(),
      WebSocket: (_url, protocols) => this.#dial(protocols),
      backoff: { min: 200, max: 3000 }
    })
    this.client.on('error', (error) =>
      this.client.state === 'closed' && world.ledger.fault(`${this.#user} stopped: ${error.message}`)
    )
    this.client.on('close', ({ code }) => { this.#cause ??= this.#node.fate ?? `closed with ${code}` })
    this.client.on('open', ({ resumed }) => this.#opened(resumed))
    this.client.on('message', (text) => this.#take(text))
    if (index % 10 === 1) this.#subscribe()
  }

  get isAtRest () {
    return this.client.state === 'open' && !this.#isDeaf && !this.#isChangingRole
  }

  /** What is on its way for a moment is lost too. With `changesRole`, it comes back with a token for the other role. */
  async cutLink (absence, changesRole) {
    const socket = this.#socket
    this.#isDeaf = true
    this.#absence = absence
    this.#cause = changesRole ? NEW_ROLE : 'link cut'
    if (changesRole) this.#isAdmin = !this.#isAdmin
    this.#mustNotResume = changesRole
    socket.removeAllListeners('message')
    await sleep(300)
    socket.terminate()
  }

  async refreshIntoOtherRole () {
    this.#isAdmin = !this.#isAdmin
    this.#isChangingRole = true
    if (this.#isAdmin) this.#begin('admins', confirmedBy(this.#world.senders))
    // If the link ends first, the next one has the new role.
    await this.client.refresh().then(() => this.#roleChanged(), () => {})
  }

  lack (rounds) {
    if (this.client.state !== 'open' || this.#isDeaf || this.#isSubscribing) return `${this.#user} has not come back`
    for (const history of this.#histories.values()) {
      const lack = history.lack(rounds)
      if (lack !== undefined) return lack
    }
  }

  async #token () {
    if (this.#absence > 0) await sleep(this.#absence)
    this.#absence = 0
    return sign({ sub: this.#user, room: this.#room, roles: this.#isAdmin ? ['admin'] : [] })
  }

  #dial (protocols) {
    this.#node = this.#world.anyNode()
    this.#askedAt = confirmedBy(this.#world.senders)
    return (this.#socket = new WebSocket(`ws://127.0.0.1:${this.#node.port}`, protocols))
  }

  #begin (audience, askedAt = this.#askedAt) {
    const history = new History(this.#world.ledger, this.#world.senders, `${this.#user} in ${audience}`, askedAt)
    this.#histories.set(audience, history)
    return history
  }

  #opened (resumed) {
    if (resumed && (this.#mustNotResume || !this.#histories.has(this.#room))) {
      this.#world.ledger.fault(`${this.#user} resumed, and should not have`)
    }
    if (this.#histories.has(this.#room)) this.#world.count(this.#cause, resumed)
    if (!resumed) {
      this.#begin(this.#room).admitted()
      if (this.#isAdmin) this.#begin('admins')
    }
    this.#roleChanged()
    this.#cause = undefined
    this.#hasNewRole = this.#mustNotResume
    this.#isDeaf = this.#mustNotResume = false
  }

  #roleChanged () {
    this.#isChangingRole = false
    if (this.#isAdmin) this.#histories.get('admins').admitted()
    else this.#histories.delete('admins')
  }

  #subscribe () {
    const channel = this.client.channel('news')
    this.#isSubscribing = true
    this.client.on('close', () => { this.#isSubscribing = true })
    channel.on('message', (text) => this.#take(text))
    channel.on('subscribed', ({ resumed }) => {
      if (!this.#hasNewRole && this.#histories.has('news')) this.#world.count('a channel', resumed)
      if (!resumed) this.#begin('news').admitted()
      this.#isSubscribing = false
    })
  }

  #take (text) {
    const [audience, sender, round] = text.split(' ')
    const history = this.#histories.get(audience)
    if (history === undefined) this.#world.ledger.fault(`${this.#user} got a message for ${audience}`)
    else history.take(Number(sender), Number(round))
  }
}
