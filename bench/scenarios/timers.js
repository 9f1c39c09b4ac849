import { byHand, OURS, ours, socketIo } from '../harness/contenders.js'
import { figure, under } from '../report/rows.js'

export default async function timers (stage) {
  const { some: sockets } = stage.size
  const managed = { ...ours, name: `${OURS}, ws-auth.v1`, wire: 'ws-auth.v1' }
  const sides = await stage.sides([ours, managed, byHand, socketIo])
  const samples = await stage.compare('timers', sides, async (side) => {
    await side.server.call('watchTimers')
    await side.connect(sockets)
    const pending = await side.server.call('pendingTimers')
    await side.disconnect()
    return pending
  }, () => {})
  // The heartbeat keeps up to 64 that all connections share.
  return [
    {
      work: `timers for ${figure(sockets)} idle connections`,
      unit: '',
      samples,
      targets: { [OURS]: under(100), [managed.name]: under(100) }
    }
  ]
}
