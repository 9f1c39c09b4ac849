// A WebSocket's frames over plain HTTP: down in one streamed response or in polls, and up in POSTs.
import type { ClientError, Message } from '../../../types/client.js'
import {
  BINARY, CLOSE, createFrameReader, FRAMES_TYPE, frameHeader, LINK_HEADER, MAX_POST_BYTES, NO_PAGE_HEADER,
  OFFSET_HEADER, PING, PONG, PROTOCOLS_HEADER, TEXT
} from '../../protocol/fallback.js'
import { ABNORMAL, NO_STATUS, SOCKET_CLOSING, SOCKET_OPEN } from '../constants.js'
import { clientError } from '../errors.js'
import type { Payload } from '../messages.js'

/** A stream is taken to be held back if bytes that the server has sent do not come for this long. */
const PATIENCE = 300

/** A proxy that holds bytes back lets go of them in larger blocks than this. */
const SMALL = 1000

/** A POST is tried again after pauses that double, up to this one. In all, they outlast the death of a node. */
const LONGEST_PAUSE = 6400

/** The server's codes that tell of a mistake in the set-up. The client passes them on. */
const SERVERS_CODES = /FALLBACK_(UNAVAILABLE|WRONG_NODE|CONNECTION_UNKNOWN)/

/** What is thrown for an answer that does not belong to an open link. */
interface Refusal {
  status?: number
  failure?: ClientError
}

export type Emit = (type: string, event?: object) => void

const decoder = new TextDecoder('utf-8', { ignoreBOM: true })

