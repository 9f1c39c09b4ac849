import t from 'tap'
import { memoryBroker } from 'fastify-ws-auth'
import { brokerSuite } from './suite.js'

brokerSuite(t, memoryBroker)
