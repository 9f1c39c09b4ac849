// An emitter is a node with no connections. It has the same selections as an app, over a link that only sends.
import { randomUUID } from 'node:crypto'
import { format } from 'node:util'
import type { BrokerSender, SenderLink } from '../../types/broker.js'
import type { Emitter, EmitterOptions } from '../../types/emitter.js'
import { channelsOf } from '../channels/audience.js'
import { Monitor } from '../core/connections/monitor.js'
import { Registry } from '../core/connections/registry.js'
import { isBuiltInKey, Targeting } from '../core/groups/targeting.js'
import { groupKeysOf } from '../core/identity/identifier.js'
import { Revocations } from '../core/identity/revocations.js'
import { LocalNode } from '../core/node/local-node.js'
import { createScope } from '../core/node/selection.js'
import { hubAt } from '../hub/audience.js'
import { errors } from '../support/errors.js'
import { expectArgument, expectKeys, expectOption, isListOf, isName, isRecord } from '../support/expect.js'

export { ANY } from '../../types/tenants.js'
export type { Emitter, EmitterOptions }

/** Takes what a pino logger takes: perhaps an object of fields, then a message and its values. */
function warn (...args: unknown[]): void {
  const fields = isRecord(args[0]) ? format(args.shift()) : undefined
  process.emitWarning(format(...args), { code: 'FST_WS_AUTH_EMITTER', detail: fields })
}

const PROCESS_WARNINGS: BrokerSender['log'] = { info () {}, warn, error: warn }

const isClaimKey = (key: unknown): key is string => isName(key) && !isBuiltInKey(key)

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
  expectKeys(options, '', ['broker', 'keys', 'isolate', 'log'])
  const { broker, keys = [], log = PROCESS_WARNINGS } = options
  const isBroker = typeof broker?.connect === 'function'
  expectOption(isBroker, 'broker', 'be the broker of the app\'s nodes, such as redisBroker(client)')
  expectOption(typeof broker.connectSender === 'function', 'broker',
    'have the method connectSender, which an emitter needs')
  expectOption(isListOf(keys, isClaimKey), 'keys', 'list keys of the app\'s "claims", such as [\'tenant\']')
  const isLogger = (['info', 'warn', 'error'] as const).every((level) => typeof log?.[level] === 'function')
  expectOption(isLogger, 'log', 'be a logger with info, warn and error')

  const targeting = Targeting.of([...groupKeysOf([]), ...keys], options, 'keys: [\'tenant\']')
  const link = refusingOnceClosed(await broker.connectSender({ id: randomUUID(), log }))
  const registry = new Registry([], undefined)
  const node = new LocalNode({ registry, monitor: new Monitor(), features: [], revocations: new Revocations() })
  const cluster = { node, link, targeting, log, revoke: link.revoke }
  return {
    ...createScope(cluster, channelsOf),
    hub (url) {
      const isPath = typeof url === 'string' && url.startsWith('/')
      expectArgument(isPath, 'hub() takes a hub\'s declared URL, prefix included, such as \'/chat\'')
      return hubAt(cluster, url)
    },
    close: link.close
  }
}