export const openHttpSocket = (url: string, protocols: string[], emit: Emit, receive: (data: Message) => void) => {
  const secret = crypto.getRandomValues(new Uint32Array(6)).join('-')
  const readFrames = createFrameReader()
  const unsent: Payload[] = []
  /** Each stops a request or a timer that is under way. */
  const cancels = new Set<() => void>()
  let uploads: Promise<unknown> = Promise.resolve()
  let sent = 0
  let received = 0
  let polling: boolean
  let ended: boolean
  let closeEvent: { code: number, reason: string } | undefined
  let resume: (() => void) | undefined
  let resumed: Promise<void> | undefined

  const end = (error?: Refusal) => {
    if (ended) return
    for (const cancel of cancels) cancel()
    // Between two polls there is no response to cut. A poll with a wrong offset ends the connection too.
    if (needsPoll()) request({ [OFFSET_HEADER]: 0 }, readBody).catch(() => {})
    ended = true
    socket.readyState = SOCKET_CLOSING
    if (error && !closeEvent) emit('error', { error, ...error })
    emit('close', closeEvent ?? { code: ABNORMAL, reason: error?.failure?.code ?? '' })
  }

  /** Never resolves once the socket has ended. */
  const sleep = (duration: number) => new Promise((resolve) => {
    const cancel = () => clearTimeout(timer)
    const timer = setTimeout(() => resolve(cancels.delete(cancel)), duration)
    cancels.add(cancel)
    if (ended) cancel()
  })

  /** Each has a signal of its own, since Node keeps a listener on a signal for every request that had it. */
  const request = async <Result>(
    headers: Record<string, unknown>, read: (response: Response) => Promise<Result>, body?: Blob
  ) => {
    const controller = new AbortController()
    const cancel = () => controller.abort()
    cancels.add(cancel)
    if (ended) cancel()
    try {
      return await read(await fetch(url.replace('ws', 'http'), {
        method: body ? 'POST' : 'GET',
        headers: { [LINK_HEADER]: secret, [NO_PAGE_HEADER]: '1', ...headers },
        body,
        signal: controller.signal,
        credentials: 'include',
        cache: 'no-store',
        // A redirect would take the token along.
        redirect: 'error',
        // A GET to the page's own origin names that origin only here.
        referrerPolicy: 'origin'
      } as RequestInit))
    } finally {
      cancels.delete(cancel)
      cancel()
    }
  }

  const refusal = async (response: Response) => {
    const { status } = response
    const { code, message = '' } = await response.json().catch(() => ({})) as Record<string, string>
    const isUnserved = status === 200 || status === 426
    const name = isUnserved ? 'FALLBACK_UNAVAILABLE' : SERVERS_CODES.exec(code!)?.[0] ?? 'CONNECTION_FAILED'
    const problem = isUnserved ? 'The server needs addFallback()' : message
    return { status, failure: clientError(name as 'CONNECTION_FAILED', `The fallback got ${status}. ${problem}`) }
  }

  /** Gives how many bytes the server has sent. */
  const post = (body: Blob) => request({ [OFFSET_HEADER]: sent }, async (response) => {
    if (!response.ok) throw await refusal(response)
    return Number(await response.text())
  }, body)

  const upload = async () => {
    const frames = new Blob(unsent.splice(0) as Blob[])
    for (let at = 0, pause = 50; at < frames.size;) {
      const piece = frames.slice(at, at + MAX_POST_BYTES)
      try {
        await post(piece)
        at += piece.size
        sent += piece.size
        pause = 50
      } catch (error) {
        // The server ignores what it has already, so a repeat is safe.
        if (closeEvent || pause > LONGEST_PAUSE || (error as Refusal).status === 404) throw error
        await sleep(pause)
        pause *= 2
      }
    }
  }

  const send = (opcode: number, ...parts: Payload[]) => {
    if (socket.readyState !== SOCKET_OPEN) return
    const payload = new Blob(parts as Blob[])
    if (unsent.push(frameHeader(opcode, payload.size), payload) > 2) return
    uploads = uploads.then(upload).catch((error) => {
      socket.readyState = SOCKET_CLOSING
      // The server's last messages, and its close, may still be on their way.
      return sleep(closeEvent ? 0 : PATIENCE).then(() => end(error))
    })
  }

  const sendClose = (...parts: Payload[]) => {
    send(CLOSE, ...parts)
    socket.readyState = SOCKET_CLOSING
  }

  const take = (opcode: number, payload: Uint8Array<ArrayBuffer>) => {
    if (!socket.readyState) {
      socket.protocol = decoder.decode(payload)
      socket.readyState = SOCKET_OPEN
      emit('open')
    } else if (opcode === CLOSE) {
      const code = payload.length ? payload[0]! * 256 + payload[1]! : NO_STATUS
      closeEvent = { code, reason: decoder.decode(payload.subarray(2)) }
      sendClose(payload)
      // The close waits for its answer to leave, but not for a POST that hangs.
      Promise.race([uploads, sleep(10 * PATIENCE)]).then(() => end())
    } else if (opcode === PING) {
      send(PONG, payload)
    } else if (opcode < CLOSE) {
      receive(opcode === TEXT ? decoder.decode(payload) : payload)
    }
  }

  const readBody = async (response: Response) => {
    if (response.headers.get('content-type') !== FRAMES_TYPE) throw await refusal(response)
    const reader = response.body!.getReader()
    // After a garbage collection, Node's `fetch` no longer heeds the signal.
    const cancel = () => reader.cancel().catch(() => {})
    cancels.add(cancel)
    for (let chunk; (chunk = (await reader.read()).value); await resumed) {
      received += chunk.length
      for (const frame of readFrames(chunk)) if (!ended) take(...frame)
    }
    cancels.delete(cancel)
  }

  const poll = () => request({ [OFFSET_HEADER]: received }, readBody)

  const needsPoll = () => polling && !closeEvent

  const download = async () => {
    await request({ [PROTOCOLS_HEADER]: protocols }, readBody)
    while (needsPoll()) await poll()
  }

  /** The answer to an empty POST leaves the server behind the stream's bytes, so it shows whether those are late. */
  const watchStream = async () => {
    let expected: unknown
    let before: number | undefined
    while (true) {
      await sleep(PATIENCE)
      if (resumed || (received && received < SMALL) || received >= (expected as number)) return
      if (expected && received === before) break
      expected = await (uploads = uploads.then(() => post(new Blob([]))).catch(() => {}))
      before = received
    }
    // The first poll makes the server end the stream.
    polling = true
    await poll()
  }

  const socket = {
    readyState: 0,
    protocol: '',
    send: (payload: Payload) => send(typeof payload === 'string' ? TEXT : BINARY, payload),
    close (code: number, reason = '') {
      if (socket.readyState) sendClose(Uint8Array.of(code >> 8, code), reason)
      else end()
    },
    terminate: () => end(),
    pause (paused: boolean) {
      if (!paused) resume?.()
      resumed = paused ? resumed ?? new Promise((resolve) => { resume = resolve }) : undefined
      return paused
    }
  }

  // As with a WebSocket, a link that breaks after it has opened has no error but its close.
  download().catch((error) => (!received || error.status === 421) && error).then((error) => closeEvent || end(error))
  watchStream().catch(end)
  return socket
}
