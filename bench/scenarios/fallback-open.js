import { connect } from 'fastify-ws-auth/client'
import { httpFallback } from 'fastify-ws-auth/client/fallback'
import { now } from '../harness/clock.js'
import { fallback } from '../harness/contenders.js'
import { refuse, startHttpProxy } from '../harness/proxy.js'
import { login } from '../harness/tokens.js'
import { under } from '../report/rows.js'

const NETWORKS = {
  'is refused': { onUpgrade: refuse, target: under(1_000) },
  'loses its headers': { target: under(1_000) },
  hangs: { onUpgrade () {}, target: under(6_000) },
  'is refused, and responses are held back': { onUpgrade: refuse, buffers: true }
}

async function timeToOpen (port, token) {
  const start = now()
  const client = connect(`ws://127.0.0.1:${port}/`, { token: () => token, fallback: httpFallback })
  try {
    await new Promise((resolve, reject) => {
      client.on('open', resolve)
      client.on('error', reject)
    })
    if (client.transport !== 'http') throw new Error('the proxy let a WebSocket through')
    return now() - start
  } finally {
    client.abort()
  }
}

export default async function fallbackOpen (stage) {
  const [{ token }, node] = await Promise.all([login(0), stage.server(fallback)])
  const rows = []
  for (const [name, { target, ...network }] of Object.entries(NETWORKS)) {
    const work = `the upgrade ${name}`
    const port = await startHttpProxy(stage, { ...network, portFor: () => node.port })
    // No warm-up, so that the range has a first connection in it.
    const samples = await stage.compare(work, [{ name: fallback.name }], () => timeToOpen(port, token), () => {})
    rows.push({ work, unit: 'ms', samples, targets: { [fallback.name]: target } })
  }
  return rows
}
