// @fastify/jwt keeps its keys in a closure, and an app may have registered it long before this module was imported.
// It does merge the key into a copy of each call's options, by assignment. The options made here notice that.
import type { JWT } from '@fastify/jwt'
import { handled } from '../../../support/failure.js'

/** Options that hand the key to `onKey` when it is merged into a copy of them. The copy gets what `onKey` gives. */
export function watchKey<Options extends object> (options: Options, onKey: (key: unknown) => unknown): Options {
  const own = (target: object, name: string, value: unknown): object =>
    Object.defineProperty(target, name, { value, enumerable: true, writable: true, configurable: true })
  // Assigning `__proto__` makes the watcher a copy's prototype. Assigning `watched` then prepares that copy for the next.
  const prepare = (target: object): object => own(own(target, '__proto__', watcher), 'watched', true)
  const watcher = {
    get key (): unknown { return undefined },
    set key (key) { own(this, 'key', onKey(key)) },
    get watched (): boolean { return true },
    set watched (_) {
      if (Object.hasOwn(this, 'key')) this.key = onKey(this.key)
      prepare(this)
    }
  }
  return prepare({ ...options }) as Options
}

/** The key or key function that `method` would use, if it has one and that can be seen. Nothing is signed or verified. */
export function keyBehind (jwt: JWT, method: 'sign' | 'verify'): unknown {
  let seen: unknown
  try {
    const result: unknown = Reflect.apply(jwt[method], jwt, ['none', watchKey({}, (key) => {
      seen = key
      throw new Error('seen')
    })])
    // A key function that went unseen makes the call reject later.
    handled(Promise.resolve(result))
  } catch {}
  return seen
}
