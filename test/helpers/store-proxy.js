import { once } from 'node:events'
import { connect, createServer } from 'node:net'

/** What marks a read of the log, and the reply to a write. In Redis that reply is two strings and a null or a list. */
const MARKS = {
  redis: { read: 'xread', confirmation: '*3\r\n' },
  postgres: { read: 'start_listening', confirmation: '"id" :' }
}

/** A loopback proxy in front of a test's store: one node's network link, which the test can break. */
export async function startProxy (t, store, { records = false } = {}) {
  const marks = MARKS[store.pool ? 'postgres' : 'redis']
  const links = new Set()
  let state = 'open'
  let trap, freeze
  const sent = []

  const server = createServer({ noDelay: true }, (inner) => {
    if (state === 'cut') return inner.destroy()
    const outer = connect({ host: store.host, port: store.port, noDelay: true })
    const link = { silent: state === 'silent', end: () => [inner, outer].forEach((socket) => socket.destroy()) }
    links.add(link)
    if (records) sent.push(link.sent = [])
    inner.on('data', (chunk) => {
      if (link.silent) return
      link.sent?.push(chunk)
      link.reads ||= chunk.includes(marks.read)
      if (freeze !== undefined && chunk.includes(freeze.text)) {
        link.silent = true
        freeze.resolve()
        freeze = undefined
        return outer.write(chunk.subarray(0, -1))
      }
      if (trap !== undefined && chunk.includes(trap.text)) link.trap = trap
      outer.write(chunk)
    })
    outer.on('data', (chunk) => {
      if (link.silent || link.dropsReplies) return
      if (link.trap === undefined || !chunk.includes(marks.confirmation)) return inner.write(chunk)
      trap = undefined
      proxy.cut()
      link.trap.resolve()
    })
    for (const socket of [inner, outer]) {
      socket.on('error', () => {}).on('close', () => {
        if (!link.silent) link.end()
        if (inner.destroyed && outer.destroyed) links.delete(link)
      })
    }
  }).listen(0, store.host)
  await once(server, 'listening')

  const proxy = {
    port: server.address().port,
    url: store.url?.replace(`:${store.port}`, `:${server.address().port}`),
    /** With `records`, all that was sent to the store. */
    traffic: () => Buffer.concat(sent.flat()).toString(),
    /** Ends every connection and refuses new ones. */
    cut () {
      state = 'cut'
      for (const link of links) link.end()
    },
    /** Swallows all traffic without a word. The connections that it hits stay dead after `restore()`. */
    blackHole () {
      state = 'silent'
      for (const link of links) link.silent = true
    },
    /** Swallows what the server sends on the open connections. What their clients send still arrives. */
    dropReplies () {
      for (const link of links) link.dropsReplies = true
    },
    /** Swallows the traffic of a node's `'reader'` or `'writer'` connection alone. */
    silence (role) {
      for (const link of links) link.silent ||= link.reads === (role === 'reader')
    },
    /** Lets the write that holds `text` reach the store, and cuts the link instead of passing on the reply. */
    cutBeforeConfirming: (text) => new Promise((resolve) => { trap = { text, resolve } }),
    /** Passes on all but the last byte of the write that holds `text`. That connection then stays open and silent. */
    freezeWithin: (text) => new Promise((resolve) => { freeze = { text, resolve } }),
    restore () {
      state = 'open'
    }
  }
  t.teardown(() => {
    proxy.cut()
    server.close()
  })
  return proxy
}
