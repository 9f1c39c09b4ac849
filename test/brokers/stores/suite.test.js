import { randomUUID } from 'node:crypto'
import t from 'tap'
import { brokerOn } from '../../helpers/broker-link.js'
import { testOnStores } from '../../helpers/stores.js'
import { brokerSuite } from '../suite.js'

testOnStores(t, 'the broker suite', (t, store) => brokerSuite(t, () => brokerOn(store, { prefix: randomUUID() })))
