// The client library, reading one large stream. This process is measured too.
import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from 'fastify-ws-auth/client'
import { now } from '../harness/clock.js'
import { serve } from '../harness/serve.js'
import { chunkOf } from '../harness/workload.js'

let channel, stream
let chunksRead = 0

/** Gives how many chunks the server has made and the reader has not taken. */
const lead = async () => await channel.with({ timeout: 5000 }).call('chunksMade') - chunksRead

serve({
  async connect ({ port }, [{ token }]) {
    channel = connect(`ws://127.0.0.1:${port}/`, { token: () => token, shouldReconnect: () => false }).channel('news')
    await lead()
  },

  open (count) {
    stream = channel.stream('chunks', count)
  },

  async read (count) {
    for (let nth = 0; nth < count; nth++) {
      const { done, value } = await stream.next()
      if (done || !chunkOf(chunksRead++).equals(value)) throw new Error('a chunk is missing or wrong')
    }
  },

  /** Reads nothing, and makes other calls. */
  async stall (duration) {
    const seen = { ahead: 0, slowestCall: 0 }
    for (const end = now() + duration; now() < end; await sleep(10)) {
      const start = now()
      seen.ahead = Math.max(seen.ahead, await lead())
      seen.slowestCall = Math.max(seen.slowestCall, now() - start)
    }
    return seen
  },

  async settled () {
    if (!(await stream.next()).done) throw new Error('the stream has too many chunks')
  }
})
