// The ways to get a token to the server. Each `open` reports to a card, and gives something with `send` and `close`.
import { api } from './api.js'
import { showDocument } from './document.js'
import { httpFallback } from './lib/client/fallback/index.js'
import { connect } from './lib/client/index.js'

function byClient (url, newToken, card, options) {
  const client = connect(url, { token: newToken, fallback: httpFallback, ...options })
  client.on('open', ({ reason, resumed }) => {
    const text = reason === 'initial' ? 'Connected' : `${resumed ? 'Resumed' : 'Reconnected'} (${reason})`
    card.opened(text, client.transport)
  })
  client.on('message', (data) => card.received(data))
  client.on('refresh', ({ expiresIn }) => card.refreshed(expiresIn))
  const ignoreCloses = client.on('close', (close) => card.closed(close))
  client.on('error', (error) => {
    // With a 401 from the token endpoint the session is over too, and asking again cannot help.
    if (error.cause?.status !== 401) return
    ignoreCloses()
    client.abort()
    card.signedOut()
  })
  showDocument(client, card.person)
  return { send: (text) => client.send(text), close: () => client.abort() }
}

/** Stands in for a proxy that blocks WebSockets: the upgrade goes to a URL that answers 404. */
function byBlockedClient (url, newToken, card) {
  return byClient(url, newToken, card, { WebSocket: () => new WebSocket(new URL('/blocked', url)) })
}

function watched (socket, card) {
  socket.addEventListener('open', () => card.opened('Connected', 'websocket'))
  socket.addEventListener('message', ({ data }) => card.received(data))
  socket.addEventListener('close', ({ code, reason }) => card.closed({ code, reason }))
  return socket
}

async function byQuery (url, newToken, card) {
  return watched(new WebSocket(`${url}?access_token=${await newToken()}`), card)
}

async function bySubprotocol (url, newToken, card) {
  return watched(new WebSocket(url, ['demo', `bearer.${await newToken()}`]), card)
}

async function byTicket (url, newToken, card) {
  const { ticket } = await api('POST', 'ticket', await newToken())
  return watched(new WebSocket(`${url}?ws_ticket=${ticket}`), card)
}

function byCookie (url, newToken, card) {
  // This page plays several people, and a browser has one cookie jar: they take turns.
  return navigator.locks.request('cookie', async () => {
    await api('POST', 'cookie', await newToken())
    const socket = watched(new WebSocket(url), card)
    await new Promise((resolve) => { socket.onopen = socket.onclose = resolve })
    return socket
  })
}

export const CARRIERS = {
  client: { label: 'reconnecting client', open: byClient, refreshes: true },
  blocked: { label: 'WebSockets blocked', open: byBlockedClient, refreshes: true },
  query: { label: 'plain, query', open: byQuery },
  subprotocol: { label: 'plain, subprotocol', open: bySubprotocol },
  ticket: { label: 'plain, ticket', open: byTicket },
  cookie: { label: 'plain, cookie', open: byCookie }
}
