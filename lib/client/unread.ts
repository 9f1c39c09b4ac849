import type { Client, ClientError, Message, NextOptions } from '../../types/client.js'
import { clientError, expectArgument } from './errors.js'
import { isFunction, isObject } from './options.js'
import { createTimer, isDuration, timedOut } from './time.js'

type Matcher = (data: Message) => unknown

/** A waiting `next()`. It is offered a message, and says whether it took it; or it is given an error. */
type Reader = (data?: Message, error?: ClientError) => boolean

export interface UnreadQueue extends Pick<Client, 'next'> {
  /** A program that has listeners and has never read from here would never empty it, so nothing is kept for that. */
  push: (data: Message, listeners: number) => void
  /** From now on a read that finds nothing unread fails with `error`; with none, it waits again. */
  close: (error?: ClientError) => void
  /** Discards what is unread. With `endLoops`, it also ends the loops that are between two reads. */
  clear: (endLoops?: boolean) => void
  values: () => AsyncIterator<Message>
}

/** The unread messages, and the `next()` calls and loops that take them. `pause` says whether the socket could. */
export const createUnreadQueue = (limit: number, pause: (paused: boolean) => unknown): UnreadQueue => {
  const unread: Message[] = []
  const readers = new Set<Reader>()
  let inUse = false
  let dropped = 0
  let loops = 0
  let generation = 0
  let end: ClientError | undefined

  const next = (first?: Matcher | NextOptions, second?: NextOptions) => new Promise<Message>((resolve, reject) => {
    // A RegExp is no matcher, and must not pass for options either.
    const [matches, options] =
      (isObject(first) && !(first instanceof RegExp) ? [undefined, first] : [first, second]) as [Matcher?, NextOptions?]
    const timeout = options?.timeout ?? Infinity
    expectArgument(
      (matches === undefined || isFunction(matches)) && isObject(options ?? {}) && isDuration(timeout),
      'a function, { timeout } or both'
    )
    inUse = true
    if (dropped && !matches) {
      reject(clientError('MESSAGES_DROPPED', `${dropped} unread messages were dropped, over maxUnread`))
      dropped = 0
      return
    }
    const index = matches ? unread.findIndex((data) => matches(data)) : unread.length ? 0 : -1
    if (index < 0 || unread.length <= limit) pause(false)
    if (index >= 0) return resolve(index ? unread.splice(index, 1)[0]! : unread.shift()!)
    if (end) throw end

    const setTimer = createTimer()
    const reader: Reader = (data, error) => {
      let taken = false
      try {
        if (error) throw error
        if (matches && !matches(data!)) return false
        taken = true
        resolve(data!)
      } catch (cause) {
        reject(cause)
      }
      setTimer()
      readers.delete(reader)
      return taken
    }
    setTimer(timeout, () => reader(undefined, timedOut('a message')))
    readers.add(reader)
  })

  return {
    next,
    push (data, listeners) {
      if (listeners && !inUse) return
      for (const reader of readers) if (reader(data)) return
      // A loop is sure to come back for more, so the server can wait for it, unless someone awaits a later message.
      if (unread.push(data) <= limit || (loops && !readers.size && pause(true))) return
      unread.shift()
      dropped++
    },
    close (error) {
      end = error
      if (error) for (const reader of readers) reader(undefined, error)
    },
    clear (endLoops) {
      unread.length = dropped = 0
      if (endLoops) generation++
    },
    async * values () {
      loops++
      try {
        const own = generation
        for (;;) {
          yield await next()
          if (own !== generation) return
        }
      } catch (error) {
        if ((error as ClientError).code !== 'FST_WS_AUTH_CONNECTION_CLOSED') throw error
      } finally {
        loops--
        pause(false)
      }
    }
  }
}
