import { redisServer } from '../../test/helpers/redis.js'
import { ours, socketIo } from '../harness/contenders.js'
import { atLeast, atMost } from '../report/rows.js'
import { acrossNodes } from '../stores/cross-node.js'
import { withRedis } from '../stores/stores.js'

export const skip = redisServer.skip

export default function redis (stage) {
  const contenders = stage.withRelease([ours, socketIo]).map((contender) => [contender, withRedis])
  return acrossNodes(stage, contenders, { rate: atLeast(2), p50: atMost(1.25), p99: atMost(1.25) })
}
