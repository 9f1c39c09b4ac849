import { randomUUID } from 'node:crypto'
import type { SenderLink } from '../../types/broker.js'
import type { Emitter, EmitterOptions } from '../../types/emitter.js'
import type { TenantScope } from '../../types/manager.js'
import type { LiveConnection } from '../core/connections/connection.js'
import { Monitor } from '../core/connections/monitor.js'
import { Registry } from '../core/connections/registry.js'
import { hubAt } from '../hub/audience.js'
import { Revocations, toRevocation } from '../core/identity/revocations.js'
import { type Cluster, withinTenant } from '../core/node/cluster.js'
import { LocalNode } from '../core/node/local-node.js'
import { scopeOf } from '../core/node/scope.js'
import { errors } from '../support/errors.js'
import { expectArgument } from '../support/expect.js'
import { readSettings } from './settings.js'

export { ANY } from '../../types/tenants.js'
export type { Emitter, EmitterOptions }

/** A link's `send` never throws, so after `close` it would drop messages with no word. */
function refusingOnceClosed (link: SenderLink): SenderLink {
  let closing: Promise<void> | undefined
  const open = (): SenderLink => {
    if (closing !== undefined) throw new errors.FST_WS_AUTH_BROKER_UNAVAILABLE('the emitter is closed')
    return link
  }
  return {
    send: (delivery) => open().send(delivery),
    publish: async (delivery) => await open().publish(delivery),
    ask: async (command) => await open().ask(command),
    revoke: async (revocation) => await open().revoke(revocation),
    close: () => (closing ??= link.close())
  }
}

function revokingScopeOf (cluster: Cluster): TenantScope {
  const { link, targeting: { tenant } } = cluster
  return {
    ...scopeOf(cluster),
    revoke: async (target, options) => await link.revoke(toRevocation(target, options, { tenant }))
  }
}

/**
 * Lets a worker send to an app's connections, with no Fastify app and no keys.
 *
 * @example
 * const emitter = await createEmitter({ broker: redisBroker(redis, { prefix }), keys: ['tenant'], isolate: 'tenant' })
 * await emitter.within('acme').to({ user: 'alice' }).publish({ done: true })
 * await emitter.close()
 */
export async function createEmitter (options: EmitterOptions): Promise<Emitter> {
  const { broker, targeting, log } = readSettings(options)
  const link = refusingOnceClosed(await broker.connectSender({ id: randomUUID(), log }))
  // With no connections of its own, it takes the same path as a node's selections.
  const node = new LocalNode(new Registry<LiveConnection>([], undefined), new Revocations(), new Monitor())
  const cluster = { node, link, targeting, log }
  return {
    ...revokingScopeOf(cluster),
    within: (tenant) => revokingScopeOf(withinTenant(cluster, tenant)),
    hub (url) {
      expectArgument(typeof url === 'string' && url.startsWith('/'), 'hub() takes a hub\'s declared URL, prefix included, such as \'/chat\'')
      return hubAt(cluster, url)
    },
    close: link.close
  }
}
