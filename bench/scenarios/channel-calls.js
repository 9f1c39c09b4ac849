import { redisServer, startRedis } from '../../test/helpers/redis.js'
import { channels, SOCKET_IO, socketIo } from '../harness/contenders.js'
import { cpuPerUnit, pick } from '../harness/measure.js'
import { atMost, under } from '../report/rows.js'

const load = new URL('../load/subscribers.js', import.meta.url)
const RETRY = 'with retry'

/** Redis counts a script, and also each command that the script runs. */
async function commandCounts (admin) {
  const counts = { scripts: 0, commands: 0, writes: 0 }
  for (const [, name, calls] of (await admin.info('commandstats')).matchAll(/^cmdstat_(\w+):calls=(\d+)/gm)) {
    const [[, , flags]] = await admin.command('INFO', name)
    counts[name.startsWith('eval') ? 'scripts' : 'commands'] += Number(calls)
    if (flags.includes('write')) counts.writes += Number(calls)
  }
  return counts
}

async function onRedis (stage, sockets) {
  const redis = await startRedis(stage)
  const admin = redis.client()
  const sides = await stage.sides([{ ...channels, name: RETRY }], { sockets, load, store: redis.url })
  const samples = await stage.compare('calls on Redis', sides, async (side) => {
    const calls = stage.size.messages / 2
    await admin.config('RESETSTAT')
    const cpu = await cpuPerUnit(side.server, 0, () => side.load.call('call', calls / sockets, true))
    const { scripts, commands, writes } = await commandCounts(admin)
    return { cpu, scripts: scripts / calls, commands: commands / calls, writes: writes / calls }
  })
  return [
    { work: 'server CPU per call, on Redis', unit: 'µs', samples: pick(samples, 'cpu') },
    // The hundredth is for the node's heartbeats.
    { work: 'scripts sent per call', unit: '', samples: pick(samples, 'scripts'), targets: { [RETRY]: under(2.01) } },
    { work: 'commands inside those scripts', unit: '', samples: pick(samples, 'commands') },
    { work: 'of which write', unit: '', samples: pick(samples, 'writes') }
  ]
}

export default async function channelCalls (stage) {
  const { few: sockets, messages } = stage.size
  const contenders = stage.withRelease([channels, socketIo, { ...channels, name: RETRY }])
  const sides = await stage.sides(stage.mirrored(contenders), { sockets, onMessage: 'reply', load })
  const { [RETRY]: retried, ...plain } = await stage.compare('channel calls', sides, (side) =>
    cpuPerUnit(side.server, 0, () => side.load.call('call', 2 * messages / sockets, side.name === RETRY))
  )
  return [
    {
      work: 'server CPU per channel call',
      unit: 'µs',
      samples: plain,
      targets: { [SOCKET_IO]: atMost(1), 'release 0.2': atMost(1) }
    },
    {
      work: 'the same, default broker',
      unit: 'µs',
      samples: { [RETRY]: retried, without: plain[channels.name] },
      targets: { without: atMost(1.5) }
    },
    ...redisServer.skip ? [] : await onRedis(stage, sockets)
  ]
}
