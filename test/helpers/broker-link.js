import { randomUUID } from 'node:crypto'
import { postgresBroker } from 'fastify-ws-auth/postgres'
import { redisBroker } from 'fastify-ws-auth/redis'
import { until } from './redis.js'

export const unavailable = { code: 'FST_WS_AUTH_BROKER_UNAVAILABLE' }

export const numbers = (from, to) => Array.from({ length: to - from }, (_, i) => String(from + i))

export const message = (data) => ({ selector: 'all', data })

/** Connects a node that records what the broker hands it. `hooks` replaces any of its methods. */
export async function joinBroker (t, broker, hooks) {
  const revoked = new Map()
  const record = (level) => (...args) => node.logs.push(JSON.stringify([level, ...args]))
  const node = {
    id: randomUUID(),
    logs: [],
    deliveries: [],
    gaps: [],
    log: { info: record('info'), warn: record('warn'), error: record('error') },
    deliver: (delivery) => node.deliveries.push(delivery),
    answer: async (command) => ({ command, from: node.id }),
    revoke: (revocation) => revoked.set(`${revocation.kind} ${revocation.value}`, revocation),
    revocations: () => revoked.values(),
    missed: (cause) => node.gaps.push(cause),
    ...hooks,

    received: () => node.deliveries.map(({ data }) => data),
    receives: (data) => until(() => node.received().includes(data)),
    logged: (pattern) => node.logs.filter((line) => pattern.test(line)),
    stats: () => node.link.stats(),
    /** As the plugin does it: here first, then everywhere. */
    revokeEverywhere (revocation) {
      node.revoke(revocation)
      return node.link.revoke(revocation)
    }
  }
  node.link = await broker.connect(node)
  t.teardown(() => node.link.close())
  return node
}

/** The link of a sender that is no node. Its log lines are in `logs`. */
export async function joinAsSender (t, broker) {
  const logs = []
  const record = (...args) => logs.push(JSON.stringify(args))
  const link = await broker.connectSender({ id: randomUUID(), log: { info: record, warn: record, error: record } })
  t.teardown(() => link.close().catch(() => {}))
  return Object.assign(link, { logs })
}

/** A broker on a Redis or a Postgres, through the proxy `via` if given. The other options are the broker's. */
export function brokerOn (server, { via, clientOptions, ...given } = {}) {
  const [config, options] = [{ ...via && { port: via.port }, ...clientOptions }, { prefix: 'app', recoveryWindow: 0 }]
  return server.pool
    ? postgresBroker(server.pool(config), { ...options, ...given })
    : redisBroker(server.client({ lazyConnect: true, ...config }), { ...options, ...given })
}

/** A recording node on `server`, with the options of `brokerOn`. */
export function joinStore (t, server, { hooks, ...options } = {}) {
  return joinBroker(t, brokerOn(server, options), hooks)
}

export const key = (name) => `ws-auth:{app}:${name}`
