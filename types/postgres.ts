import type { StoreOptions } from './store.js'

/** A `Pool` of `pg`. The broker copies its settings, and never borrows a connection from it or closes it. */
export interface PostgresPool {
  readonly options: object
  readonly totalCount: number
}

/** Give every node of an app the same options. */
export interface PostgresBrokerOptions extends StoreOptions {
  /** The schema that holds the broker's tables, and nothing else. Default: `'ws_auth'`. */
  schema?: string
  /** Whether a node creates the tables if they are missing. With `false`, it only checks them. Default: `true`. */
  migrate?: boolean
}
