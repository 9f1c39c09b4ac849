// The client makes one link (link.ts) after another, each an attempt with its own socket and token (token.ts). This
// file holds what outlives them: the state and the send queue, with the listeners (events.ts), the unread messages
// (unread.ts) and the channels (channels.ts). It is written for a small bundle: closures minify, and fields do not.
import type {
  Client, ClientError, ClientState, Disconnect, Message, OpenInfo, OpenReason, TokenRequest
} from '../../types/client.js'
import type { Welcome } from '../protocol/messages.js'
import { createChannels } from './channels.js'
import {
  ABNORMAL, CHECK_THREW, FORBIDDEN, MAX_REASON_BYTES, MAX_REFUSALS, NO_STATUS, NORMAL, UNAUTHORIZED
} from './constants.js'
import { clientError, closedError, expectArgument } from './errors.js'
import { createEvents } from './events.js'
import { createLink, type Link, type Listen } from './link.js'
import { encode, type Payload, type Position, snapshot, startAt } from './messages.js'
import { readUrl, type Settings } from './options.js'
import { backoffDelay, createTimer, defer, type Settle, timedOut } from './time.js'
import { isSignOut } from './token.js'
import { createUnreadQueue } from './unread.js'

const page = globalThis as Partial<EventTarget> & { document?: Partial<EventTarget> & { hidden?: boolean } }

/** What the option `fallback` holds. It puts its own sockets into the settings, and gives the way to hear them. */
export type Install = (settings: Settings, listen: Listen) => Listen

/** Why a close that nobody asked for is the last, if it is. */
const reasonToStop = (
  settings: Settings, end: Disconnect, failures: number, refusals: number, wasOpen: boolean
): ClientError | undefined => {
  const message = `Not reconnecting after ${end.code} ${end.reason}`.trim()
  if (end.code === FORBIDDEN && !(wasOpen && end.reason === CHECK_THREW)) return clientError('FORBIDDEN', message, end)
  if (end.code === UNAUTHORIZED && refusals >= MAX_REFUSALS) return clientError('REFUSED', message, end)
  try {
    if (settings.shouldReconnect?.({ ...end, failures }) === false) {
      return clientError(end.code === NORMAL ? 'CONNECTION_CLOSED' : 'GAVE_UP', message, end)
    }
  } catch (cause) {
    return clientError('CALLBACK_FAILED', message, cause)
  }
}

