// Moves Redis's contents to and from JSON. DUMP would tie a fixture to one version of Redis. Bytes are kept as Latin-1.
import { key } from '../helpers/broker-link.js'

const toText = (bytes) => bytes.toString('latin1')
const toBytes = (text) => Buffer.from(text, 'latin1')
const pairsOf = (list) => list.flatMap((item, i) => i % 2 === 0 ? [[item, list[i + 1]]] : [])

/** Each entry as `{ id, fields }`. */
export async function readStream (admin, name) {
  const entries = await admin.xrangeBuffer(name, '-', '+')
  return entries.map(([id, fields]) => ({ id: toText(id), fields: Object.fromEntries(pairsOf(fields.map(toText))) }))
}

const flatten = (fields) => Object.entries(fields).flat().map(toBytes)

const TYPES = {
  hash: { read: (admin, name) => admin.hgetall(name), write: (admin, name, value) => admin.hset(name, value) },
  list: { read: (admin, name) => admin.lrange(name, 0, -1), write: (admin, name, value) => admin.rpush(name, value) },
  zset: {
    read: async (admin, name) => pairsOf(await admin.zrange(name, 0, -1, 'WITHSCORES')),
    write: (admin, name, value) => admin.zadd(name, value.flatMap(([member, score]) => [score, member]))
  },
  stream: {
    read: readStream,
    write: (admin, name, value) => Promise.all(value.map(({ id, fields }) => admin.xadd(name, id, ...flatten(fields))))
  }
}

export async function dump (admin) {
  const keys = {}
  for (const name of (await admin.keys('*')).sort()) {
    const type = await admin.type(name)
    keys[name] = { type, value: await TYPES[type].read(admin, name) }
  }
  return { at: Date.now(), keys }
}

/** Tickets get the time that they had left. Unless `restarted`, the data passes for that of this very server. */
export async function restore (admin, { at, keys }, { restarted = false } = {}) {
  for (const [name, { type, value }] of Object.entries(keys)) await TYPES[type].write(admin, name, value)
  for (const [ticket] of keys[key('ticket-ends')].value) {
    await admin.zincrby(key('ticket-ends'), Date.now() - at, ticket)
  }
  if (!restarted) await admin.hset(key('state'), 'run', /run_id:(\w+)/.exec(await admin.info('server'))[1])
}

const APPEND = `
local head, era = unpack(redis.call('HMGET', KEYS[2], 'head', 'era'))
local id = redis.call('XADD', KEYS[1], '*', 'prev', head, 'era', era, unpack(ARGV))
redis.call('HSET', KEYS[2], 'head', id)
return era .. ' ' .. id`

/** Appends recorded entries to a live log. Only the fields that give an entry's place in the log change. */
export async function replay (admin, entries) {
  const places = new Map([['', '']])
  for (const { id, fields: { prev, era, after, ...fields } } of entries) {
    places.set(
      `${era} ${id}`,
      await admin.eval(APPEND, 2, key('log'), key('state'), ...flatten({ ...fields, after: places.get(after) }))
    )
  }
}

/** What the node `id` has been answered, in the order of its questions, without who answered. */
export async function answersTo (admin, id) {
  const answers = (await readStream(admin, key(`answers:${id}`))).map(({ fields }) => JSON.parse(fields.answer))
  return answers.map(({ from, ...answer }) => answer).sort((a, b) => a.ask - b.ask)
}
