// One node of ../cluster.js, which starts it.
// Beside server.js, it adds a broker and a shared place for roles and notes.
import { postgresBroker } from 'fastify-ws-auth/postgres'
import { redisBroker } from 'fastify-ws-auth/redis'
import { Redis } from 'ioredis'
import { Pool } from 'pg'
import { listen } from '../listen.js'
import { buildDemo } from './app.js'

// However the parent ends, this node goes with it.
process.on('disconnect', () => process.exit())

const { secret, kind, address, nodes, port } = JSON.parse(process.env.DEMO_NODE)

// The store is brand new, so there are no revocations for other nodes to write back.
const options = { prefix: 'demo', recoveryWindow: 0 }

function onRedis () {
  const client = new Redis(address)
  const sharedMap = (name) => ({
    get: (key) => client.hget(name, key),
    set: (key, value) => client.hset(name, key, value)
  })
  return { client, broker: redisBroker(client, options), sharedMap, close: async () => client.disconnect() }
}

async function onPostgres () {
  const client = new Pool({ ...address, user: 'postgres' })
  // Both nodes run this at once, so they take turns.
  await client.query(`SELECT pg_advisory_xact_lock(1);
    CREATE TABLE IF NOT EXISTS demo (map text, key text, value text, PRIMARY KEY (map, key))`)
  const GET = 'SELECT value FROM demo WHERE map = $1 AND key = $2'
  const SET = 'INSERT INTO demo VALUES ($1, $2, $3) ON CONFLICT (map, key) DO UPDATE SET value = $3'
  const sharedMap = (name) => ({
    get: async (key) => (await client.query(GET, [name, key])).rows[0]?.value,
    set: (key, value) => client.query(SET, [name, key, value])
  })
  return { client, broker: postgresBroker(client, options), sharedMap, close: () => client.end() }
}

const { client, broker, sharedMap, close } = kind === 'postgres' ? await onPostgres() : onRedis()
const app = await buildDemo({
  secret, nodes, broker, changedRoles: sharedMap('demo-roles'), documents: sharedMap('demo-documents')
})
client.on('error', (err) => app.log.warn({ reason: err.message }, 'The store is unreachable'))
app.addHook('onClose', close)

await listen(app, port)
// Lets the process end once the app has closed.
process.send('listening', () => process.channel.unref())
