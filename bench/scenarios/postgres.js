import { atLeast, atMost } from '../report/rows.js'
import { acrossNodes } from '../stores/cross-node.js'
import { BESIDE_REDIS, lacksStores } from '../stores/stores.js'

export const skip = lacksStores

export default (stage) => acrossNodes(stage, BESIDE_REDIS, { rate: atLeast(3), p50: atMost(2) })
