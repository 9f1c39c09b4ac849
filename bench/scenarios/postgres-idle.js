import { setTimeout as sleep } from 'node:timers/promises'
import { postgresServer } from '../../test/helpers/postgres.js'
import { OURS } from '../harness/contenders.js'
import { pick } from '../harness/measure.js'
import { ON_POSTGRES } from '../stores/stores.js'

const NODES = 2

export const skip = postgresServer.skip

const upTo = (bound) => ({ [OURS]: { text: `≤ ${bound}`, isMet: ({ value }) => value <= bound } })

export default async function postgresIdle (stage) {
  const sides = []
  for (const [contender, startStore] of ON_POSTGRES) {
    const store = await startStore(stage, { settings: { log_statement: 'all' } })
    for (let node = 0; node < NODES; node++) await stage.server(contender, { store: store.url })
    sides.push({ name: contender.name, profiled: {}, store })
  }

  const duration = 30 * stage.size.trial
  const samples = await stage.compare('idle', sides, async ({ store }) => {
    const before = store.statements.length
    await sleep(duration)
    const statements = (store.statements.length - before) / NODES / duration * 1000
    const sessions = await store.sql("SELECT FROM pg_stat_activity WHERE backend_type = 'client backend'")
    return { statements, connections: (sessions.length - 1) / NODES }
  }, () => sleep(stage.size.trial))
  return [
    { work: 'statements of an idle node', unit: '/s', samples: pick(samples, 'statements'), targets: upTo(1) },
    { work: 'connections of an idle node', unit: '', samples: pick(samples, 'connections'), targets: upTo(2) }
  ]
}
