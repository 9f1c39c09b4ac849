// Runs in the browser, and posts what it saw to /report.
/* global location, WebSocket */
import { connect } from 'fastify-ws-auth/client'
import { httpFallback } from 'fastify-ws-auth/client/fallback'
import { echoCompressed } from './compressed-echo.js'

const url = `ws://${location.host}/session`
const fetchToken = async () => (await fetch('/token')).text()

/** Sends `message` on a plain WebSocket, and gives the chosen protocol with the answer, or the close code. */
function ask (socket, message) {
  return new Promise((resolve) => {
    socket.onopen = () => socket.send(message)
    socket.onmessage = ({ data }) => resolve([socket.protocol, data])
    socket.onclose = ({ code }) => resolve(code)
  })
}

async function visit () {
  const token = await fetchToken()
  const seen = {
    subprotocol: await ask(new WebSocket(url, [`bearer.${token}`, 'chat']), 'é'),
    query: await ask(new WebSocket(`${url}?access_token=${token}`), 'query'),
    anonymous: await ask(new WebSocket(url), 'refused')
  }
  seen.compressed = await echoCompressed(new WebSocket(url, [`bearer.${token}`]))
  document.cookie = `session=${token}; SameSite=Strict`
  seen.cookie = await ask(new WebSocket(url), 'cookie')

  // Its credential is the cookie, and its upgrade gets a 404.
  const blocked = connect('/session', { fallback: httpFallback, WebSocket: () => new WebSocket(`${url}/blocked`) })
  blocked.send('no WebSocket')
  seen.fallback = [await blocked.next({ timeout: 30_000 }), blocked.transport]
  await blocked.close()

  const client = connect('/session', { token: fetchToken })
  await new Promise((resolve) => client.on('open', resolve))
  await client.refresh()
  client.send(new Uint8Array([0, 255]))
  seen.bytes = [...await client.next()]
  client.send('sign out')
  seen.revoked = (await new Promise((resolve) => client.on('close', resolve))).code
  client.abort()
  return seen
}

const report = await visit().catch((error) => ({ error: String(error) }))
await fetch('/report', { method: 'POST', body: JSON.stringify(report) })
