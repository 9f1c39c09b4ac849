import t from 'tap'
import { runModel } from './model/run.js'

const CASES = [
  'refresh', 'reauthorize', 'revoke', 'expiry', 'return as another', 'move during a replay', 'change told',
  'connection resumed', 'channel resumed', 'state', 'member list', 'onSubscribe in progress',
  'policy of a hub call in progress',
  'upload finished', 'upload rejected', 'queued call finished', 'queued call rejected',
  ...['call', 'hub call', 'download', 'question', 'join'].flatMap((kind) => [
    `${kind} in progress`, `${kind} finished`, `${kind} rejected`
  ])
]

for (const nodes of [1, 2]) {
  t.test(`on ${nodes} node(s), work stays with its principal, is never lost in silence, and always settles`, async (t) => {
    const { faults, seen } = await runModel(
      (subpath) => import(`fastify-ws-auth${subpath}`),
      { nodes, seed: nodes, runs: 25 }
    )
    t.strictSame(faults, [])
    t.strictSame(CASES.filter((name) => !(seen[name] >= 3)), [], 'each case came up')
  })
}
