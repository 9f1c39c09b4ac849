// Puts a socket of its own between each link and the network. That socket tries a WebSocket, and then plain HTTP
// (http-socket.ts). The link sees one attempt, with one token and one deadline.
import type { Fallback, Message } from '../../../types/client.js'
import { REFUSED_HEADER } from '../../protocol/fallback.js'
import { SUBPROTOCOL } from '../../protocol/messages.js'
import type { Install } from '../client.js'
import { ABNORMAL, NORMAL } from '../constants.js'
import type { Listen, Socket } from '../link.js'
import type { Payload } from '../messages.js'
import type { Settings } from '../options.js'
import { type Emit, openHttpSocket } from './http-socket.js'

/** How long a proxy may let an upgrade hang. */
const UPGRADE_TIMEOUT = 4000

type Inner = Pick<Socket, 'readyState' | 'protocol' | 'extensions' | 'send' | 'close' | 'terminate'>

/** `ws` alone shows the answer to a failed upgrade. */
interface NodeSocket {
  on? (
    type: 'unexpected-response', listener: (request: unknown, response: { headers: object, statusCode: number }) => void
  ): void
}

const drop = (socket: Inner) => socket.terminate ? socket.terminate() : socket.close(NORMAL)

const install: Install = (settings, listen) => {
  const { WebSocket } = settings

  const dial = (url: string, protocols: string[]) => {
    const listeners: Record<string, (event: unknown) => void> = {}
    const webSocket: Socket & NodeSocket = WebSocket.prototype
      ? new (WebSocket as new (...args: unknown[]) => Socket)(url, protocols)
      : (WebSocket as (...args: unknown[]) => Socket)(url, protocols)
    let inner: Inner = webSocket
    let pause: ReturnType<Listen>
    let receive: (data: Message) => void
    let isSettled: boolean
    let refusal: Error | undefined

    /** There will be no fall back from here on. */
    const settle = () => {
      isSettled = true
      clearTimeout(timer)
    }

    const emit: Emit = (type, event) => {
      if (type === 'open') settings.transport = inner === webSocket ? 'websocket' : 'http'
      listeners[type]!(event)
    }

    const fallBack = () => {
      if (isSettled) return
      settle()
      // A socket that can pause is `ws`, whose bytes come as Buffers.
      const http = inner = openHttpSocket(url, protocols, emit, (data) => {
        receive(pause && typeof data !== 'string' ? globalThis.Buffer.from(data.buffer) : data)
      })
      pause &&= http.pause
      drop(webSocket)
    }

    const timer = setTimeout(fallBack, Math.min(UPGRADE_TIMEOUT, settings.connectTimeout / 2))

    for (const type of ['open', 'error', 'close']) {
      webSocket.addEventListener(type as 'close', (event) => {
        // Some proxies pass the upgrade and then no frames. Under ws-auth.v1, the server's first frame comes at once.
        if (type === 'error' || event.code === ABNORMAL) fallBack()
        else if (type === 'close' || webSocket.protocol !== SUBPROTOCOL) settle()
        if (inner === webSocket) emit(type, type === 'error' && refusal ? { error: refusal } : event)
      })
    }
    webSocket.on?.('unexpected-response', (_request, { headers, statusCode }) => {
      if (REFUSED_HEADER in headers) settle()
      refusal = new Error(`Unexpected server response: ${statusCode}`)
      drop(webSocket)
    })

    return {
      get readyState () { return inner.readyState },
      get protocol () { return inner.protocol },
      get extensions () { return inner.extensions },
      addEventListener (type: string, listener: (event: unknown) => void) { listeners[type] = listener },
      send: (payload: Payload) => inner.send(payload),
      close (code: number, reason?: string) {
        settle()
        inner.close(code, reason)
      },
      terminate () {
        settle()
        drop(inner)
      },
      listen (given: typeof receive) {
        receive = given
        pause = listen(webSocket, (data) => {
          if (!isSettled) settle()
          if (inner === webSocket) receive(data)
        })
        return (paused: boolean) => !!pause && pause(paused)
      }
    }
  }

  settings.WebSocket = dial as unknown as Settings['WebSocket']
  return (socket, receive) => (socket as unknown as ReturnType<typeof dial>).listen(receive)
}

/**
 * The value for the client's option `fallback`. Where the network will not carry a WebSocket, the client then uses
 * plain HTTP. The server needs `addFallback(app)`.
 */
export const httpFallback = install as Fallback
