import { readFileSync } from 'node:fs'
import { availableParallelism, cpus, machine, totalmem, type } from 'node:os'
import { bunVersion } from '../harness/contenders.js'

const PACKAGES = [
  'fastify', '@fastify/websocket', '@fastify/jwt', 'ws', 'socket.io', '@socket.io/redis-adapter',
  '@socket.io/postgres-adapter', '@microsoft/signalr', 'partysocket'
]

const versionOf = (name) =>
  JSON.parse(readFileSync(new URL(`../../node_modules/${name}/package.json`, import.meta.url))).version

export function describeMachine () {
  const hardware = `${cpus()[0].model.trim()}, ${availableParallelism()} cores, ` +
    `${Math.round(totalmem() / 2 ** 30)} GiB, ${type()} ${machine()}`
  const runtimes = [`Node ${process.versions.node}`, ...bunVersion ? [`Bun ${bunVersion}`] : []]
  return `${hardware}. ${[...runtimes, ...PACKAGES.map((name) => `${name} ${versionOf(name)}`)].join(', ')}.`
}
