import { redisServer } from '../../test/helpers/redis.js'
import { ours, socketIo } from '../harness/contenders.js'
import { CLIENT_FAULTS, underFaults } from '../stores/faults.js'
import { withRedis } from '../stores/stores.js'

export const skip = redisServer.skip

export default (stage) => underFaults(stage, [[ours, withRedis], [socketIo, withRedis]], CLIENT_FAULTS)
