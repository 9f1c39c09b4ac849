import type { Client } from 'pg'
import { valueOf } from './dialer.js'

/** Few enough that the other nodes never wait long for the lock, and that the largest replies fit in one string. */
const MAX_CALLS = 32

interface Call {
  readonly name: string
  readonly args: unknown[]
  resolve (reply: unknown): void
  reject (error: unknown): void
}

/**
 * Calls the stored functions, in order. A connection runs one statement at a time, and each commit waits for the disk.
 * So the calls that gather meanwhile share the next statement.
 */
export class FunctionCaller {
  readonly #client: Client
  readonly #waiting: Call[] = []
  #isBusy = false

  constructor (client: Client) {
    this.#client = client
  }

  call<Reply> (name: string, args: unknown[]): Promise<Reply> {
    return new Promise((resolve, reject) => {
      this.#waiting.push({ name, args, resolve, reject })
      if (!this.#isBusy) this.#runAll()
    })
  }

  async #runAll (): Promise<void> {
    this.#isBusy = true
    while (this.#waiting.length > 0) {
      const calls = this.#waiting.splice(0, MAX_CALLS)
      const values: unknown[] = []
      const list = calls.map(({ name, args }) => `${name}(${args.map((value) => `$${values.push(value)}`)})`)
      const text = `CALL commit_and_give(json_build_array(${list}))`
      // The usual statement has one call, and is parsed only once.
      const name = calls.length === 1 ? calls[0]!.name : undefined
      try {
        const replies = await valueOf<unknown[]>(this.#client, { name, text, values })
        for (const [index, { resolve }] of calls.entries()) resolve(replies[index] ?? undefined)
      } catch (error) {
        // No later call may take effect without these.
        for (const { reject } of [...calls, ...this.#waiting.splice(0)]) reject(error)
      }
    }
    this.#isBusy = false
  }
}
