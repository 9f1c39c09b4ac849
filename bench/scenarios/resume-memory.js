import { ours } from '../harness/contenders.js'
import { figure, under } from '../report/rows.js'

const ON = 'resume on'

export default async function resumeMemory (stage) {
  const { some, many } = stage.size
  const maxBytes = many * 1600
  const on = { ...ours, name: ON, wire: 'resuming', options: { resume: { maxBytes } } }
  const sides = await stage.sides([on, { ...ours, name: 'resume off', wire: 'ws-auth.v1' }])

  const sample = (sockets) => async (side) => {
    const before = await side.server.call('heap')
    await side.connect(sockets)
    const open = await side.server.call('heap')
    await side.disconnect()
    return { open: (open - before) / sockets, away: (await side.server.call('heap') - before) / sockets }
  }
  const heaps = await stage.compare('resume heap', sides, sample(many), sample(some))
  const extra = (key) => ({
    [ON]: heaps[ON].map((sample, round) => (sample[key] - heaps['resume off'][round][key]) / 1000)
  })
  const rows = [
    {
      work: `extra heap per connection at ${figure(many)}`,
      unit: 'kB',
      samples: extra('open'),
      targets: { [ON]: under(0.5) }
    },
    { work: 'extra heap per client that is away', unit: 'kB', samples: extra('away'), targets: { [ON]: under(0.05) } }
  ]

  async function shareWhenFull (plan) {
    const { server } = await stage.server(on)
    await server.call('send', { first: 0, count: 1 })
    const before = await server.call('retained')
    await server.call('send', { first: 0, count: many * 6, perTurn: 1000, ...plan })
    const share = (await server.call('retained') - before) / maxBytes
    await server.stop()
    return share
  }

  for (const [work, plan] of [
    ['to everyone', {}],
    ['each to another user', { to: 'user', among: many * 10 }],
    ['to a role in a tenant', { to: 'admins', among: some }],
    ['of 10 kB', { size: 10_000, count: many / 2 }]
  ]) {
    const samples = await stage.compare(work, [{ name: ON }], () => shareWhenFull(plan), () => {})
    rows.push({ work: `memory when full, messages ${work}`, unit: '× maxBytes', samples, targets: { [ON]: under(1) } })
  }
  return rows
}
