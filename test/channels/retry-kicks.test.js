// A call with `retry` outlives its link. It must not outlive its caller's right to it.
import { once } from 'node:events'
import t from 'tap'
import { memoryBroker } from 'fastify-ws-auth'
import { gate, nowInSeconds } from '../helpers/app.js'
import { connectionOf } from './helpers.js'
import { alice, brokerWith, createDesk, speakOn } from './retry-suite.js'

/** Alice's call 'slow' has passed its policy. Her token is from an issuer whose clock runs ahead. */
async function startCall (t, broker, options, channel) {
  const desk = createDesk(t)
  let face
  const connect = (node) => broker.connect(face = node)
  const node = await desk.start({ connect, storesTenants: true }, options, channel)
  const peer = await speakOn(node, { ...alice, iat: nowInSeconds() + 30 })
  const connection = connectionOf(node, 'alice')
  peer.retry({ args: ['slow'] }).catch(() => {})
  await desk.tries(1)
  async function drop () {
    peer.socket.terminate()
    await once(connection.socket, 'close')
  }
  return { desk, node, face, connection, drop, scope: node.app.wsAuth.within('a') }
}

const KICKS = {
  'a revocation': ({ scope }) => scope.revoke({ user: 'alice' }),
  'a close with the app\'s own code': ({ scope }) => scope.to({ user: 'alice' }).close(4000, 'banned'),
  'a close that reads like an expiry': ({ scope }) => scope.to({ user: 'alice' }).close(4401, 'token expired'),
  'a close of the connection': ({ connection }) => connection.close(),
  'a gap in the node\'s messages': ({ face }) => face.missed('a test')
}

for (const [what, kick] of Object.entries(KICKS)) {
  for (const link of ['is open', 'has dropped']) {
    t.test(`${what} aborts a running call whose link ${link}`, async (t) => {
      const call = await startCall(t, memoryBroker())
      if (link === 'has dropped') await call.drop()
      t.equal(call.desk.signals[0].aborted, false)
      await kick(call)
      t.equal(call.desk.signals[0].aborted, true)
    })
  }
}

const reauthorize = ({ scope }) => scope.channel('doc').reauthorize()

for (const [what, kick] of Object.entries({ ...KICKS, 'a reauthorize': reauthorize })) {
  t.test(`after ${what}, a call that waits for its claim with no link never runs`, async (t) => {
    const [claiming, stored] = [gate(), gate()]
    const call = await startCall(t, brokerWith((calls) => ({
      ...calls,
      claim: (claim) => claiming.wait().then(() => calls.claim(claim)),
      finish: () => { stored.wait() }
    })))
    await call.drop()
    await kick(call)
    claiming.release()
    await Promise.race([stored.reached, call.desk.held.reached])
    t.strictSame(call.desk.runs, [])
  })
}

for (const mishap of ['the link drops', 'the policy times out']) {
  t.test(`a call is aborted if ${mishap} during a reauthorize`, async (t) => {
    const judging = gate()
    let judged = 0
    const policy = () => ++judged === 1 || judging.wait().then(() => true)
    const limits = { handshakeTimeout: mishap === 'the link drops' ? 60_000 : 1000 }
    const call = await startCall(t, memoryBroker(), { limits }, { policy })
    const reauthorizing = reauthorize(call)
    await judging.reached
    if (mishap === 'the link drops') await call.drop().then(judging.release)
    await reauthorizing
    t.equal(call.desk.signals[0].aborted, true)
  })
}

t.test('a call that has no link is aborted when a shutdown has waited long enough', async (t) => {
  const { desk, node, drop } = await startCall(t, memoryBroker(), { shutdownTimeout: 10 })
  await drop()
  await node.app.close()
  t.equal(desk.signals[0].aborted, true)
})
