// The least that lib/brokers/log needs of a store, in arrays and maps. As in a SQL store, the ids come from a sequence
// and skip values, and a waiting reader gets only a wake-up call and then looks for itself.
import { randomUUID } from 'node:crypto'
import { sortable } from '../../dist/lib/brokers/log/format.js'
import { logBroker } from '../../dist/lib/brokers/log/index.js'
import { readSettings } from '../../dist/lib/brokers/log/settings.js'
import { CALL_RECORDS } from '../../dist/lib/support/limits.js'

const ids = { zero: '0', isLater: (id, other) => Number(id) > Number(other), markOf: (id) => sortable(Number(id)) }

const after = (rows, cursor) => rows.filter(({ id }) => ids.isLater(id, cursor))
const sizeOf = (entries) => entries.reduce((sum, { size }) => sum + size, 0)

/** What the nodes of one app share. */
export class Tables {
  sleepers = new Set()
  #sequence = 0

  constructor () {
    this.empty()
  }

  /** Loses all data, which starts an era. */
  empty () {
    Object.assign(this, { era: randomUUID(), since: Date.now(), entries: [], answers: [], turns: 0 })
    Object.assign(this, { nodes: new Map(), revocations: new Map(), tickets: new Map(), calls: new Map() })
    this.key = this.restorer = undefined
    this.add({ size: 0 })
  }

  get head () {
    return this.entries.at(-1)?.id ?? ids.zero
  }

  liveNodes () {
    return [...this.nodes].filter(([, { until }]) => until > Date.now())
  }

  insert (rows, row) {
    rows.push({ ...row, id: String(this.#sequence += 7) })
    for (const wake of this.sleepers) wake()
  }

  add (entry) {
    this.insert(this.entries, { ...entry, prev: this.head, era: this.era, time: Date.now() })
  }
}

function connectionTo (tables, settings, self) {
  let wake
  const liveIds = () => tables.liveNodes().map(([id]) => id)
  const isTurnFree = () => tables.restorer === self || !liveIds().includes(tables.restorer)

  return {
    connect: async () => {},
    check: async () => true,
    close: () => wake?.(),

    async pulse (answersRead, node) {
      const { era, head } = tables
      const time = Date.now()
      if (node) tables.nodes.set(self, { ...node, until: time + node.lifetime, cursor: node.cursor ?? head })
      tables.answers = tables.answers.filter(({ id, asker }) => asker !== self || ids.isLater(id, answersRead))
      for (const [record, { until }] of tables.revocations) if (until <= time) tables.revocations.delete(record)
      const live = tables.liveNodes()
      return {
        era,
        head,
        time,
        eraAge: time - tables.since,
        liveNodes: live.map(([id]) => id),
        restoringNodes: live.filter(([, { restoredEra }]) => restoredEra !== '' && restoredEra !== era).length,
        cursors: live.map(([id, { cursor }]) => [id, cursor]),
        dueIn: Math.min(...live.map(([, { until }]) => until - time + 1))
      }
    },

    async append ({ sender, body, revocations, wantsNodes, slowest }) {
      const { entries } = tables
      const { maxStreamEntries, maxStreamBytes } = settings
      const unread = slowest === undefined ? [] : after(entries, slowest)
      const isTooFarAhead = unread.length >= maxStreamEntries / 2 || sizeOf(unread) + body.length > maxStreamBytes / 2
      if (unread.length > 0 && isTooFarAhead) return undefined
      for (const stored of revocations) {
        const known = tables.revocations.get(stored.record)
        if (known === undefined || stored.at > known.at) tables.revocations.set(stored.record, stored)
      }
      tables.add({ sender, body: Buffer.from(body), size: body.length })
      while (entries.length > 1 && (entries.length > maxStreamEntries || sizeOf(entries) > maxStreamBytes)) {
        entries.shift()
      }
      return { era: tables.era, id: tables.head, liveNodes: wantsNodes ? liveIds() : undefined }
    },

    async read (logCursor, answersCursor, count) {
      const look = () => ({
        entries: logCursor === undefined ? [] : after(tables.entries, logCursor).slice(0, count),
        answers: after(tables.answers, answersCursor).filter(({ asker }) => asker === self).slice(0, count)
      })
      const page = look()
      if (page.entries.length + page.answers.length > 0) return page
      let timer
      await new Promise((resolve) => {
        tables.sleepers.add(wake = resolve)
        timer = setTimeout(resolve, settings.readBlock)
      })
      clearTimeout(timer)
      tables.sleepers.delete(wake)
      return look()
    },

    async readBackwards (id, count) {
      return tables.entries.filter((entry) => !ids.isLater(entry.id, id)).reverse().slice(0, count)
    },

    answer: async (asker, record) => tables.insert(tables.answers, { asker, record }),
    scanRevocations: async () => ({ page: [...tables.revocations.values()], next: undefined }),

    async takeTurn (turn) {
      if (!isTurnFree() || turn !== tables.turns + 1) return false
      Object.assign(tables, { restorer: self, turns: turn })
      return true
    },

    async endTurn () {
      if (!isTurnFree()) return undefined
      tables.restorer = undefined
      return tables.turns + 1
    },

    shareKey: async (offer) => (tables.key ??= offer),

    async putTicket (key, record, ttl) {
      const bytes = [...tables.tickets.values()].reduce((sum, ticket) => sum + ticket.record.length, record.length)
      if (bytes > settings.maxTicketBytes) return false
      tables.tickets.set(key, { record, until: Date.now() + ttl })
      return true
    },

    async takeTicket (key) {
      const ticket = tables.tickets.get(key)
      tables.tickets.delete(key)
      return ticket?.until > Date.now() ? ticket.record : undefined
    },

    async claimCall (claim) {
      const slots = tables.calls.get(claim.holder) ?? new Map()
      if (!(slots.get(claim.slot)?.number >= claim.number)) {
        if (claim.era !== tables.era) return { era: tables.era }
        if (!slots.has(claim.slot) && slots.size >= CALL_RECORDS.maxPerHolder) return 'full'
        tables.calls.set(claim.holder, slots.set(claim.slot, { number: claim.number, tag: claim.tag, node: self }))
      }
      const record = slots.get(claim.slot)
      return { ...record, isAlive: liveIds().includes(record.node) }
    },

    async finishCall ({ holder, slot, tag }, outcome) {
      const slots = tables.calls.get(holder)
      if (slots?.get(slot)?.tag !== tag) return
      const bytes = [...slots.values()].reduce((sum, record) => sum + (record.outcome?.length ?? 0), outcome.length)
      slots.get(slot).outcome ??= bytes <= CALL_RECORDS.maxBytesPerHolder ? outcome : ''
    }
  }
}

/** A broker on `tables`. `intercept(name, call)` stands around each call of a connection, to make faults. */
export function arrayBroker (tables, { intercept = (name, call) => call(), ...options } = {}) {
  const settings = readSettings({ recoveryWindow: 0, ...options }, 'arrayBroker')
  return logBroker({
    settings,
    ids,
    name: 'Array',
    logName: 'log',
    revocationHelp: { key: 'revocations', removal: 'delete it' },
    connector: (self) => () => {
      const { close, ...calls } = connectionTo(tables, settings, self)
      const intercepted = ([name, call]) => [name, async (...args) => await intercept(name, () => call(...args))]
      return { close, ...Object.fromEntries(Object.entries(calls).map(intercepted)) }
    },
    reasonOf: (error) => error.message,
    isMisconfigured: () => false,
    mayBeCausedByWrite: () => false
  })
}
