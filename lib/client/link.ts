import type { ClientError, Disconnect, Message, OpenInfo, TokenRequest, WebSocketLike } from '../../types/client.js'
import type { EnvelopeHeader } from '../protocol/envelope.js'
import { BEARER_PREFIX, RESUME_PROTOCOL, type ServerControl, SUBPROTOCOL, type Welcome } from '../protocol/messages.js'
import { ABNORMAL, IDLE_TICKS, MAX_PROBE_BACKLOG, NORMAL, PROBE_TIMEOUT, SOCKET_OPEN } from './constants.js'
import { clientError, PROXY_HINT } from './errors.js'
import type { Emit } from './events.js'
import {
  encode, formatPosition, hasMark, moveTo, openEnvelope, type Payload, type Position, snapshot, startAt
} from './messages.js'
import type { Settings } from './options.js'
import { createTimer, now, startStopwatch, timedOut } from './time.js'
import { askToken, createRefresher, escapeToken, isSignOut, type Refresher } from './token.js'

/** The public type is loose, so that any implementation's own types fit it. */
export interface Socket extends WebSocketLike {
  readonly extensions?: string
  send (data: Payload): void
  addEventListener (type: 'open', listener: () => void): void
  addEventListener (type: 'message', listener: (event: { data: string | ArrayBuffer }) => void): void
  /** Only the fallback's socket gives a `failure`. */
  addEventListener (type: 'error', listener: (event: { error?: unknown, failure?: ClientError }) => void): void
  addEventListener (type: 'close', listener: (event: { code: number, reason: string }) => void): void
  /** Only `ws` has this. */
  terminate? (): void
}

/** Stops or resumes reading, and says whether the socket is paused. */
type Pause = (paused: boolean) => boolean

/** Hands a socket's messages to `receive`. Where the socket can stop reading, it gives the means. */
export type Listen = (socket: Socket, receive: (data: Message) => void) => Pause | void

export const listenToStandardSocket: Listen = (socket, receive) => {
  socket.binaryType = 'arraybuffer'
  socket.addEventListener('message', ({ data }) => receive(typeof data === 'string' ? data : new Uint8Array(data)))
}

/** Sends a control message, given as an object or as JSON, and says whether the socket took it. */
export type SendControl = (control: object | string) => boolean

/** The channels, as a link sees them. They outlive links, and each link tells them what happens. */
export interface LinkListener {
  /** Comes ahead of the client's `open` event. A plain link has no marker in its welcome, nor anything else of note. */
  open: (welcome: Partial<Welcome>, send: SendControl) => void
  control: (control: ServerControl) => void
  /** One with no channel and no stream then goes to the application, as an ordinary message. */
  envelope: (header: EnvelopeHeader, value: unknown) => void
  /** The link has ended, whether or not it had opened. */
  end: () => void
}

/** After these the client comes back, and may still resume. */
const INTERRUPTIONS = [ABNORMAL, 1001, 1013]

export interface Link {
  /** Says whether the socket took it. One that has begun to close would discard it. */
  send: (payload: Payload) => boolean
  refresh: () => Promise<void> | undefined
  pause: (paused: boolean) => unknown
  /** Finds out soon whether an open link is alive. */
  probe: () => void
  /** Starts the closing handshake, behind all that was sent. Says whether the link had opened. */
  close: (code: number, reason: string) => boolean
  /** Gives the link up at once, with no call of `onEnd`. If `politely`, what was sent may still drain. */
  abort: (politely: boolean) => Disconnect
}

