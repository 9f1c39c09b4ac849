// A store for one contender: its server, with its `name` and a `meter` of its CPU for `timed`.
import { readFileSync } from 'node:fs'
import { postgresServer, startPostgres } from '../../test/helpers/postgres.js'
import { redisServer, startRedis } from '../../test/helpers/redis.js'
import { OURS, ours, socketIo } from '../harness/contenders.js'

export async function withRedis (stage, options) {
  const server = await startRedis(stage, options)
  const client = server.client()
  async function call () {
    const fields = (await client.info('cpu')).matchAll(/^used_cpu_(?:sys|user):([\d.]+)/gm)
    return [...fields].reduce((sum, [, seconds]) => sum + seconds * 1e6, 0)
  }
  return { ...server, name: 'Redis', meter: { call } }
}

/** Its commits wait for the disk, as they do by default. Only Linux tells its CPU. */
export async function withPostgres (stage, options) {
  const server = await startPostgres(stage, { fsync: true, ...options })
  async function call () {
    if (process.platform !== 'linux') return 0
    const rows = await server.sql('SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()')
    return rows.reduce((sum, { pid }) => sum + cpuOf(pid), 0)
  }
  return { ...server, name: 'Postgres', meter: { call } }
}

function cpuOf (pid) {
  try {
    return parseInt(readFileSync(`/proc/${pid}/schedstat`, 'utf8')) / 1000
  } catch {
    // The session has just ended.
    return 0
  }
}

/** Each contender with what starts its store. Socket.IO's adapter sends through a pool, so its messages may swap. */
export const BESIDE_REDIS = [
  [ours, withPostgres],
  [{ ...socketIo, anyOrder: true }, withPostgres],
  [{ ...ours, name: `${OURS} on Redis` }, withRedis]
]

export const lacksStores = postgresServer.skip || redisServer.skip
