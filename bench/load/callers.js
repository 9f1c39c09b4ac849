// Calls with a reply, through each protocol's official client.
import { HttpTransportType, HubConnectionBuilder, LogLevel } from '@microsoft/signalr'
import { io } from 'socket.io-client'
import { now } from '../harness/clock.js'
import { CYCLE } from '../harness/sequence.js'
import { serve } from '../harness/serve.js'

const dial = {
  async hub (origin, token) {
    const connection = new HubConnectionBuilder()
      .withUrl(`${origin}/hub`, {
        accessTokenFactory: () => token,
        transport: HttpTransportType.WebSockets,
        skipNegotiation: true
      })
      .configureLogging(LogLevel.Error)
      .build()
    await connection.start()
    return (text) => connection.invoke('echo', text)
  },
  async 'socket.io' (origin, token) {
    const socket = io(origin, { auth: { token }, transports: ['websocket'], forceNew: true, reconnection: false })
    await new Promise((resolve, reject) => socket.once('connect', resolve).once('connect_error', reject))
    return (text) => socket.emitWithAck('echo', text)
  }
}

let callers

serve({
  async connect ({ port, wire }, logins) {
    callers = await Promise.all(logins.map(({ token }) => dial[wire](`http://127.0.0.1:${port}`, token)))
  },

  /** Every client keeps one call in flight. Gives how many were answered. */
  async call (duration) {
    const end = now() + duration
    let calls = 0
    await Promise.all(callers.map(async (call) => {
      do {
        const text = CYCLE[calls++ % CYCLE.length]
        if (await call(text) !== text) throw new Error('a reply differs from its call')
      } while (now() < end)
    }))
    return calls
  },

  // No call outlasts `call`.
  settled () {}
})
