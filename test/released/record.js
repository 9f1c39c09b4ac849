// Writes a release's fixtures by running it: `node test/released/record.js 0.2`.
// It needs git's history and redis-server.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import ts from 'typescript'
import WebSocket from 'ws'
import { key } from '../helpers/broker-link.js'
import { startRedis, until } from '../helpers/redis.js'
import { releases, startReleasedNode } from '../helpers/released.js'
import { answersTo, dump, readStream, replay } from './redis-data.js'
import {
  addressAudience, connectAudience, fixtureUrl, identify, outcomesOf, post, startNode, tokenOf, users
} from './scenario.js'
import { logOut, tenantApp } from './tenant-scenario.js'

const release = releases[process.argv[2]]
if (release === undefined) throw new Error(`name a release: ${Object.keys(releases).join(' or ')}`)
if (release.skip) throw new Error(release.skip)

async function stored (t) {
  const redis = await startRedis(t)
  const node = await startNode(t, release, redis)
  await node.run(async ({ wsAuth }) => {
    await wsAuth.all().publish('sent before the upgrade')
    await wsAuth.revoke({ user: 'm\u00e4llory' })
    await wsAuth.revoke({ user: 42, issuer: 'https://id.test' })
    await wsAuth.revoke({ jti: 'stolen' }, { until: new Date('3000-01-01') })
    await wsAuth.revoke({ sid: 'ended' })
  })
  const identity = await identify(node, { claims: users.alice })
  const tickets = {}
  for (const [name, query] of Object.entries({
    anyRoute: '', thisRoute: '?route=/me', otherRoute: '?route=/ws', spent: ''
  })) {
    tickets[name] = await post(node, `/ticket${query}`, users.alice)
  }
  await identify(node, { ticket: tickets.spent })
  const negotiated = JSON.parse(await post(node, '/hub/negotiate?negotiateVersion=1', users.alice))
  await node.run((app) => app.close())
  return { tickets, identity, negotiated, data: await dump(redis.client({ protocol: 2 })) }
}

async function tenants (t) {
  const redis = await startRedis(t)
  const node = await startNode(t, release, redis, await tenantApp(t))
  await logOut(node)
  const identity = await identify(node, { claims: users.alice })
  const ticket = await post(node, '/ticket', users.alice)
  await node.run((app) => app.close())
  return { ticket, identity, data: await dump(redis.client({ protocol: 2 })) }
}

async function stream (t) {
  const redis = await startRedis(t)
  const admin = redis.client({ protocol: 2 })
  const [sender, holder] = [await startNode(t, release, redis), await startNode(t, release, redis)]
  const audience = await connectAudience(holder)
  const counts = await sender.run(addressAudience)
  const outcomes = await outcomesOf(audience)
  const log = await readStream(admin, key('log'))
  const { from } = log.find(({ fields }) => fields.body?.includes('to all')).fields
  const entries = log.filter(({ fields }) => fields.from === from)

  // A live sender deletes answers as it reads them, so they are taken from a replay, where nobody does.
  const other = await startRedis(t)
  const otherAdmin = other.client({ protocol: 2 })
  await connectAudience(await startNode(t, release, other))
  await replay(otherAdmin, entries)
  const questions = entries.flatMap(({ fields }) => fields.body.match(/\{"ask":/g) ?? [])
  await until(async () => (await answersTo(otherAdmin, from)).length === questions.length)
  return { from, entries, answers: await answersTo(otherAdmin, from), counts, outcomes }
}

async function client (t) {
  const { connect } = await release.load('/client')
  const { url } = await startNode(t, release)
  const recording = { frames: [] }
  let marker
  function note (from, data) {
    if (typeof data !== 'string') return recording.frames.push({ from, bytes: [...data] })
    marker ??= JSON.parse(data).marker
    recording.frames.push({ from, text: data.replace(marker, '<marker>') })
  }
  class Tapped extends WebSocket {
    constructor (address, protocols) {
      super(address, recording.protocols = protocols)
      this.on('message', (data, isBinary) => note('server', isBinary ? data : data.toString()))
    }

    send (data, ...rest) {
      note('client', data)
      super.send(data, ...rest)
    }
  }
  const tokens = [
    tokenOf(users.alice),
    tokenOf({ ...users.alice, team: 'blue' }),
    tokenOf({ ...users.alice, exp: 1_700_000_001 })
  ]
  const session = connect(`${url}/ws`, { token: () => tokens.shift(), protocols: 'chat', WebSocket: Tapped })
  session.on('error', () => {})
  for (const data of ['h\u00e9', { type: 'refresh', id: 1 }, Uint8Array.of(0, 255)]) {
    session.send(data)
    await session.next()
  }
  await session.refresh()
  await session.refresh().catch(() => {})
  await session.close()
  return recording
}

async function exported (t) {
  const { exports: subpaths } = JSON.parse(readFileSync(join(release.root, 'package.json'), 'utf8'))
  const node = await startReleasedNode(t, { release, setUp: (app, load) => { app.decorate('load', load) } })
  const modules = {}
  for (const [subpath, conditions] of Object.entries(subpaths).filter(([subpath]) => subpath !== './package.json')) {
    const values = await node.run(async ({ load }, subpath) => {
      return Object.fromEntries(Object.entries(await load(subpath)).map(([name, value]) => [name, typeof value]))
    }, subpath.slice(1))
    const source = join(release.root, (conditions.node ?? conditions).import.default.replace(
      /^\.\/dist\/(.*)\.js$/, '$1.ts'
    ))
    const program = ts.createProgram([source], { module: ts.ModuleKind.NodeNext, noLib: true, types: [] })
    const checker = program.getTypeChecker()
    const names = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(source)))
      .map(({ name }) => name)
    modules[`fastify-ws-auth${subpath.slice(1)}`] = { values, types: names.filter((name) => !(name in values)).sort() }
  }
  const codes = await node.run(async ({ load }) => {
    const { CloseCode, errors } = await load()
    return {
      closeCodes: CloseCode,
      errorStatuses: Object.fromEntries(Object.entries(errors).map(([code, Class]) => [code, new Class().statusCode]))
    }
  })
  return { modules, ...codes }
}

/** JSON in which a value takes one line if it is short or holds no objects. */
function format (value, indent = '') {
  const line = JSON.stringify(value)
  const isFlat = Object.values(Object(value)).every((member) => typeof member !== 'object')
  if (line.length <= 120 || isFlat) return line
  const members = Object.entries(value).map(([name, member]) => {
    return `${indent}  ${Array.isArray(value) ? '' : `${JSON.stringify(name)}: `}${format(member, `${indent}  `)}`
  })
  return `${line[0]}\n${members.join(',\n')}\n${indent}${line.at(-1)}`
}

const recorders = { stored, stream, client, exports: exported, ...release.version !== '0.1' && { tenants } }
for (const [name, record] of Object.entries(recorders)) {
  const file = fixtureUrl(release.version, name)
  const teardowns = []
  try {
    mkdirSync(new URL('.', file), { recursive: true })
    writeFileSync(file, `${format(await record({ teardown: (step) => teardowns.unshift(step) }))}\n`)
  } finally {
    for (const step of teardowns) await step()
  }
}
