// Lets the fallback find an app's hubs, whichever was added first. Neither has to load the other's code for that.
import type { FastifyInstance } from 'fastify'
import { rootOf } from '../compat/fastify.js'
import type { HubHost } from './host.js'

export interface DeclaredHub {
  readonly host: HubHost
  /** For more routes. A request's `body` there is its unread stream. */
  readonly scope: FastifyInstance
  /** As the app gave it, and with the prefix. */
  readonly url: string
  readonly fullUrl: string
}

type Watcher = (hub: DeclaredHub) => Promise<void>

const apps = new WeakMap<FastifyInstance, { readonly hubs: DeclaredHub[], readonly watchers: Watcher[] }>()

function listsOf (app: FastifyInstance) {
  const root = rootOf(app)
  if (!apps.has(root)) apps.set(root, { hubs: [], watchers: [] })
  return apps.get(root)!
}

export async function announceHub (hub: DeclaredHub): Promise<void> {
  const { hubs, watchers } = listsOf(hub.scope)
  hubs.push(hub)
  for (const watcher of watchers) await watcher(hub)
}

export async function watchHubs (app: FastifyInstance, watcher: Watcher): Promise<void> {
  const { hubs, watchers } = listsOf(app)
  watchers.push(watcher)
  for (const hub of hubs) await watcher(hub)
}
