import { setTimeout as sleep } from 'node:timers/promises'
import { onNode, SOCKET_IO } from '../harness/contenders.js'
import { pick, stallDuring, timed } from '../harness/measure.js'
import { login, logins } from '../harness/tokens.js'
import { figure } from '../report/rows.js'

/** Socket.IO closes with no code. */
const closeCodeOf = (side) => side.name === SOCKET_IO ? 1005 : 4401

/** Milliseconds before the expiry by which all must be connected and the server idle. */
const QUIET = 200

export default async function expiry (stage) {
  const { few: users, many: sockets } = stage.size
  const sides = await stage.sides(onNode, { closeAtExpiry: true })
  const timeToConnect = new Map()

  // Users have many connections each, since a token for every socket would take seconds to sign in each round.
  async function connectAll (side, some) {
    const { elapsed } = await timed({}, () =>
      side.connect(Array.from({ length: sockets }, (_, nth) => some[nth % users]))
    )
    timeToConnect.set(side, Math.max(elapsed, timeToConnect.get(side) ?? 0))
  }

  async function sample (side) {
    const expiresAt = Math.ceil((Date.now() + 1.5 * timeToConnect.get(side) + 1000) / 1000) * 1000
    const shortLived = await Promise.all(Array.from({ length: users }, (_, index) => login(index, expiresAt / 1000)))
    const failure = await connectAll(side, shortLived).catch((error) => error)
    if (Date.now() > expiresAt - QUIET) {
      throw new Error(`${side.name} was still connecting when the tokens expired: the machine is too busy`)
    }
    if (failure) throw failure

    await side.load.call('expectCloses', closeCodeOf(side))
    await sleep(expiresAt - QUIET / 2 - Date.now())
    const { stall } = await stallDuring(side.server, async () => {
      await side.load.call('settled')
      await side.server.call('emptied')
    })
    const took = Date.now() - expiresAt
    await side.disconnect()
    return { stall, took }
  }

  const samples = await stage.compare('expiry', sides, sample, async (side) => {
    await connectAll(side, await logins(users))
    await side.disconnect()
  })
  return [
    { work: `longest stall, ${figure(sockets)} expire`, unit: 'ms', samples: pick(samples, 'stall') },
    { work: 'until the last is gone', unit: 'ms', samples: pick(samples, 'took') }
  ]
}
