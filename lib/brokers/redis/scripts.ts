// The Lua scripts. Each runs in one step on the Redis server, and takes its time from there, so nodes' clocks do not
// matter. Metered services bill each command inside a script, so an idle pulse and a plain write run as few as can be.
import { CALL_RECORDS } from '../../support/limits.js'
import { FORMAT } from '../log/format.js'
import { LAPSED_PER_CALL, TICKET_OVERHEAD } from '../log/settings.js'
import { streamIds } from './format.js'

const SHARED = `
local state, log, sizes, nodes, restoring, revocations, revocationEnds, tickets, ticketEnds, cursors,
  calls, callOutcomes, callEnds, callUsage, answers = unpack(KEYS)
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function addEntry (era, size, ...)
  local prev = redis.call('HGET', state, 'head') or '${streamIds.zero}'
  local id = redis.call('XADD', log, '*', 'v', ${FORMAT}, 'prev', prev, 'era', era, ...)
  redis.call('HSET', state, 'head', id)
  return id, redis.call('RPUSH', sizes, id .. ' ' .. size), redis.call('HINCRBY', state, 'bytes', size)
end

-- A full Redis refuses only a script's first write, and never a deletion. Gives whether it is full.
local function writeEvenIfFull ()
  local probe = redis.pcall('HSETNX', state, 'v', ${FORMAT})
  redis.call('HDEL', state, '')
  return type(probe) == 'table'
end

local function countRevocations ()
  redis.call('HSET', state, 'revocations', redis.call('ZCARD', revocations))
end

local function runId ()
  local info = redis.pcall('INFO', 'server')
  return type(info) == 'string' and string.match(info, 'run_id:(%x+)')
end

-- An era is a stretch of time in which Redis cannot have lost anything. Gives it, its start and the log's last id.
local function currentEra (run)
  local era, since, head, knownRun, revoked =
    unpack(redis.call('HMGET', state, 'era', 'since', 'head', 'run', 'revocations'))
  local hasLog = redis.call('EXISTS', log, sizes) == 2
  local hasRevocations = redis.call('ZCARD', revocations) >= (tonumber(revoked) or 0)
  if era and hasLog and hasRevocations and (not run or run == knownRun) then return era, since, head end
  if not era or not hasLog then
    redis.call('DEL', log, sizes)
    redis.call('HSET', state, 'bytes', 0)
  end
  -- Older data may hold tickets that have been used since.
  redis.call('DEL', tickets, ticketEnds)
  era = time[1] .. '.' .. time[2]
  redis.call('HSET', state, 'v', ${FORMAT}, 'era', era, 'since', now, 'run', run or knownRun or '')
  countRevocations()
  head = addEntry(era, 0)
  return era, now, head
end

-- Also gives the milliseconds until the first of them counts as dead.
local function liveNodes ()
  local scored, live = redis.call('ZRANGEBYSCORE', nodes, now, '+inf', 'WITHSCORES'), {}
  for i = 1, #scored, 2 do live[#live + 1] = scored[i] end
  return live, #scored > 0 and scored[2] - now + 1
end

local function lapsedIn (ends)
  return redis.call('ZRANGEBYSCORE', ends, '-inf', now, 'LIMIT', 0, ${LAPSED_PER_CALL})
end

local function removeTicket (key)
  local size = redis.call('HSTRLEN', tickets, key)
  redis.call('ZREM', ticketEnds, key)
  if redis.call('HDEL', tickets, key) == 1 then
    redis.call('HINCRBY', state, 'ticket-bytes', -size - ${TICKET_OVERHEAD})
  end
end

local function removeLapsedTickets ()
  for _, key in ipairs(lapsedIn(ticketEnds)) do removeTicket(key) end
end
`

/** The keys of calls have no TTL: an eviction policy would take them, and a call could then run twice. */
const CALLS = `
local function usageField (key, what)
  return string.match(key, '%S+ ') .. what
end

local function usageOf (key, what)
  return tonumber(redis.call('HGET', callUsage, usageField(key, what)) or 0)
end

local function addUsage (key, what, change)
  local field = usageField(key, what)
  if redis.call('HINCRBY', callUsage, field, change) <= 0 then redis.call('HDEL', callUsage, field) end
end

local function removeOutcome (key)
  local size = redis.call('HSTRLEN', callOutcomes, key)
  if redis.call('HDEL', callOutcomes, key) == 1 and size > 0 then addUsage(key, 'bytes', -size) end
end

local function claimOf (key)
  return string.match(redis.call('HGET', calls, key) or '', '(%S+) (%S+) (%S+)')
end
`

