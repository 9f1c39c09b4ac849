// All that leans on the internals of pg. It has no public way to open a connection like a pool's, but outside it.
import type { Client, ClientConfig, Pool } from 'pg'
import { isPending } from '../support/async.js'
import { isRecord } from '../support/expect.js'
import { handled } from '../support/failure.js'

type PoolWithClass = Pool & { Client: new (config: ClientConfig) => Client & { connectionParameters: ClientConfig } }

export function isPool (value: unknown): value is Pool {
  return isRecord(value) && isRecord(value.options) && typeof value.Client === 'function'
}

/** A client as the pool would make it. The pool hides its password from a plain copy. */
export function clientLike (pool: Pool, overrides: ClientConfig): Client {
  const client = new (pool as PoolWithClass).Client({ ...pool.options, password: pool.options.password, ...overrides })
  // The broker times its own statements. A URL wins over any option, so this cannot be one.
  client.connectionParameters.query_timeout = undefined
  const query = client.query.bind(client) as (...args: unknown[]) => any
  // A `connect` listener seldom awaits its query. When the broker hangs up on that, the process must not end.
  client.query = (...args: unknown[]) => {
    const result = query(...args)
    return isPending(result) ? handled(result) : result
  }
  return client
}

/** `end` alone waits for the server, so it would leave a frozen socket open. A client of pg-native has no socket. */
export function hangUp (client: Client): void {
  client.end().catch(() => {})
  client.connection?.stream.destroy()
}
