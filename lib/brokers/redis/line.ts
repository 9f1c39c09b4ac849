import { setTimeout as sleep } from 'node:timers/promises'
import type { BrokerSender } from '../../../types/broker.js'
import type { RedisClient } from '../../../types/redis.js'
import { MAX_DELAY } from '../../support/expect.js'
import { checkServer } from './check.js'
import { Dialer } from './dialer.js'
import { isMisconfigured } from './refusals.js'
import { reasonOf, Session, unavailable } from './session.js'
import type { Settings } from './settings.js'

/** What a node or a sender does with each session. A rejection ends the session. */
export interface SessionUser {
  /** Comes first. */
  resume (session: Session): Promise<void>
  /** Reads for as long as the session is open. */
  follow (session: Session): Promise<void>
  /** Gives the milliseconds until the next pulse. */
  pulse (session: Session): Promise<number>
}

/** Keeps a session open until it is stopped. */
export class Line {
  outages = 0
  /** Ends the wait of `start`. */
  endBoot: (error?: Error) => void = () => {}
  readonly #dialer: Dialer
  readonly #settings: Settings
  readonly #self: BrokerSender
  readonly #user: SessionUser
  readonly #stop = new AbortController()
  #session: Session | undefined
  #connected = false
  #checked = false
  #refusal = ''
  #outageLogged = false

  constructor (client: RedisClient, settings: Settings, self: BrokerSender, user: SessionUser) {
    this.#dialer = new Dialer(client, settings.timeout)
    this.#settings = settings
    this.#self = self
    this.#user = user
  }

  get connected (): boolean {
    return this.#connected
  }

  /** Throws during an outage. */
  get session (): Session {
    if (!this.#connected || this.#session === undefined) throw unavailable('there is no connection to Redis')
    return this.#session
  }

  /** Resolves at `endBoot` or, with Redis away, when it has waited long enough. Rejects if the set-up is wrong. */
  async start (): Promise<void> {
    const { timeout, recoveryWindow } = this.#settings
    let timer: NodeJS.Timeout | undefined
    const error = await new Promise<Error | undefined>((resolve) => {
      this.endBoot = resolve
      timer = setTimeout(() => resolve(undefined), Math.min(timeout + recoveryWindow, MAX_DELAY))
      this.#stayConnected().catch(resolve)
    })
    clearTimeout(timer)
    if (error !== undefined) throw error
  }

  stop (): void {
    this.#stop.abort()
    this.#session?.end('it is closed')
  }

  async #stayConnected (): Promise<void> {
    const { signal } = this.#stop
    while (!signal.aborted) {
      const session = this.#session = new Session(this.#dialer, this.#settings, this.#self.id)
      await this.#work(session).catch((error) => session.end(reasonOf(error)))
      this.#connected = false
      if (signal.aborted) return
      this.#reportOutage(String(session.endReason))
      // No long backoff: a node must be back within the recovery window.
      await sleep(this.#settings.pulseInterval * (0.25 + Math.random() / 2), undefined, { signal }).catch(() => {})
    }
  }

  async #work (session: Session): Promise<void> {
    await session.connect()
    this.#checked ||= await checkServer(session, this.#self)
    await this.#user.resume(session)
    this.#connected = true
    this.#user.follow(session).catch((error) => session.end(reasonOf(error)))
    await session.rest()
    while (session.isOpen) {
      const delay = await this.#user.pulse(session)
      // Only now, so that a Redis that takes connections and refuses writes is one outage in the log.
      if (this.#outageLogged) this.#self.log.info('The link to Redis is back')
      this.#outageLogged = false
      await session.rest(delay)
    }
  }

  #reportOutage (reason: string): void {
    if (isMisconfigured(reason)) {
      this.endBoot(unavailable(`check the Redis client's settings and its user's rights: ${reason}`))
      // Rights can be taken away later. The check then names them, which is worth a line of its own.
      if (!this.#checked && this.#refusal !== reason && this.#outageLogged) this.#self.log.error({ reason }, 'Redis refuses this client')
      if (!this.#checked) this.#refusal = reason
      this.#checked = false
    }
    if (this.#outageLogged) return
    this.#outageLogged = true
    this.outages++
    this.#self.log.error({ reason }, 'No link to Redis: retrying')
  }
}
