import { randomInt } from 'node:crypto'
import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { createServer } from 'node:net'

const host = '127.0.0.1'

/** Systems take the ports for `listen(0)` and for outgoing connections from 32768 up. */
const RANGE = [20_000, 32_768]

/**
 * A loopback port that stays free until this process ends, for a server that starts late or starts again.
 * A UDP socket with the same number keeps the other test processes away from it.
 */
export async function reservePort () {
  const port = randomInt(...RANGE)
  const [marker, probe] = [createSocket('udp4').unref(), createServer()]
  try {
    await Promise.all([once(marker, 'listening'), marker.bind(port, host)])
    await once(probe.listen(port, host), 'listening')
  } catch (error) {
    marker.close()
    if (error.code !== 'EADDRINUSE') throw error
    return reservePort()
  }
  await once(probe.close(), 'close')
  return port
}
