import { ours } from '../harness/contenders.js'
import { cpuPerUnit, pick, stallDuring, timed } from '../harness/measure.js'
import { TENANT_SIZE } from '../harness/workload.js'
import { figure, under } from '../report/rows.js'

const OWED = 100

export default async function resumeStorm (stage) {
  const { many } = stage.size
  const tenants = many / TENANT_SIZE
  const [much, little] = [tenants * OWED, OWED].map((kept) => `${figure(kept)} kept`)
  const contenders = [much, little].map((name) => ({ ...ours, name }))
  const sides = await stage.sides(contenders, { resume: true, load: new URL('../load/returning.js', import.meta.url) })

  const sample = (clients) => async (side) => {
    const { server, load, port, name } = side
    const groups = name === much ? clients / TENANT_SIZE : 1
    const { result: handshake, stall: firstStall } = await stallDuring(server, () =>
      cpuPerUnit(server, 0, () => side.connect(clients).then(() => clients))
    )
    await side.disconnect()
    await server.call('send', {
      first: 0, count: groups * OWED, perTurn: 1000, ...name === much && { to: 'tenant', among: clients }
    })
    const { result: { elapsed, busy }, stall } = await stallDuring(server, () =>
      timed({ server }, () => load.call('comeBack', port, OWED, groups))
    )
    await side.disconnect()
    return { handshake, firstStall, seconds: elapsed / 1000, stall, cpu: busy.server * elapsed * 1000 / clients }
  }
  const samples = await stage.compare('resume storm', sides, sample(many), sample(many / 10))
  return [
    {
      work: `${figure(many)} resume, each owed ${OWED}`,
      unit: 's',
      samples: pick(samples, 'seconds'),
      targets: { [much]: under(10) }
    },
    { work: 'longest stall', unit: 'ms', samples: pick(samples, 'stall'), targets: { [much]: under(50) } },
    {
      work: 'longest stall at their first connection, with no replay',
      unit: 'ms',
      samples: pick(samples, 'firstStall')
    },
    { work: 'CPU per client, with its handshake', unit: 'µs', samples: pick(samples, 'cpu') },
    { work: 'CPU per first connection, with no replay', unit: 'µs', samples: pick(samples, 'handshake') }
  ]
}
