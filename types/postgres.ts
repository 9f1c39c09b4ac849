import type { StoreOptions } from './store.js'

/**
 * A `Pool` of `pg`. The broker copies its settings, and never borrows a connection from it or closes it.
 *
 * The broker runs the pool's `onConnect` and `connect` listeners on its own connections, and turns `synchronous_commit`
 * on for them.
 */
export interface PostgresPool {
  readonly options: object
  readonly totalCount: number
}

/** Give every node of an app the same options. */
export interface PostgresBrokerOptions extends StoreOptions {
  /**
   * The schema that holds the broker's tables, and nothing else. Default: `'ws_auth'`.
   *
   * It may have `a-z`, `0-9` and `_`. Do not use the name of the app's role: Postgres would look for the app's own
   * tables there first.
   */
  schema?: string
  /** Whether a node creates the tables if they are missing. With `false`, it only checks them. Default: `true`. */
  migrate?: boolean
}
