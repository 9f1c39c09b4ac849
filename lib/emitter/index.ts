import { randomUUID } from 'node:crypto'
import type { SenderLink } from '../../types/broker.js'
import type { Emitter, EmitterOptions } from '../../types/emitter.js'
import { channelsOf } from '../channels/audience.js'
import { Monitor } from '../core/connections/monitor.js'
import { Registry } from '../core/connections/registry.js'
import { Revocations } from '../core/identity/revocations.js'
import { LocalNode } from '../core/node/local-node.js'
import { createScope } from '../core/node/selection.js'
import { hubAt } from '../hub/audience.js'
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
  const registry = new Registry([], undefined)
  const node = new LocalNode({ registry, monitor: new Monitor(), features: [], revocations: new Revocations() })
  const cluster = { node, link, targeting, log, revoke: link.revoke }
  return {
    ...createScope(cluster, channelsOf),
    hub (url) {
      expectArgument(typeof url === 'string' && url.startsWith('/'), 'hub() takes a hub\'s declared URL, prefix included, such as \'/chat\'')
      return hubAt(cluster, url)
    },
    close: link.close
  }
}
