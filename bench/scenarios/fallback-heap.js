import { fallback, webSocket } from '../harness/contenders.js'
import { pick } from '../harness/measure.js'
import { atMost } from '../report/rows.js'

const targets = { [webSocket.name]: atMost(2) }
const METERS = { heap: 'heap', retained: 'heap and buffers', memory: 'resident memory' }

export default async function fallbackHeap (stage) {
  const { some, many } = stage.size
  // A client that has sent holds two files open.
  const added = many / 2 - some

  // Each sample has a new process, since a process keeps the resident memory that it once had.
  async function sample (contender) {
    const [side] = await stage.sides([contender], { sockets: some, onMessage: 'echo' })
    const figures = {}
    const before = {}
    async function record (state) {
      for (const [meter, name] of Object.entries(METERS)) {
        figures[`${name}, ${state}`] = (await side.server.call(meter) - before[meter]) / added / 1000
      }
    }
    await side.load.call('echo', 10)
    for (const meter of Object.keys(METERS)) before[meter] = await side.server.call(meter)
    await side.connect(added, some)
    await record('idle')
    await side.load.call('echo', 1)
    await record('idle after sending')
    await side.disconnect()
    return figures
  }

  const samples = await stage.compare('fallback heap', [fallback, webSocket], sample, () => {})
  return Object.keys(samples[fallback.name][0])
    .map((work) => ({ work, unit: 'kB', samples: pick(samples, work), targets }))
}
