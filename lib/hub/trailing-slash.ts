import type { FastifyInstance } from 'fastify'
import { beforeRoutingUpgrade } from '../compat/fastify.js'

/**
 * A client negotiates at the same URL for `/chat` and `/chat/`, so its upgrade has to work at both. The URL is changed
 * before routing: a second route would miss whatever the app has attached to the first by its URL.
 */
export function acceptEitherSlash (app: FastifyInstance, url: string): void {
  const toggle = (path: string): string => path.endsWith('/') ? path.slice(0, -1) : `${path}/`
  const segments = toggle(url).split('/')
  const isTwin = (path: string): boolean => {
    const parts = path.split('/')
    return parts.length === segments.length && segments.every((segment, nth) => segment.includes(':') ? parts[nth] !== '' : segment === parts[nth])
  }
  beforeRoutingUpgrade(app, (raw) => {
    const [path = ''] = raw.url!.split('?', 1)
    if (!isTwin(path)) return
    // A route of the app's own comes first, but a catch-all does not.
    const found = app.findRoute({ method: 'GET', url: path })
    if (found === null || '*' in found.params) raw.url = toggle(path) + raw.url!.slice(path.length)
  })
}
