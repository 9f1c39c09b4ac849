import { signIn } from './api.js'
import { CARRIERS } from './carriers.js'
import { element, fromTemplate, showPerson } from './dom.js'

const MAX_LOG_LINES = 200
const STATE_AFTER = { 4401: 'unauthorized', 4403: 'forbidden' }
const TRANSPORTS = { websocket: 'WebSocket', http: 'HTTP fallback' }

const clockTime = () => new Date().toLocaleTimeString('en-GB')
const duration = (seconds) => `${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, '0')}`

/** One connection on the page: its state, its token's countdown and its log. */
export class Card {
  #view = fromTemplate('card')
  #ticker = setInterval(() => this.#showCountdown(), 100)
  #settings
  #link
  #state
  #expiresAt
  #refreshes = 0

  /** `settings` has `person`, `route`, `carrier`, `lifetime`, `onRole` and, in a cluster, `node`. */
  constructor (container, settings) {
    const { person, route, carrier, lifetime, node } = this.#settings = settings
    const view = this.#view
    showPerson(view, person)
    view.route.textContent = route
    view.carrier.textContent = CARRIERS[carrier].label
    if (node) Object.assign(view.node, { textContent: `node ${node.name}`, hidden: false })
    view.meter.max = lifetime
    view.text.placeholder = view.text.ariaLabel = `Message ${person.tenant}`

    view.say.addEventListener('submit', (event) => {
      event.preventDefault()
      this.#link.send(JSON.stringify({ type: 'say', text: view.text.value }))
      view.text.value = ''
    })
    view.drop.addEventListener('click', () => this.#link.send(JSON.stringify({ type: 'drop' })))
    view.again.addEventListener('click', () => this.#connect())
    view.remove.addEventListener('click', () => {
      clearInterval(this.#ticker)
      view.root.remove()
      this.#link?.close()
    })
    container.prepend(view.root)
    this.#connect()
  }

  get person () {
    return this.#settings.person
  }

  reveal () {
    this.#view.root.scrollIntoView({ block: 'nearest' })
  }

  opened (text, transport) {
    this.#view.transport.textContent = TRANSPORTS[transport]
    this.#refreshes = 0
    this.#setState('open')
    this.#log('good', text)
  }

  received (data) {
    const message = JSON.parse(data)
    if (message.role) this.#settings.onRole(message.role)
    if (message.type === 'hello') this.#expiresAt = performance.now() + message.expiresIn
    if (message.type === 'role') this.#log('note', `Role is now ${message.role}, on the same socket`)
    if (message.type === 'message') this.#log('message', message.text, message.from)
    if (message.type === 'note') this.#log('note', message.text)
    if (message.type === 'error') this.#log('bad', message.text)
  }

  refreshed (expiresIn) {
    this.#expiresAt = performance.now() + expiresIn
    this.#refreshes++
  }

  closed ({ code, reason, byClient, willReconnect }) {
    const wasOpen = this.#state === 'open'
    this.#setState(willReconnect ? 'reconnecting' : STATE_AFTER[code] ?? 'closed')
    if (byClient) return
    if (code !== 1006) this.#log('bad', `${wasOpen ? 'Closed' : 'Refused'} with ${code} ${reason}`)
    else if (wasOpen) this.#log('bad', 'Link dropped (1006)')
    else if (willReconnect) this.#log('bad', 'Server unreachable')
    else this.#log('bad', 'Refused or unreachable: a browser does not tell a plain socket which')
  }

  signedOut () {
    this.#setState('signed out')
    this.#log('bad', 'No new token: the session has ended too')
  }

  async #connect () {
    const { person, route, carrier, lifetime, node } = this.#settings
    const url = new URL(route, window.location.href.replace(/^http/, 'ws'))
    if (node) url.port = node.port
    this.#setState('connecting')
    try {
      this.#link = await CARRIERS[carrier].open(url.href, await signIn(person.user, lifetime), this)
      if (!this.#view.root.isConnected) this.#link.close()
    } catch (error) {
      this.#setState('closed')
      this.#log('bad', `Could not sign in: ${error.message}`)
    }
  }

  #setState (state) {
    const view = this.#view
    const isOver = !['connecting', 'open', 'reconnecting'].includes(state)
    this.#state = view.root.dataset.state = view.state.textContent = state
    this.#expiresAt = undefined
    view.text.disabled = view.send.disabled = view.drop.disabled = state !== 'open'
    view.send.hidden = view.drop.hidden = isOver
    view.again.hidden = !isOver
    view.transport.hidden = state !== 'open'
    this.#showCountdown()
  }

  #showCountdown () {
    const { countdown, renewal, meter } = this.#view
    const left = Math.max(0, (this.#expiresAt ?? 0) - performance.now())
    meter.value = left
    countdown.textContent = this.#expiresAt
      ? `Token expires in ${duration(Math.ceil(left / 1000))}`
      : 'No token in force'
    renewal.hidden = !this.#expiresAt
    renewal.textContent = CARRIERS[this.#settings.carrier].refreshes
      ? `refreshed ${this.#refreshes}× in place`
      : 'closes at expiry'
  }

  #log (kind, text, from) {
    const { log } = this.#view
    const line = element('li', '', { className: kind })
    const body = element('p', text)
    if (from) body.prepend(element('b', from), ' ')
    line.append(element('time', clockTime()), body)
    log.append(line)
    if (log.children.length > MAX_LOG_LINES) log.firstElementChild.remove()
    log.scrollTop = log.scrollHeight
  }
}