const ERA = `
local era, since, head = currentEra(runId())
local eraAge = math.abs(now - since)
`

/** A sender does not wait for restoring nodes, so they are not counted. */
const senderPulse = SHARED + ERA + `
redis.call('XTRIM', answers, 'MINID', ARGV[1])
local live, dueIn = liveNodes()
return { era, head, eraAge, 0, live, now, redis.call('HGETALL', cursors), dueIn }
`

const pulse = SHARED + CALLS + ERA + `
local node, lifetime, restoredEra, answersRead, cursor = unpack(ARGV)
local alive = tonumber(lifetime) > 0
local isRestoring = alive and restoredEra ~= '' and restoredEra ~= era

-- The deletion comes first, since a full Redis refuses only a script's first write.
local function register (key, present)
  redis.call('ZREMRANGEBYSCORE', key, '-inf', now)
  if present then redis.call('ZADD', key, now + lifetime, node) else redis.call('ZREM', key, node) end
end
register(nodes, alive)
local live, dueIn = liveNodes()

local stored, cursorOf = redis.call('HGETALL', cursors), {}
for i = 1, #stored, 2 do cursorOf[stored[i]] = stored[i + 1] end
if cursor == '' then cursor = head end
if alive and cursorOf[node] ~= cursor then redis.call('HSET', cursors, node, cursor) end
cursorOf[node] = cursor

local isLive, keptCursors = {}, {}
for _, id in ipairs(live) do isLive[id] = true end
for id, position in pairs(cursorOf) do
  -- Early in an era, a node that seems dead may be on its way back.
  if isLive[id] or (id ~= node and (not alive or eraAge <= tonumber(lifetime))) then
    table.insert(keptCursors, id)
    table.insert(keptCursors, position)
  else
    redis.call('HDEL', cursors, id)
  end
end

local restoringNodes = 0
local hasChores = redis.call('EXISTS', restoring, revocationEnds, ticketEnds, callEnds, answers) > 0
if isRestoring or (hasChores and redis.call('EXISTS', restoring) == 1) then
  register(restoring, isRestoring)
  restoringNodes = redis.call('ZCARD', restoring)
end
if hasChores then
  local lapsed = lapsedIn(revocationEnds)
  if #lapsed > 0 then
    redis.call('ZREM', revocations, unpack(lapsed))
    redis.call('ZREM', revocationEnds, unpack(lapsed))
    countRevocations()
  end
  local lapsedCalls = lapsedIn(callEnds)
  for _, key in ipairs(lapsedCalls) do
    removeOutcome(key)
    redis.call('ZREM', callEnds, key)
    if redis.call('HDEL', calls, key) == 1 then addUsage(key, 'records', -1) end
  end
  if math.max(#lapsed, #lapsedCalls) == ${LAPSED_PER_CALL} then dueIn = 0 end
  removeLapsedTickets()
  if alive then redis.call('XTRIM', answers, 'MINID', answersRead) else redis.call('DEL', answers) end
end
return { era, head, eraAge, restoringNodes, live, now, keptCursors, dueIn }
`

/** How far the log shrinks for a Redis that is out of memory. With less, readers that keep up would miss entries. */
const SMALLEST_LOG = 4 * 1024 * 1024

/** Needs `entries`, `bytes`, `maxEntries` and `maxBytes`. */
const TRIM = `
local kept = entries
while kept > 1 and (kept > tonumber(maxEntries) or bytes > tonumber(maxBytes)) do
  bytes = bytes - string.match(redis.call('LPOP', sizes), ' (%d+)')
  kept = kept - 1
end
if kept < entries then redis.call('XTRIM', log, 'MINID', string.match(redis.call('LINDEX', sizes, 0), '%S+')) end
`

/** The usual write, with the fewest keys and calls. It leaves all else to `append`, by giving nothing. */
const appendQuickly = `
local state, log, sizes = unpack(KEYS)
local node, sequence, after, body, maxEntries, maxBytes = unpack(ARGV)
local era, prev, bytes = unpack(redis.call('HMGET', state, 'era', 'head', 'bytes'))
if not (era and prev and bytes) or redis.call('EXISTS', log, sizes) < 2 then return end
local id = redis.pcall('XADD', log, '*', 'v', '${FORMAT}', 'prev', prev, 'era', era,
  'from', node, 'seq', sequence, 'after', after, 'body', body)
if type(id) ~= 'string' then return end
local entries = redis.call('RPUSH', sizes, id .. ' ' .. #body)
bytes = bytes + #body
${TRIM}
redis.call('HSET', state, 'head', id, 'bytes', bytes)
return { era, id, false }
`

