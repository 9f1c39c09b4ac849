// The stores of the log layer, for tests that must hold on each. A started store is its server, with ways to look at
// and change the data of the prefix `app`.
import { schemaSql } from 'fastify-ws-auth/postgres'
import { postgresServer, startPostgres } from './postgres.js'
import { key } from './broker-link.js'
import { redisServer, startRedis } from './redis.js'

function redisData (redis) {
  const admin = redis.client()
  return {
    save: () => admin.save(),
    flush: () => admin.flushall(),
    /** `part` is `'log'`, `'state'` or `'revocations'`. */
    lose: (part) => admin.del(key(part)),
    bodies: async () => (await admin.xrange(key('log'), '-', '+')).map(([, fields]) => fields.at(-1)),
    logBytes: async () => Number(await admin.hget(key('state'), 'bytes')),
    addUnreadableEntry: (prefix) => admin.xadd(`ws-auth:{${prefix}}:log`, '*', 'v', 2),
    records: () => admin.zrange(key('revocations'), 0, -1),
    addRecords: (records) => admin.zadd(key('revocations'), records.flatMap((record) => [1, record])),
    removeRecord: (record) => admin.zrem(key('revocations'), record),
    nodeCount: () => admin.zcard(key('nodes')),
    restoringCount: () => admin.zcard(key('restoring')),
    /** Lists a node that has read nothing. A lifetime below 0 makes it a dead one. */
    async setNode (id, lifetime, { isRestoring = false } = {}) {
      await admin.zadd(key('nodes'), Date.now() + lifetime, id)
      await admin.hset(key('cursors'), id, '0-0')
      if (isRestoring) await admin.zadd(key('restoring'), Date.now() + lifetime, id)
    },
    removeCursor: (id) => admin.hdel(key('cursors'), id),
    /** Empties the store in the same step. */
    flushAndGiveTurn: (id) => admin.multi().flushall()
      .hset(key('state'), 'restorer', id, 'restores', 1).zadd(key('nodes'), Date.now() + 600_000, id).exec()
  }
}

/** After a start with no data, the tables come with the first node. */
const ifNoTable = (error) => error.code === '42P01' ? [] : Promise.reject(error)

async function postgresData ({ sql }) {
  await sql(schemaSql())
  const column = async (text, values) => (await sql(text, values)).map((row) => Object.values(row)[0])
  const count = async (rows) => (await column(`SELECT count(*)::int FROM ${rows}`))[0]
  const LOCK = "SET search_path = ws_auth; SELECT take_lock('app');"
  const FLUSH = LOCK + ['log', 'apps', 'nodes', 'answers', 'revocations', 'tickets', 'calls', 'quotas']
    .map((table) => `DELETE FROM ${table};`).join('')
  return {
    flush: () => sql(FLUSH),
    // Only the log has the ids and sizes that Redis keeps in its state.
    lose: (part) => sql(`${LOCK} DELETE FROM ${part === 'state' ? 'apps; DELETE FROM log' : part}`),
    bodies: async () => (await column('SELECT body FROM ws_auth.log ORDER BY id')).map(String),
    logBytes: async () => (await column('SELECT sum(length(body))::int FROM ws_auth.log').catch(ifNoTable))[0],
    addUnreadableEntry: (prefix) => sql(`SET search_path = ws_auth; SET ws_auth.is_broker = on;
      SELECT append('${prefix}', '{"id":"other","sequence":1}', 'cut short', NULL, false, NULL, 1000, 1000000)`),
    records: async () => (await column('SELECT record FROM ws_auth.revocations')).map(String),
    addRecords: (records) => sql(`INSERT INTO ws_auth.revocations SELECT 'app', sha256(record), record, 1
      FROM unnest($1::bytea[]) AS record`, [records.map((record) => Buffer.from(record))]),
    removeRecord: (record) => sql('DELETE FROM ws_auth.revocations WHERE record = $1', [Buffer.from(record)]),
    nodeCount: () => count('ws_auth.nodes'),
    restoringCount: () => count("ws_auth.nodes, ws_auth.eras WHERE restored_era NOT IN ('', era::text)"),
    setNode: (id, lifetime, { isRestoring = false } = {}) => sql(
      "INSERT INTO ws_auth.nodes VALUES ('app', $1, $2, 0, $3) ON CONFLICT (app, node) DO UPDATE SET ends = $3",
      [id, isRestoring ? 'past' : '', Date.now() + lifetime]
    ),
    removeCursor: (id) => sql('DELETE FROM ws_auth.nodes WHERE node = $1', [id]),
    flushAndGiveTurn: (id) => sql(`${FLUSH} INSERT INTO apps VALUES ('app', NULL, '${id}', 1);
      INSERT INTO nodes VALUES ('app', '${id}', '', 0, ${Date.now() + 600_000})`)
  }
}

export const STORES = [
  { name: 'Redis', logName: 'stream', skip: redisServer.skip, start: startRedis, dataOf: redisData },
  { name: 'Postgres', logName: 'log', skip: postgresServer.skip, start: startPostgres, dataOf: postgresData }
]

/**
 * Declares one test for each store, as `run(t, store)` with a server of its own.
 * Pass `durable` if writes must survive `kill()`, and call `save()` if later ones must not.
 */
export function testOnStores (t, title, run, { durable, ...testOptions } = {}) {
  for (const { name, logName, skip, start, dataOf } of STORES) {
    t.test(`${title} (${name})`, { ...testOptions, skip }, async (t) => {
      const server = await start(t, { durable })
      await run(t, Object.assign(server, { name, logName }, await dataOf(server)))
    })
  }
}
