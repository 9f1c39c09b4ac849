/** Every command that the scripts use, on a key of its own. */
export const check = `
local key, failures = KEYS[#KEYS], {}
local function try (command, ...)
  local reply = redis.pcall(command, ...)
  if type(reply) == 'table' and reply.err then failures[#failures + 1] = { command, reply.err } end
end
try('DEL', key)
if #failures > 0 then return { failures, '' } end
try('TIME')
for _, calls in ipairs({
  { { 'HSET', 'a', 1 }, { 'HSETNX', 'a', 1 }, { 'HGET', 'a' }, { 'HMGET', 'a' }, { 'HGETALL' }, { 'HINCRBY', 'a', 1 }, { 'HSTRLEN', 'a' }, { 'HDEL', 'a' } },
  { { 'RPUSH', 'a' }, { 'LINDEX', 0 }, { 'LRANGE', 0, 0 }, { 'LPOP' } },
  { { 'ZADD', 'GT', 1, 'a' }, { 'ZCARD' }, { 'ZSCORE', 'a' }, { 'ZRANGEBYSCORE', 0, 1 }, { 'ZREM', 'a' }, { 'ZREMRANGEBYSCORE', 0, 1 } },
  { { 'XADD', '*', 'a', 1 }, { 'XTRIM', 'MINID', 0 }, { 'EXISTS' }, { 'PEXPIRE', 1000 }, { 'PTTL' } }
}) do
  for _, call in ipairs(calls) do try(call[1], key, unpack(call, 2)) end
  redis.call('DEL', key)
end
local info = redis.pcall('INFO', 'memory')
return { failures, type(info) == 'string' and (string.match(info, 'maxmemory_policy:(%S+)') or '') }
`