const append = SHARED + `
local node, sequence, after, body, maxEntries, maxBytes, wantsNodes, slowest, stored = unpack(ARGV)
-- Revocations must get through, so the log makes room for them.
if writeEvenIfFull() then
  maxBytes = math.min(maxBytes, math.max(${SMALLEST_LOG}, (redis.call('HGET', state, 'bytes') or 0) / 2))
end
local era = currentEra()

-- A backlog may fill half of the log with what the slowest node has not read. The other half is for new messages.
local function isTooFarAhead ()
  local readTime, readCount = string.match(slowest, '(%d+)-(%d+)')
  local entries, bytes = 0, #body
  repeat
    local page = redis.call('LRANGE', sizes, -entries - 128, -entries - 1)
    for i = #page, 1, -1 do
      local time, count, size = string.match(page[i], '(%d+)-(%d+) (%d+)')
      if time - readTime < 0 or (time == readTime and count - readCount <= 0) then return false end
      entries, bytes = entries + 1, bytes + size
      if entries >= maxEntries / 2 or bytes > maxBytes / 2 then return true end
    end
  until #page < 128
end
if slowest ~= '' and isTooFarAhead() then return end

for at, ends, member in string.gmatch(stored, '(%S+) (%S*) ([^\\n]+)') do
  redis.call('ZADD', revocations, 'GT', at, member)
  if ends ~= '' then redis.call('ZADD', revocationEnds, ends, member) end
end
if stored ~= '' then countRevocations() end

local id, entries, bytes = addEntry(era, #body, 'from', node, 'seq', sequence, 'after', after, 'body', body)
${TRIM}
if kept < entries then redis.call('HSET', state, 'bytes', bytes) end
return { era, id, wantsNodes == '1' and liveNodes() }
`

const answer = SHARED + `
writeEvenIfFull()
redis.call('XADD', answers, '*', 'answer', ARGV[1])
redis.call('PEXPIRE', answers, ARGV[2])
`

/** Turns at writing back revocations are numbered, so a node can tell whether another had one since it last looked. */
const TURNS = `
local node = ARGV[1]
local holder, taken = unpack(redis.call('HMGET', state, 'restorer', 'restores'))
local isFree = not holder or holder == node or (tonumber(redis.call('ZSCORE', nodes, holder)) or 0) < now
local turn = (taken or 0) + 1
`

const takeTurn = SHARED + TURNS + `
if not isFree or turn ~= tonumber(ARGV[2]) then return 0 end
writeEvenIfFull()
redis.call('HSET', state, 'restorer', node, 'restores', turn)
return 1
`

/** Gives the next turn, or nothing during another node's. */
const endTurn = SHARED + TURNS + `
if holder and isFree then redis.call('HDEL', state, 'restorer') end
return isFree and turn
`

const putTicket = SHARED + `
local key, value, ttl, maxBytes = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
currentEra()
-- Either key may have expired or been evicted. HSET comes first: a full Redis refuses only a script's first write.
local isWhole = redis.call('EXISTS', tickets, ticketEnds) == 2
redis.call('HSET', state, 'ticket-bytes', isWhole and redis.call('HGET', state, 'ticket-bytes') or 0)
if not isWhole then redis.call('DEL', tickets, ticketEnds) end
removeLapsedTickets()
local size = #value + ${TICKET_OVERHEAD}
if redis.call('HGET', state, 'ticket-bytes') + size > maxBytes then return 0 end
redis.call('HINCRBY', state, 'ticket-bytes', size)
redis.call('HSET', tickets, key, value)
redis.call('ZADD', ticketEnds, now + ttl, key)
for _, name in ipairs({ tickets, ticketEnds }) do
  if redis.call('PTTL', name) < ttl then redis.call('PEXPIRE', name, ARGV[3]) end
end
return 1
`

const takeTicket = SHARED + `
local key = ARGV[1]
-- Behind a proxy, a failover may bring back a used ticket before any pulse has seen the new server.
currentEra(runId())
local value, ends = redis.call('HGET', tickets, key), redis.call('ZSCORE', ticketEnds, key)
if value then removeTicket(key) end
return ends and tonumber(ends) > now and value
`

