import { SHARED } from './shared.js'

/** Turns at writing back revocations are numbered, so a node can tell whether another had one since it last looked. */
const TURNS = `
local node = ARGV[1]
local holder, taken = unpack(redis.call('HMGET', state, 'restorer', 'restores'))
local isFree = not holder or holder == node or (tonumber(redis.call('ZSCORE', nodes, holder)) or 0) < now
local turn = (taken or 0) + 1
`

export const takeTurn = SHARED + TURNS + `
if not isFree or turn ~= tonumber(ARGV[2]) then return 0 end
writeEvenIfFull()
redis.call('HSET', state, 'restorer', node, 'restores', turn)
return 1
`

/** Gives the next turn, or nothing during another node's. */
export const endTurn = SHARED + TURNS + `
if holder and isFree then redis.call('HDEL', state, 'restorer') end
return isFree and turn
`
