// One node of ../cluster.js, which starts it.
// Beside server.js, it adds a broker and a shared place for roles and notes.
import { redisBroker } from 'fastify-ws-auth/redis'
import { Redis } from 'ioredis'
import { listen } from '../listen.js'
import { buildDemo } from './app.js'

// However the parent ends, this node goes with it.
process.on('disconnect', () => process.exit())

const { secret, redisOptions, nodes, port } = JSON.parse(process.env.DEMO_NODE)
const redis = new Redis(redisOptions)
const sharedMap = (name) => ({ get: (key) => redis.hget(name, key), set: (key, value) => redis.hset(name, key, value) })

const app = await buildDemo({
  secret,
  nodes,
  // This Redis is brand new, so there are no revocations for other nodes to write back.
  broker: redisBroker(redis, { prefix: 'demo', recoveryWindow: 0 }),
  changedRoles: sharedMap('demo-roles'),
  documents: sharedMap('demo-documents')
})
redis.on('error', (err) => app.log.warn({ err }, 'Redis is unreachable'))
app.addHook('onClose', async () => redis.disconnect())

await listen(app, port)
// Lets the process end once the app has closed.
process.send('listening', () => process.channel.unref())
