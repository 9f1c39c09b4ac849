import { now } from '../harness/clock.js'
import { OURS } from '../harness/contenders.js'
import { pick } from '../harness/measure.js'
import { login } from '../harness/tokens.js'
import { figure, under } from '../report/rows.js'

const file = new URL('../servers/first-message.js', import.meta.url)
const load = new URL('../load/silent.js', import.meta.url)

export default async function silent (stage) {
  const { few, many: sockets, trial } = stage.size
  const handshakeTimeout = 10 * trial
  const sides = await stage.sides(
    [{ name: OURS, file, options: { limits: { handshakeTimeout } }, profiled: true }],
    { load }
  )
  const { token } = await login(0)

  async function sample ({ server, load, port }) {
    const before = await server.call('heap')
    const waits = await load.call('flood', port, sockets, token)
    const lastOpened = now()
    const during = await server.call('heap')
    await server.call('emptied')
    const gone = (now() - lastOpened) / 1000
    const after = await server.call('heap')
    await load.call('disconnect')
    return { ...waits, gone, held: (during - before) / 1e6, left: (after - before) / 1e6 }
  }

  const samples = await stage.compare('silent', sides, sample, async (side) => {
    await side.load.call('flood', side.port, few, token)
    await side.disconnect()
  })
  return [
    {
      work: `heap after ${figure(sockets)} silent sockets`,
      unit: 'MB',
      samples: pick(samples, 'held'),
      targets: { [OURS]: under(20) }
    },
    { work: 'until the last is gone', unit: 's', samples: pick(samples, 'gone'), targets: { [OURS]: under(14) } },
    { work: 'heap that is left then', unit: 'MB', samples: pick(samples, 'left') },
    { work: 'longest wait, token in the upgrade', unit: 'ms', samples: pick(samples, 'upgrade') },
    { work: 'longest wait, token in the first message', unit: 'ms', samples: pick(samples, 'message') }
  ]
}
