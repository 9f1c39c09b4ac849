import { sign, startApp } from '../../helpers/app.js'
import { brokerOn } from '../../helpers/broker-link.js'

export const TENANTS = ['a', 'b "\n\0\ud800', 'c']
export const claims = { tenant: 'org' }
export const startIsolated = (t, store, via) =>
  startApp(t, { claims, isolate: 'tenant', broker: brokerOn(store, { via }) })

/** For each of the tenants, whether a node refuses alice there. */
export const refusals = (node) => Promise.all(TENANTS.map(async (org) => {
  const { status } = await node.upgrade('/ws', { token: sign({ sub: 'alice', org, iat: 1000 }) })
  return status === 401
}))
