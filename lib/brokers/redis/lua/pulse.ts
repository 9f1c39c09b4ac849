// Metered services bill each command inside a script, so an idle pulse runs as few as it can.
import { LAPSED_PER_CALL, SHARED } from './shared.js'

const LOOK_AROUND = `
local era, since, head = currentEra(runId())
local eraAge = math.abs(now - since)

-- Also gives the milliseconds until the first of them counts as dead.
local function readNodes ()
  local scored, live = redis.call('ZRANGEBYSCORE', nodes, now, '+inf', 'WITHSCORES'), {}
  for i = 1, #scored, 2 do live[#live + 1] = scored[i] end
  return live, #scored > 0 and scored[2] - now + 1
end
`

/** A sender's pulse. A sender does not wait for restoring nodes, so they are not counted. */
export const look = SHARED + LOOK_AROUND + `
redis.call('XTRIM', answers, 'MINID', ARGV[1])
local live, dueIn = readNodes()
return { era, head, eraAge, 0, live, now, redis.call('HGETALL', cursors), dueIn }
`

export const pulse = SHARED + LOOK_AROUND + `
local node, lifetime, restoredEra, answersRead, cursor = unpack(ARGV)
local alive = tonumber(lifetime) > 0
local isRestoring = alive and restoredEra ~= '' and restoredEra ~= era

-- The deletion comes first, since a full Redis refuses only a script's first write.
local function register (key, present)
  redis.call('ZREMRANGEBYSCORE', key, '-inf', now)
  if present then redis.call('ZADD', key, now + lifetime, node) else redis.call('ZREM', key, node) end
end
register(nodes, alive)
local live, dueIn = readNodes()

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
local hasChores = redis.call('EXISTS', restoring, revocationEnds, ticketEnds, answers) > 0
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
  if #lapsed == ${LAPSED_PER_CALL} then dueIn = 0 end
  removeLapsedTickets()
  if alive then redis.call('XTRIM', answers, 'MINID', answersRead) else redis.call('DEL', answers) end
end
return { era, head, eraAge, restoringNodes, live, now, keptCursors, dueIn }
`
