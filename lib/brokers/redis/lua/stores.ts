import { SHARED, TICKET_OVERHEAD } from './shared.js'

export const putTicket = SHARED + `
local key, value, ttl, maxBytes = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
currentEra()
-- Either key may have expired or been evicted. HSET comes first, since a full Redis refuses only a script's first write.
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

export const takeTicket = SHARED + `
local key = ARGV[1]
-- Behind a proxy, a failover may bring back a used ticket before any pulse has seen the new server.
currentEra(runId())
local value, ends = redis.call('HGET', tickets, key), redis.call('ZSCORE', ticketEnds, key)
if value then removeTicket(key) end
return ends and tonumber(ends) > now and value
`

export const shareKey = SHARED + `
writeEvenIfFull()
redis.call('HSETNX', state, 'resume-key', ARGV[1])
return redis.call('HGET', state, 'resume-key')
`