export const createClient = (address: unknown, settings: Settings, listen: Listen): Client => {
  listen = (settings.fallback as Install | undefined)?.(settings, listen) ?? listen
  const { signal, backoff } = settings
  const events = createEvents()
  const { listeners, call, batch, hold, emit, on, off, isBatching } = events
  const unread = createUnreadQueue(settings.maxUnread, (paused) => link?.pause(paused))
  const queue: Array<[payload: Payload, given: unknown]> = []
  const channels = createChannels(settings, events, () => (!!closing || state === 'closed') && closedError())
  const position: Position = []
  const setRetryTimer = createTimer()
  const setCloseTimer = createTimer()
  let url = readUrl(address)
  let state: ClientState = 'closed'
  let link: Link | undefined
  /** Unset until the first open. */
  let openReason: OpenReason | undefined
  let tokenReason: TokenRequest['reason'] = 'connect'
  /** The mark of the principal whose work the client holds. With none, that work is for whoever comes next. */
  let principal: Welcome['principal']
  let signedOut: boolean
  /** A link has opened without resuming, and the application has not been told. */
  let untoldGap: boolean
  let failures = 0
  let refusals = 0
  /** Set from `close()` until it settles. */
  let closing: Promise<void> | undefined
  let settleClosing: Settle | undefined
  let closeCode: number
  let closeReason: string

  const isFlushed = () => closing && !queue.length

  /** The state stays `closing` through whatever attempts it takes to send the queue. */
  const setState = (next: ClientState) => {
    if (next !== state && !closing) emit('statechange', state = next)
  }

  /** `willReconnect` is read late, since a listener of an earlier event may stop or restart the client. */
  const emitClose = (end: Disconnect) =>
    hold(() => call(listeners.close, { ...end, willReconnect: state !== 'closed' }))

  const incomplete = (cause?: unknown) =>
    clientError('CLOSE_INCOMPLETE', `The close failed, with ${queue.length} messages queued`, cause)

  /** The page or the network is back, so its link may be dead, or its pause needless. */
  const wake = () => {
    if (!link) attempt()
    else if (!page.document?.hidden) link.probe()
  }

  const watchPage = (method: 'addEventListener' | 'removeEventListener') => {
    signal?.[method]('abort', abort)
    page[method]?.('online', wake)
    page.document?.[method]?.('visibilitychange', wake)
  }

  /** Ends whatever is under way: a `close()`, which fails with `closeError`, a pause or a link. */
  const interrupt = (politely: boolean, closeError?: ClientError) => {
    settleClosing?.(closeError)
    setCloseTimer()
    setRetryTimer()
    if (link) emitClose(link.abort(politely))
    link = closing = settleClosing = undefined
  }

  const stop = (error?: ClientError) => batch(() => {
    interrupt(false, error && incomplete(error))
    watchPage('removeEventListener')
    unread.close(error ??= closedError())
    setState('closed')
    channels.stop(error)
    if (error.code !== 'FST_WS_AUTH_CONNECTION_CLOSED') emit('error', error)
  })

  const forgetPrincipal = () => {
    principal = undefined
    queue.length = 0
    startAt(position)
  }

  const abort = () => {
    forgetPrincipal()
    unread.clear(true)
    stop(closedError())
  }

  const restart = (reason: OpenReason) => {
    // An attempt that a listener sees has not dialled yet. A `close` for it could call that listener again, for ever.
    if (isBatching() && state === 'connecting') {
      link?.abort(false)
      link = undefined
    }
    batch(() => {
      interrupt(true, closing && incomplete())
      watchPage('addEventListener')
      unread.close()
      if (signedOut) unread.clear()
      signedOut = false
      openReason &&= reason
      failures = refusals = 0
      attempt()
    })
  }

  const attempt = () => {
    setRetryTimer()
    if (untoldGap) startAt(position)
    link = createLink(
      settings, listen, emit, channels, position, url, tokenReason, onPrincipal, onOpen, onMessage, onEnd
    )
    setState('connecting')
  }

  const write = (payload: Payload, given: unknown) => {
    const written = link?.send(payload)
    channels.sent()
    if (written && listeners.sent.length) emit('sent', given)
    return written
  }

  const onPrincipal = (mark = principal) => batch(() => {
    if (principal && principal !== mark) {
      const error = clientError('USER_CHANGED', 'Another user or tenant')
      settleClosing?.(incomplete(error))
      forgetPrincipal()
      unread.clear()
      channels.clear(error)
      emit('error', error)
    }
    principal = mark
  })

  const onOpen = (info: Omit<OpenInfo, 'reason'>) => batch(() => {
    while (queue.length && write(...queue[0]!)) queue.shift()
    setState('open')
    untoldGap = !!closing && !info.resumed
    if (closing) link!.close(closeCode, closeReason)
    else emit('open', { reason: openReason ?? 'initial', ...info })
    openReason = 'dropped'
    tokenReason = 'connect'
    // `failures` stands: a server may admit and close at once, for ever.
    refusals = 0
  })

  const onMessage = (data: Message) => {
    if (state === 'closed') return
    unread.push(data, listeners.message.length)
    call(listeners.message, data)
  }

  const onEnd = (end: Disconnect, error?: ClientError, wasDrained?: boolean) => batch(() => {
    link = undefined
    if (isSignOut(error)) {
      emitClose(end)
      stop(error)
      forgetPrincipal()
      // The unread messages stay until the client starts again.
      signedOut = true
      return
    }
    if (error) emit('error', error)
    emitClose(end)
    if (error?.code === 'FST_WS_AUTH_IDLE') openReason = 'idle'
    if (end.code === UNAUTHORIZED) {
      tokenReason = 'refused'
      if (end.duration) openReason = 'unauthorized'
      else refusals++
    }
    // A rolling restart moves a client twice within seconds, and neither move is a failure.
    failures = end.duration < backoff.stableAfter && !wasDrained ? failures + 1 : 1
    let final = isFlushed() ? undefined : reasonToStop(settings, end, failures, refusals, principal !== undefined)
    // `shouldReconnect` has stopped or restarted the client itself.
    if (link || state === 'closed') return

    // Any other answer to our close means that the server had stopped reading before it got there.
    const isUnanswered = end.code === ABNORMAL || (end.byClient && ![closeCode, NORMAL, NO_STATUS].includes(end.code))
    if (isUnanswered && isFlushed()) final = closedError(end)
    if (final || isFlushed()) return stop(final)
    setRetryTimer(backoffDelay(backoff, failures), attempt)
    setState('waiting')
  })

  if (signal?.aborted) abort()
  else restart('initial')

  return {
    on,
    off,
    abort,
    channel: channels.channel,
    next: unread.next,
    [Symbol.asyncIterator]: unread.values,
    get state () { return state },
    get transport () { return settings.transport },
    get queued () { return queue.length },
    get url () { return url },
    set url (value) {
      const before = url
      url = readUrl(value)
      if (url === before || closing || state === 'closed') return
      // A listener that picks another server at each close keeps the pause; without it that would be a busy loop.
      if (!link && isBatching()) openReason &&= 'url'
      else restart('url')
    },
    send (data) {
      const payload = encode(data)
      if (closing || state === 'closed') throw closedError()
      if (write(payload, data)) return
      if (queue.length >= settings.maxQueue) {
        throw clientError('QUEUE_FULL', `Offline, with maxQueue (${queue.length}) messages queued`)
      }
      queue.push([snapshot(payload), data])
    },
    refresh: () => link?.refresh() ??
      Promise.reject(clientError('REFRESH_FAILED', 'No connection with a token is open')),
    reconnect () {
      if (signal?.aborted) throw closedError()
      restart('requested')
    },
    close (code = NORMAL, reason = '') {
      expectArgument(
        (code === NORMAL || (code >= 3000 && code < 5000 && code === Math.floor(code))) &&
          typeof reason === 'string' && new Blob([reason]).size <= MAX_REASON_BYTES,
        'the code 1000 or 3000 to 4999, and a reason of at most 123 bytes'
      )
      if (closing || state === 'closed') return closing ?? Promise.resolve()
      const closed = defer((settle) => { settleClosing = settle })
      batch(() => {
        setState('closing')
        closing = closed
        closeCode = code
        closeReason = reason
        setCloseTimer(settings.closeTimeout, () => stop(timedOut('the close')))
        // With messages queued and no connection, the attempts go on, and `onOpen` closes.
        if (!link?.close(code, reason) && !queue.length) stop()
        // A pause may be longer than `closeTimeout`.
        else if (!link) attempt()
      })
      return closed
    }
  }
}
