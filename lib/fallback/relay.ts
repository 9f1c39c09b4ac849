// Takes a client's bytes to its tunnel, on whichever node that is.
import { setTimeout as sleep } from 'node:timers/promises'
import type { BrokerLink, BrokerValue } from '../../types/broker.js'
import { connectionOf, handshakeOf } from '../core/handshake/handshake.js'
import type { Command } from '../core/node/local-node.js'
import type { Feature } from '../core/plug-points.js'
import { errors } from '../support/errors.js'
import { isListOf, isName, isRecord } from '../support/expect.js'
import { ExpiringMap } from '../support/expiring-map.js'
import { networkOf } from '../support/network.js'
import { refilledAt } from '../support/rates.js'
import { type Address, addressOf, seal, unseal } from './address.js'
import type { Receipt, Tunnel } from './tunnel.js'

/** The stored command for one session, with a selector that names none. A node without the fallback answers `null`. */
const COMMAND = { name: 'hub', selector: { to: [] } }

/** Names are looked up together, so that strangers' guesses cost the broker one question in this many milliseconds. */
const LOOKUP_DELAY = 20

/** How long a node remembers a tunnel of another node's. It is longer than the pause between two pongs. */
const MEMORY = 120_000

/** What one user can put into the broker through one node. Every node reads it all. */
const BYTES_PER_SECOND = 1024 * 1024
const BYTES_PER_UPLOAD = 1024

/** What waits for that rate is in memory. So an upload is refused if it would have this long to wait for others. */
const LONGEST_QUEUE = 5000

interface Lookup {
  readonly name: string
  resolve (holder: string | undefined): void
  reject (error: unknown): void
}

export const unknownConnection = (): Error => new errors.FST_WS_AUTH_FALLBACK_CONNECTION_UNKNOWN()

/** Whose rate a tunnel's uploads count against. A caller who was refused has none, and is not found. */
function holderOf ({ request }: Tunnel): string | undefined {
  const connection = connectionOf(request!.raw)
  if (connection === undefined && handshakeOf(request!.raw)?.early === undefined) return undefined
  const { issuer, user } = connection?.identity ?? {}
  return addressOf(issuer, connection?.tenant, user ?? networkOf(String(request!.ip))).name
}

export class Relay implements Feature {
  /** This node's tunnels, by name. */
  readonly tunnels = new Map<string, { readonly tunnel: Tunnel, readonly key: string }>()
  readonly #link: BrokerLink
  readonly #elsewhere = new ExpiringMap<{ until: number, holder: string }>()
  /** For each holder, when its bucket is full again. */
  readonly #buckets = new ExpiringMap<{ until: number }>()
  readonly #wanted: Lookup[] = []

  constructor (link: BrokerLink) {
    this.#link = link
  }

  /** The tunnel, if it is on this node and its upgrade was accepted. */
  local (name: string): Tunnel | undefined {
    const tunnel = this.tunnels.get(name)?.tunnel
    return tunnel?.isOpen && !tunnel.destroyed ? tunnel : undefined
  }

  /** Asks the other nodes for a tunnel, and gives its holder. */
  lookUp (name: string): Promise<string | undefined> {
    if (this.#wanted.length === 0) sleep(LOOKUP_DELAY).then(() => this.#askFor(this.#wanted.splice(0)))
    return new Promise((resolve, reject) => this.#wanted.push({ name, resolve, reject }))
  }

  /** Gives the way to a tunnel, or throws if no node has it. */
  async routeTo (address: Address): Promise<(bytes: Buffer, offset?: number) => Promise<Receipt | undefined>> {
    const { name } = address
    if (this.local(name) !== undefined) return async (bytes, offset) => this.local(name)?.receive(bytes, offset)
    const holder = this.#elsewhere.get(name)?.holder ?? await this.lookUp(name)
    if (holder === undefined) throw unknownConnection()
    return (bytes, offset) => this.#forward(address, holder, bytes, offset)
  }

  onCommand ({ tunnels, tunnel: name, sealed, offset }: Command): BrokerValue | undefined {
    if (isListOf(tunnels, isName)) {
      const own = tunnels.filter((wanted) => this.local(wanted) !== undefined)
      return Object.fromEntries(own.map((found) => [found, holderOf(this.local(found)!)]))
    }
    if (!isName(name) || !isName(sealed)) return undefined
    const at = typeof offset === 'number' ? offset : undefined
    return this.local(name)?.receive(unseal(this.tunnels.get(name)!.key, sealed), at) ?? null
  }

  /** A name that is found does not wait for the other nodes, since one of them may have died. */
  async #askFor (lookups: Lookup[]): Promise<void> {
    const take = (answer: BrokerValue): false => {
      for (const { name, resolve } of lookups) if (isRecord(answer) && isName(answer[name])) resolve(answer[name])
      return false
    }
    try {
      (await this.#link.ask({ ...COMMAND, tunnels: lookups.map(({ name }) => name) }, take)).forEach(take)
      for (const { resolve } of lookups) resolve(undefined)
    } catch (error) {
      for (const { reject } of lookups) reject(error)
    }
  }

  async #forward ({ name, key }: Address, holder: string, bytes: Buffer, offset?: number) {
    const now = Date.now()
    const before = this.#buckets.get(holder)?.until ?? 0
    if (before > now + LONGEST_QUEUE) throw new errors.FST_WS_AUTH_LIMIT_EXCEEDED('on POSTs that go through the broker')
    const until = refilledAt(before, now, BYTES_PER_UPLOAD + bytes.length, BYTES_PER_SECOND)
    this.#buckets.set(holder, { until })
    if (until > now + 1000) await sleep(until - now - 1000, undefined, { ref: false })

    const isReceipt = (answer: BrokerValue): boolean => answer !== null
    const answers = await this.#link.ask({ ...COMMAND, tunnel: name, sealed: seal(key, bytes), offset }, isReceipt)
    const receipt = answers.find(isReceipt) as Receipt | undefined
    if (receipt === undefined) this.#elsewhere.delete(name)
    else this.#elsewhere.set(name, { until: Date.now() + MEMORY, holder })
    return receipt
  }
}
