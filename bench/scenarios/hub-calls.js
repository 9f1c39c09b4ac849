import { hub, SOCKET_IO, socketIo } from '../harness/contenders.js'
import { limitsOf, pick, timed } from '../harness/measure.js'
import { atMost } from '../report/rows.js'

async function compareCalls (stage, name, sides, makeCalls) {
  const samples = await stage.compare(name, sides, async ({ server, load }) => {
    const { result: calls, elapsed, busy } = await timed({ server, load }, () => makeCalls(load))
    return { perSecond: calls / elapsed * 1000, cpu: busy.server * elapsed * 1000 / calls, busy }
  })
  return [
    {
      work: `server CPU per call, ${name}`,
      unit: 'µs',
      samples: pick(samples, 'cpu'),
      targets: { [SOCKET_IO]: atMost(1) }
    },
    { work: `calls with a reply, ${name}`, unit: '/s', samples: pick(samples, 'perSecond'), limits: limitsOf(samples) }
  ]
}

export default async function hubCalls (stage) {
  const { few: sockets, messages, trial } = stage.size
  const options = { sockets, onMessage: 'reply' }
  const contenders = stage.withRelease([hub, socketIo])
  const bare = await stage.sides(
    contenders.map((contender) => ({ ...contender, wire: `${contender.wire} calls` })),
    options
  )
  const official = await stage.sides(contenders, {
    ...options, load: new URL('../load/callers.js', import.meta.url)
  })
  return [
    ...await compareCalls(stage, 'bare sockets', bare, (load) => load.call('echo', messages / sockets)),
    ...await compareCalls(stage, 'official clients', official, (load) => load.call('call', trial / 2))
  ]
}