const claimCall = SHARED + CALLS + `
local key, number, tag, claimedEra, node = unpack(ARGV)
local knownNumber, knownTag, knownNode = claimOf(key)
if knownNumber and tonumber(knownNumber) >= tonumber(number) then
  local isAlive = (tonumber(redis.call('ZSCORE', nodes, knownNode)) or 0) >= now
  return { knownNumber, knownTag, isAlive and 1 or 0, redis.call('HGET', callOutcomes, key) }
end
if writeEvenIfFull() then return end
-- Behind a proxy, a failover may have lost a claim before any pulse has seen the new server.
local era = currentEra(runId())
if era ~= claimedEra then return era end
if knownNumber then
  removeOutcome(key)
else
  if usageOf(key, 'records') >= ${CALL_RECORDS.maxPerHolder} then return end
  addUsage(key, 'records', 1)
end
redis.call('HSET', calls, key, number .. ' ' .. tag .. ' ' .. node)
redis.call('ZADD', callEnds, now + ${CALL_RECORDS.lifetime}, key)
return { number, tag, 1, false }
`

const finishCall = SHARED + CALLS + `
local key, tag, outcome = unpack(ARGV)
local _, knownTag = claimOf(key)
if knownTag ~= tag then return end
if writeEvenIfFull() or usageOf(key, 'bytes') + #outcome > ${CALL_RECORDS.maxBytesPerHolder} then outcome = '' end
if redis.call('HSETNX', callOutcomes, key, outcome) == 1 and #outcome > 0 then addUsage(key, 'bytes', #outcome) end
`

const shareKey = SHARED + `
writeEvenIfFull()
redis.call('HSETNX', state, 'resume-key', ARGV[1])
return redis.call('HGET', state, 'resume-key')
`

/** Every command that the scripts use, on a key of its own. */
const check = `
local key, failures = KEYS[#KEYS], {}
local function try (command, ...)
  local reply = redis.pcall(command, ...)
  if type(reply) == 'table' and reply.err then failures[#failures + 1] = { command, reply.err } end
end
try('DEL', key)
if #failures > 0 then return { failures, '' } end
try('TIME')
for _, calls in ipairs({
  { { 'HSET', 'a', 1 }, { 'HSETNX', 'a', 1 }, { 'HGET', 'a' }, { 'HMGET', 'a' }, { 'HGETALL' },
    { 'HINCRBY', 'a', 1 }, { 'HSTRLEN', 'a' }, { 'HDEL', 'a' } },
  { { 'RPUSH', 'a' }, { 'LINDEX', 0 }, { 'LRANGE', 0, 0 }, { 'LPOP' } },
  { { 'ZADD', 'GT', 1, 'a' }, { 'ZCARD' }, { 'ZSCORE', 'a' }, { 'ZRANGEBYSCORE', 0, 1 }, { 'ZREM', 'a' },
    { 'ZREMRANGEBYSCORE', 0, 1 } },
  { { 'XADD', '*', 'a', 1 }, { 'XTRIM', 'MINID', 0 }, { 'EXISTS' }, { 'PEXPIRE', 1000 }, { 'PTTL' } }
}) do
  for _, call in ipairs(calls) do try(call[1], key, unpack(call, 2)) end
  redis.call('DEL', key)
end
local info = redis.pcall('INFO', 'memory')
return { failures, type(info) == 'string' and (string.match(info, 'maxmemory_policy:(%S+)') or '') }
`

export const SCRIPTS = {
  pulse,
  senderPulse,
  append,
  appendQuickly,
  answer,
  takeTurn,
  endTurn,
  check,
  shareKey,
  putTicket,
  takeTicket,
  claimCall,
  finishCall
}

type PulseReply = [
  era: string, head: string, eraAge: number, restoringNodes: number, liveNodes: string[], time: number,
  cursors: string[], dueIn: number | null
]

export interface ScriptReplies {
  pulse: PulseReply
  senderPulse: PulseReply
  /** Nothing means that the slowest node must read on first. */
  append: [era: string, id: string, liveNodes: string[] | null] | null
  appendQuickly: ScriptReplies['append']
  takeTurn: 0 | 1
  endTurn: number | null
  /** The policy is `null` if `INFO` is refused. */
  check: [failures: Array<[command: string, reason: string]>, evictionPolicy: string | null]
  answer: null
  shareKey: string
  putTicket: 0 | 1
  takeTicket: string | null
  /** A record, the current era, or nothing if there is no room. */
  claimCall: [number: string, tag: string, isAlive: 0 | 1, outcome: string | null] | string | null
  finishCall: null
}
