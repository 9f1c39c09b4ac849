import { redisServer } from '../../test/helpers/redis.js'
import { fallback, OURS } from '../harness/contenders.js'
import { refuse, startHttpProxy } from '../harness/proxy.js'
import { CLIENT_FAULTS, underFaults } from '../stores/faults.js'
import { withRedis } from '../stores/stores.js'

export const skip = redisServer.skip

/** Longer than a dead node takes to lapse, so that a wait for one shows as a wait and not as a loss. */
const GRACE = 10_000

/** The first stream goes to one port, and every later one to another. No POST reaches the node of its stream. */
async function startBalancer (stage, first, later, side) {
  side.uploads ??= await side.start(side.store)
  let firstStream
  function portFor ({ method }, response) {
    if (method === 'POST') return side.uploads.port
    firstStream ??= response
    return response === firstStream ? first : later
  }
  return { port: await startHttpProxy(stage, { portFor, onUpgrade: refuse }), cut: () => firstStream.destroy() }
}

export default (stage) =>
  underFaults(stage, [[{ ...fallback, name: OURS, startBalancer }, withRedis]], CLIENT_FAULTS, GRACE)
