import { FORMAT } from '../format.js'
import { SHARED } from './shared.js'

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
export const appendQuickly = `
local state, log, sizes = unpack(KEYS)
local node, sequence, after, body, maxEntries, maxBytes = unpack(ARGV)
local era, prev, bytes = unpack(redis.call('HMGET', state, 'era', 'head', 'bytes'))
if not (era and prev and bytes) or redis.call('EXISTS', log, sizes) < 2 then return end
local id = redis.pcall('XADD', log, '*', 'v', '${FORMAT}', 'prev', prev, 'era', era, 'from', node, 'seq', sequence, 'after', after, 'body', body)
if type(id) ~= 'string' then return end
local entries = redis.call('RPUSH', sizes, id .. ' ' .. #body)
bytes = bytes + #body
${TRIM}
redis.call('HSET', state, 'head', id, 'bytes', bytes)
return { era, id, false }
`

export const append = SHARED + `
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

export const answer = SHARED + `
writeEvenIfFull()
redis.call('XADD', answers, '*', 'answer', ARGV[1])
redis.call('PEXPIRE', answers, ARGV[2])
`
