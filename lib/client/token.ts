// Asks the application for tokens, and keeps an open connection's token fresh.
import type { ClientError, TokenRequest } from '../../types/client.js'
import { type RefreshRequest, type ServerControl, unwrapToken, type Welcome } from '../protocol/messages.js'
import { MAX_LEAD, MIN_PAUSE } from './constants.js'
import { clientError, closedError } from './errors.js'
import type { Emit } from './events.js'
import { isProtocolEntry, type Settings } from './options.js'
import { createTimer, defer, now, type SetTimer, type Settle, timedOut } from './time.js'

export const isSignOut = (error?: ClientError): boolean => error?.code === 'FST_WS_AUTH_SIGNED_OUT'

/** A subprotocol cannot hold these three, which padded and opaque tokens have. The server undoes the escapes. */
export const escapeToken = (token: string): string => token.replace(/[/:=]/g, encodeURIComponent)

/**
 * Asks the application for a token, under a deadline on the caller's timer. The callbacks run only while the answer
 * `isWanted`; `undefined` means that the application has no token.
 */
export const askToken = async (
  settings: Settings,
  reason: TokenRequest['reason'],
  setTimer: SetTimer,
  isWanted: () => boolean,
  onToken: (token: string | undefined) => void,
  onError: (error: ClientError) => void
): Promise<void> => {
  const fail = (how: string, cause?: unknown) => {
    if (isWanted()) onError(clientError('TOKEN_UNAVAILABLE', `token() ${how}`, cause))
  }
  setTimer(settings.connectTimeout, () => fail('timed out'))
  let token
  try {
    // `token()` may use the client, which is in the middle of a change just now.
    await undefined
    if (isWanted()) token = await settings.token?.({ reason }) ?? undefined
  } catch (cause) {
    return fail('failed', cause)
  }
  if (!isWanted()) return
  if (token === false) onError(clientError('SIGNED_OUT', 'The user has signed out'))
  else if (token === undefined) onToken(token)
  else if (typeof token !== 'string') fail(`must give a string, but gave a value of type ${typeof token}`)
  else if (isProtocolEntry(escapeToken(token = unwrapToken(token)))) onToken(token)
  // Left to the WebSocket, this would be an error that quotes the token.
  else fail(token ? 'gave text with a character that no token has' : 'gave empty text')
}

export interface Refresher {
  refresh: () => Promise<void>
  push: (control: ServerControl) => void
  close: () => void
}

/** Keeps one connection's token fresh, a round at a time: ask `token()`, send it, await the answer. */
export const createRefresher = (
  settings: Settings,
  emit: Emit,
  welcome: Welcome,
  token: string | undefined,
  send: (request: RefreshRequest) => void,
  onSignOut: (error: ClientError) => void
): Refresher => {
  /** For the next round, or for the deadline of this one. */
  const setTimer = createTimer()
  /** Calls of `refresh()` share the next round: one under way may have got its token before they were made. */
  const callers: Settle[] = []
  let roundCallers: Settle[] = []
  /** The id of the round under way, or 0. */
  let round = 0
  let lastId = 0
  /** The token that awaits its answer. */
  let offered: string | undefined
  let refused = false
  let expiresAt: number
  let dueAt: number
  let allowedAt = 0

  /** Starts a round if one is due, and otherwise comes back when it is. */
  const check = () => {
    if (round) return
    const wait = Math.max(callers.length ? 0 : dueAt, allowedAt) - now()
    if (wait > 0) return setTimer(Math.ceil(wait), check)

    const id = round = ++lastId
    roundCallers = callers.splice(0)
    askToken(settings, refused ? 'refused' : 'refresh', setTimer, () => id === round, (fresh) => {
      // The same token again would buy no time. A caller gets it sent anyway, to have its claims looked at anew.
      if (!roundCallers.length && (!fresh || fresh === token)) return finish()
      if (!fresh) return finish(clientError('REFRESH_FAILED', 'token() gave no token'))
      setTimer(settings.connectTimeout, () => finish(timedOut('the refresh')))
      send({ type: 'refresh', id, token: offered = fresh })
    }, finish)
  }

  const plan = () => {
    const left = expiresAt - now()
    dueAt = left > 0 ? expiresAt - Math.min(left / 2, MAX_LEAD) : Infinity
    check()
  }

  const expireIn = (expiresIn: number | null) => {
    expiresAt = now() + (expiresIn ?? Infinity)
    refused = false
    plan()
  }

  const finish = (error?: ClientError) => {
    for (const settle of roundCallers) settle(error)
    if (isSignOut(error)) return onSignOut(error!)
    round = 0
    offered = undefined
    allowedAt = now() + MIN_PAUSE
    plan()
    if (error) emit('error', error)
  }

  expireIn(welcome.expiresIn)

  return {
    refresh: () => defer((settle) => {
      callers.push(settle)
      check()
    }),
    push (control) {
      const { type } = control
      const answered = (control as { id?: number }).id === round
      if (type === 'heartbeat') {
        // A hidden tab still gets its messages on time. So start now if the token might not outlast the next one.
        if (expiresAt - now() < 1.5 * (welcome.heartbeat?.interval ?? 0)) dueAt = 0
        check()
      } else if (type === 'refreshed' || type === 'expiry') {
        // An answer that comes after its deadline has moved the expiry all the same.
        const { expiresIn } = control
        expireIn(expiresIn)
        if (answered) {
          token = offered
          finish()
        }
        // The server may announce the expiry of our own token just ahead of its answer.
        if (!offered) emit('refresh', { expiresIn })
      } else if (type === 'refused' && answered) {
        refused = control.status === 401
        finish(clientError('REFRESH_FAILED', `The token was refused: ${control.code}`, control))
      }
    },
    close () {
      setTimer()
      round = 0
      for (const settle of [...roundCallers, ...callers]) settle(closedError())
    }
  }
}
