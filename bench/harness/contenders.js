import { spawnSync } from 'node:child_process'
import { packagedBun } from '../../scripts/bun.js'

export const OURS = 'fastify-ws-auth'
export const BY_HAND = 'by hand'
export const SOCKET_IO = 'Socket.IO'
export const BUN = 'Bun'

const server = (name) => new URL(`../servers/${name}.js`, import.meta.url)

export const ours = { name: OURS, file: server('plugin'), wire: 'plain', profiled: true }
export const hub = { name: `${OURS} hub`, file: server('hub'), wire: 'hub', profiled: true }
export const packingHub = {
  ...hub,
  name: `${OURS} hub, MessagePack`,
  wire: 'hub-messagepack',
  options: { messagePack: true }
}
export const channels = { name: `${OURS} channel`, file: server('channels'), wire: 'channel', profiled: true }
export const byHand = { name: BY_HAND, file: server('by-hand'), wire: 'plain' }
const corked = { name: `${BY_HAND}, corked`, file: server('corked'), wire: 'plain' }
const framed = { ...corked, name: `${BY_HAND}, framed`, options: { framed: true } }
export const socketIo = { name: SOCKET_IO, file: server('socket-io'), wire: 'socket.io' }
export const onNode = [ours, byHand, socketIo]

export const fallback = { ...ours, name: 'fallback', wire: 'streamed', options: { fallback: true } }
export const webSocket = { name: 'WebSocket', file: ours.file, wire: 'ws-auth.v1' }
export const polling = {
  ...socketIo, name: `${SOCKET_IO} polling`, wire: 'socket.io polling', options: { transport: 'polling' }
}

const bunPath = process.env.BUN || packagedBun || 'bun'
const probe = spawnSync(bunPath, ['--version'], { encoding: 'utf8' })
if (process.env.BUN && probe.status !== 0) throw new Error(`BUN names ${bunPath}, which does not run`)

export const bunVersion = probe.status === 0 ? probe.stdout.trim() : undefined
const bun = bunVersion ? [{ name: BUN, file: server('bun'), wire: 'plain', execPath: bunPath }] : []
export const withBun = [...onNode, ...bun]

/** Adds the hand-written servers that batch their writes, after the one that does not. */
export const withCorked = (contenders) =>
  contenders.flatMap((contender) => contender.name === BY_HAND ? [contender, corked, framed] : [contender])

/** Those that speak plain WebSocket, so that one `wire` can serve them all. */
export const plainOnes = (wire = 'plain') => [ours, byHand, ...bun].map((contender) => ({ ...contender, wire }))
