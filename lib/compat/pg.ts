// All that leans on the internals of pg. It has no public way to open a connection like a pool's, but outside it.
import type { Client, ClientConfig, Pool } from 'pg'
import { isRecord } from '../support/expect.js'

type PoolWithClass = Pool & { Client: new (config: ClientConfig) => Client }

export function isPool (value: unknown): value is Pool {
  return isRecord(value) && isRecord(value.options) && typeof value.Client === 'function'
}

/** A client as the pool would make it. The pool hides its password from a plain copy. */
export function clientLike (pool: Pool, overrides: ClientConfig): Client {
  return new (pool as PoolWithClass).Client({ ...pool.options, password: pool.options.password, ...overrides })
}

/** `end` alone waits for the server, so it would leave a frozen socket open. A client of pg-native has no socket. */
export function hangUp (client: Client): void {
  client.end().catch(() => {})
  client.connection?.stream.destroy()
}
