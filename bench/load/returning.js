// Clients that all go away, and all come back to resume.
import { serve } from '../harness/serve.js'
import { Tally } from '../harness/tally.js'
import { ID_DIGITS, messageText } from '../harness/workload.js'
import { RawClient } from './raw-client.js'
import { wires } from './wires.js'

/** About what the server's queue of unaccepted connections holds. More would wait for the kernel to try again. */
const HANDSHAKES_AT_ONCE = 500

const tally = new Tally()
let clients = []
let stride

const owner = {
  fail: (reason) => tally.fail(reason),
  closed: ({ person }, code) => tally.fail(`${person.user} was closed with ${code}`),
  message (client, bytes, start, end, idAt) {
    const id = Number(bytes.toString('latin1', idAt, idAt + ID_DIGITS))
    if (id !== client.due || bytes.toString('latin1', start, end) !== messageText(id)) {
      tally.fail(`${client.person.user} got message ${id}, not ${client.due}`)
    }
    client.due += stride
    tally.done()
  }
}

async function open (port, logins, prepare) {
  const waiting = logins.values()
  clients = []
  await Promise.all(Array.from({ length: HANDSHAKES_AT_ONCE }, async () => {
    for (const login of waiting) {
      const client = new RawClient(owner, port, wires[login.checkpoint ? 'returning' : 'resuming'], login)
      prepare?.(client, login)
      clients.push(client)
      await client.opened
    }
  }))
}

serve({
  connect: ({ port }, logins) => open(port, logins),
  disconnect: () => clients.forEach((client) => client.reset()),
  settled: () => tally.settled(),

  /** Each is owed `owed` messages. They went in turn to `groups` equal groups of clients, with ids from 0. */
  async comeBack (port, owed, groups) {
    const { length } = clients
    stride = groups
    tally.add(owed * length)
    await open(port, clients, (client, { checkpoint, index }) => Object.assign(client, {
      checkpoint,
      due: Math.floor(index * groups / length)
    }))
    if (!clients.every(({ resumed }) => resumed)) tally.fail('a client did not resume')
    await tally.settled()
  }
})