/** One attempt, from asking for a token to the end of its socket. It calls back only after it has returned. */
export const createLink = (
  settings: Settings,
  listen: Listen,
  emit: Emit,
  channels: LinkListener,
  position: Position,
  url: string,
  tokenReason: TokenRequest['reason'],
  onPrincipal: (mark: Welcome['principal']) => void,
  onOpen: (info: Omit<OpenInfo, 'reason'>) => void,
  onMessage: (data: Message) => void,
  onEnd: (end: Disconnect, error?: ClientError, wasDrained?: boolean) => void
): Link => {
  /** For the deadline until it opens, then for silence. */
  const setTimer = createTimer()
  let socket: Socket | undefined
  let refresher: Refresher | undefined
  let setPaused: Pause | void
  let paused: unknown
  /** When it compresses, or has a Blob to read first, `ws` looks at the bytes only after `send()` has returned. */
  let readsLate: unknown
  let token: string | undefined
  let marker = ''
  let welcome: Pick<Welcome, 'protocol'> & Partial<Welcome>
  /** What came between the welcome and the server's answer to `resume`. */
  const early: Message[] = []
  let enveloped = false
  /** The next message is the application's, whatever it starts with. */
  let escaped = false
  let opened = false
  let openedAt = 0
  let quietTicks = 0
  let closing = false
  /** The server is about to close, so what is sent from now on is for the next link. */
  let leaving: boolean
  let tick: number
  /** Nothing has come since the last probe. */
  let probing: boolean
  /** `NaN` after a payload with no `length`, such as a Blob. */
  let sentSinceHeard = 0
  let ended = false

  const pause = (wanted: boolean) => (paused = setPaused?.(wanted))

  /** A paused socket would never read the server's close. */
  const stopWatching = () => {
    pause(false)
    setTimer()
    refresher?.close()
    refresher = setPaused = undefined
  }

  const end = (code: number, reason: string, byClient: boolean): Disconnect => {
    ended = true
    stopWatching()
    channels.end()
    return { code, reason, byClient, duration: opened ? Math.ceil(now() - openedAt) || 1 : 0 }
  }

  const abort = (politely: boolean, reason = '') => {
    const clean = politely && opened
    const disconnect = end(clean ? NORMAL : ABNORMAL, reason, true)
    if (!clean && socket?.terminate) socket.terminate()
    else socket?.close(NORMAL)
    return disconnect
  }

  const fail = (error: ClientError) => onEnd(abort(isSignOut(error), error.code), error)

  const failAsIdle = () => fail(clientError('IDLE', 'The connection is idle'))

  const watchForSilence = () => {
    const getElapsed = startStopwatch()
    setTimer(tick, () => {
      // After a freeze, timers may run ahead of the messages that came meanwhile: give those one more tick.
      const late = getElapsed() > 2 * tick
      if (!paused && ++quietTicks > IDLE_TICKS + (late ? 1 : 0)) return failAsIdle()
      watchForSilence()
      if (late) probe()
    })
  }

  const probe = () => {
    // Behind a backlog of this client's own, an answer could be late on a sound link.
    const mayProbe = opened && welcome.probe && !probing && sentSinceHeard < MAX_PROBE_BACKLOG
    if (mayProbe && sendControl({ type: 'heartbeat' })) {
      probing = true
      setTimer(PROBE_TIMEOUT, () => probing && !paused ? failAsIdle() : watchForSilence())
    }
  }

  const failAsUnreadable = () => fail(clientError('BAD_CONTROL_MESSAGE', `Expected a ${SUBPROTOCOL} message`))

  const send: Link['send'] = (payload) => {
    const writable = !leaving && socket!.readyState === SOCKET_OPEN
    if (writable) {
      socket!.send(readsLate ? snapshot(payload) : payload)
      sentSinceHeard += (payload as string).length
      readsLate ||= payload instanceof Blob
    }
    return writable
  }

  const sendControl: SendControl = (control) => send(marker + (encode(control) as string))

  const open = (resumed = false, checkpoint?: string) => {
    const { protocol, expiresIn = null, heartbeat } = welcome
    startAt(position, checkpoint)
    opened = true
    openedAt = now()
    readsLate = socket!.extensions
    tick = (settings.idleTimeout ?? (heartbeat ? heartbeat.interval + heartbeat.timeout : Infinity)) / IDLE_TICKS
    watchForSilence()
    channels.open(welcome, sendControl)
    // A server that knows nothing of the token's entry may have chosen that one.
    onOpen({ protocol: settings.protocols.includes(protocol) ? protocol : '', expiresIn, resumed })
    // Even if a listener has ended the link: the checkpoint counts these as received.
    for (const data of early.splice(0)) onMessage(data)
  }

  const deliver = (data: Message) => opened ? onMessage(data) : early.push(data)

  /** The server drops what was sent for an earlier principal, up to this confirmation. */
  const takePrincipal = (mark: Welcome['principal']) => {
    early.length = 0
    if (mark !== undefined) sendControl({ type: 'principal' })
    onPrincipal(mark)
  }

  const receiveControl = (data: Message) => {
    let control: Welcome | ServerControl | undefined
    try {
      control = JSON.parse(data.slice(marker.length) as string)
    } catch {}
    if (marker && control?.type) {
      if (control.type === 'principal') return takePrincipal(control.principal)
      if (control.type === 'resumed' && !opened) open(control.resumed, control.checkpoint)
      if (control.type === 'checkpoint' && !control.channel) startAt(position, control.checkpoint)
      // The confirmation is the last that this link sends.
      if (control.type === 'leaving') leaving = sendControl(control)
      enveloped ||= control.type === 'envelopes'
      refresher?.push(control as ServerControl)
      channels.control(control as ServerControl)
    } else if (control?.type === 'welcome' && control.marker) {
      marker = control.marker
      refresher = createRefresher(settings, emit, control, token, sendControl, fail)
      welcome = control
      takePrincipal(control.principal)
      if (ended) return
      if (control.resume) sendControl({ type: 'resume', position: formatPosition(position) })
      else open()
    } else {
      failAsUnreadable()
    }
  }

  const receiveEnvelope = (data: Message) => {
    try {
      const [header, value] = openEnvelope(data)
      channels.envelope(header, value)
      if (header.c || header.s) return
      if (opened) moveTo(position, header.p)
      deliver(value as Message)
    } catch {
      failAsUnreadable()
    }
  }

  const receive = (data: Message) => {
    if (ended) return
    const isRaw = !enveloped || escaped || !hasMark(data)
    escaped = !isRaw && data.length === 1
    quietTicks = sentSinceHeard = 0
    probing = false
    if (marker ? typeof data === 'string' && data.startsWith(marker) : !opened) receiveControl(data)
    else if (isRaw) deliver(data)
    else if (!escaped) receiveEnvelope(data)
  }

  const dial = (given: string | undefined) => {
    const { WebSocket } = settings
    const protocols = [...settings.protocols]
    const failure = (cause: unknown) =>
      clientError('CONNECTION_FAILED', `The connection failed${opened ? '' : PROXY_HINT}`, cause)
    let error: ClientError | undefined
    token = given
    if (settings.token) protocols.push(SUBPROTOCOL)
    if (position[0]) protocols.push(RESUME_PROTOCOL)
    if (token) protocols.push(BEARER_PREFIX + escapeToken(token))
    setTimer(settings.connectTimeout, () => fail(timedOut(`the connection${PROXY_HINT}`)))
    try {
      // An arrow function has no prototype. Any other factory returns its socket under `new` as well.
      socket = WebSocket.prototype
        ? new (WebSocket as new (...args: unknown[]) => Socket)(url, protocols)
        : (WebSocket as (...args: unknown[]) => Socket)(url, protocols)
      socket.addEventListener('open', () => {
        welcome ??= { protocol: socket!.protocol }
        if (!ended && socket!.protocol !== SUBPROTOCOL) open()
      })
      socket.addEventListener('error', (event) => { error = event.failure ?? failure(event.error) })
      socket.addEventListener('close', ({ code, reason }) => {
        // Deliver what a handler sent before it closed at once.
        if (!ended && early.length && !INTERRUPTIONS.includes(code)) open()
        if (!ended) onEnd(end(code, reason, closing), error, leaving)
      })
      setPaused = listen(socket, receive)
    } catch (cause) {
      socket = undefined
      fail(failure(cause))
    }
  }

  askToken(settings, tokenReason, setTimer, () => !ended, dial, fail)

  return {
    abort,
    pause,
    probe,
    refresh: () => refresher?.refresh(),
    send: (payload) => opened && send(payload),
    close (code, reason) {
      if (opened) {
        closing = socket!.readyState === SOCKET_OPEN
        stopWatching()
        socket!.close(code, reason)
      }
      return opened
    }
  }
}
