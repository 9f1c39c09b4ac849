import { readFileSync } from 'node:fs'
import { availableParallelism, cpus, machine, type } from 'node:os'
import { bunVersion } from '../harness/contenders.js'

const PACKAGES = [
  'fastify', '@fastify/websocket', '@fastify/jwt', 'ws', 'socket.io', '@socket.io/redis-adapter',
  '@socket.io/postgres-adapter', '@microsoft/signalr', 'partysocket'
]

const versionOf = (name) =>
  JSON.parse(readFileSync(new URL(`../../node_modules/${name}/package.json`, import.meta.url))).version

export function describeHardware () {
  return `${cpus()[0].model.replace(/\((R|TM)\)| Processor/g, '').trim()}, ${availableParallelism()} cores`
}

export function describeSoftware () {
  const runtimes = [`Node ${process.versions.node}`, ...bunVersion ? [`Bun ${bunVersion}`] : []]
  const packages = PACKAGES.map((name) => `${name} ${versionOf(name)}`)
  return `${[`${type()} ${machine()}`, ...runtimes, ...packages].join(', ')}.`
}
