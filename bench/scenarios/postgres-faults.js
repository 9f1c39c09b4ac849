import { CLIENT_FAULTS, STORE_FAULTS, underFaults } from '../stores/faults.js'
import { BESIDE_REDIS, lacksStores } from '../stores/stores.js'

export const skip = lacksStores

export default (stage) => underFaults(stage, BESIDE_REDIS, { ...STORE_FAULTS, ...CLIENT_FAULTS })
