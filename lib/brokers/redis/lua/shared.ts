// Each script runs in one step on the Redis server, and takes its time from there, so nodes' clocks do not matter.
import { FORMAT, NO_ID } from '../format.js'

/** What a ticket costs beyond its record: its hash, twice, and Redis's bookkeeping. */
export const TICKET_OVERHEAD = 256

/** Lapsed records go a few at a time, so that no call holds Redis up. */
export const LAPSED_PER_CALL = 1000

export const SHARED = `
local state, log, sizes, nodes, restoring, revocations, revocationEnds, tickets, ticketEnds, cursors, answers = unpack(KEYS)
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function addEntry (era, size, ...)
  local prev = redis.call('HGET', state, 'head') or '${NO_ID}'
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
  local era, since, head, knownRun, revoked = unpack(redis.call('HMGET', state, 'era', 'since', 'head', 'run', 'revocations'))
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

local function liveNodes ()
  return redis.call('ZRANGEBYSCORE', nodes, now, '+inf')
end

local function lapsedIn (ends)
  return redis.call('ZRANGEBYSCORE', ends, '-inf', now, 'LIMIT', 0, ${LAPSED_PER_CALL})
end

local function removeTicket (key)
  local size = redis.call('HSTRLEN', tickets, key)
  redis.call('ZREM', ticketEnds, key)
  if redis.call('HDEL', tickets, key) == 1 then redis.call('HINCRBY', state, 'ticket-bytes', -size - ${TICKET_OVERHEAD}) end
end

local function removeLapsedTickets ()
  for _, key in ipairs(lapsedIn(ticketEnds)) do removeTicket(key) end
end
`
