import { deepStrictEqual, equal, ok } from 'node:assert/strict'
import fc from 'fast-check'
import { memoryBroker } from 'fastify-ws-auth'
import t from 'tap'
import { sign } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { speak, startChannels, TENANTS } from './helpers.js'

const user = fc.constantFrom('a', 'b', 'c')
const org = fc.constantFrom('acme', 'acme', 'globex')
const channel = fc.constantFrom('lobby', 'ops', 'user/a')
const [who, node] = [fc.nat(), fc.nat(1)]
const weighted = (weight, name, fields) => ({ weight, arbitrary: fc.record({ name: fc.constant(name), ...fields }) })
const step = fc.oneof(
  weighted(5, 'connect', { user, org, node }),
  weighted(10, 'subscribe', { who, channel }),
  weighted(1, 'unsubscribe', { who, channel }),
  weighted(3, 'refresh', { who, org }),
  weighted(2, 'changeRole', { user, isAdmin: fc.boolean(), reauthorize: fc.boolean() }),
  weighted(1, 'revoke', { who }),
  weighted(1, 'drop', { who }),
  weighted(3, 'wait', { duration: fc.constantFrom(300, 300, 300, 6000) }),
  weighted(8, 'send', { org, channel, node, onlyAdmins: fc.boolean() })
)

/** Does each step to two nodes and to a plain list of who may be in what. `run` keeps runs' names apart. */
function createActions (nodes, admins, clock, run, seen) {
  const members = []
  /** Those who left by themselves, and may still be listed. */
  let away = []
  let sent = 0
  const live = () => members.filter(({ isGone }) => !isGone)
  const allows = ({ sub, isAdmin }, name) => name === 'lobby' || (name === 'ops' ? isAdmin : sub === `${run}a`)
  const nameOf = (name) => name === 'user/a' ? `user/${run}a` : name
  const withMember = (act) => (step) => live().length > 0 && act(live()[step.who % live().length], step)
  const stepAway = (member, name) =>
    member.channels.delete(name) && away.push({ ...member, name, until: clock.now + 5700 })

  function assume (member, tenant) {
    member.isAdmin = admins.has(member.sub)
    for (const name of member.channels.keys()) {
      if (tenant === member.tenant && allows(member, name)) continue
      member.channels.delete(name)
      seen[tenant === member.tenant ? 'policies lost' : 'lost to a new tenant']++
    }
    member.tenant = tenant
  }

  /** Reads all that a member has been sent, and holds it against the model. */
  async function read (member) {
    const { marker } = member.peer.welcome
    const messages = []
    const answers = []
    for (const text of await member.peer.drain()) {
      if (text.startsWith(marker)) {
        answers.push(JSON.parse(text.slice(marker.length)))
        continue
      }
      const [{ c, m }, payload] = text.slice(1).split('\n').map((part) => JSON.parse(part))
      if (!m) {
        messages.push([c, payload])
        continue
      }
      const list = member.channels.get(c.startsWith('user/') ? 'user/a' : c)
      ok(list, 'a member list came for a channel that is not held')
      if (payload.members) list.clear()
      for (const [key, sub, tenant] of payload.members ?? payload.joined) {
        equal(tenant, member.tenant)
        list.set(key, sub)
      }
      for (const key of payload.left ?? []) list.delete(key)
    }
    seen.messages += messages.length
    deepStrictEqual(messages, member.expected.splice(0))
    return answers
  }

  function checkLists ({ tenant, channels }) {
    for (const [name, list] of channels) {
      const present = live()
        .filter((other) => other.tenant === tenant && other.channels.has(name))
        .map(({ sub }) => sub)
      const tolerated = away
        .filter((other) => other.tenant === tenant && other.name === name && clock.now < other.until)
        .map(({ sub }) => sub)
      const listed = [...list.values()]
      deepStrictEqual([
        present.filter((sub) => !listed.includes(sub)),
        listed.filter((sub) => ![...present, ...tolerated].includes(sub))
      ], [[], []])
      if (listed.length > 1) seen['lists of several']++
    }
  }

  return {
    readAll: () => Promise.all(live().map(read)),
    async connect (step) {
      const { wsAuth } = nodes[step.node].app
      const member = { sub: run + step.user, sid: run + members.length, channels: new Map(), expected: [] }
      member.peer = await speak(nodes[step.node], { sub: member.sub, sid: member.sid, org: run + step.org })
      member.connection = [...wsAuth.all().local()].find(({ identity }) => identity.claims.sid === member.sid)
      members.push(member)
      assume(member, run + step.org)
    },
    subscribe: withMember(async (member, { channel }) => {
      const answer = await member.peer.ask({ type: 'subscribe', id: 1, channel: nameOf(channel) })
      equal(answer.type, allows(member, channel) ? 'subscribed' : 'unsubscribed')
      if (allows(member, channel)) member.channels.set(channel, new Map())
      else seen.refusals++
    }),
    unsubscribe: withMember((member, { channel }) => {
      member.peer.control({ type: 'unsubscribe', channel: nameOf(channel) })
      stepAway(member, channel)
    }),
    refresh: withMember(async (member, { org }) => {
      await member.connection.refresh(sign({ sub: member.sub, sid: member.sid, org: run + org }))
      assume(member, run + org)
    }),
    async changeRole ({ user, isAdmin, reauthorize }) {
      admins[isAdmin ? 'add' : 'delete'](run + user)
      if (!reauthorize) return
      for (const tenant of ['acme', 'globex']) {
        await nodes[0].app.wsAuth.within(run + tenant).to({ user: run + user }).reauthorize()
      }
      for (const member of live()) if (member.sub === run + user) assume(member, member.tenant)
    },
    revoke: withMember(async (member) => {
      await nodes[0].app.wsAuth.revoke({ sid: member.sid })
      seen['lost to a revocation'] += member.channels.size
      member.isGone = true
      member.channels.clear()
      away = away.filter(({ sid }) => sid !== member.sid)
      await read(member)
    }),
    drop: withMember(async (member) => {
      member.connection.socket.terminate()
      member.isGone = true
      for (const name of member.channels.keys()) stepAway(member, name)
      await read(member)
    }),
    async wait ({ duration }) {
      await clock.tickAsync(duration)
      await this.readAll()
      live().forEach(checkLists)
    },
    send ({ org, channel, node, onlyAdmins }) {
      const everyone = nodes[node].app.wsAuth.within(run + org).channel(nameOf(channel))
      const audience = onlyAdmins ? everyone.to({ role: 'admin' }) : everyone
      audience.send(++sent)
      for (const { tenant, channels, isAdmin, expected } of live()) {
        if (tenant === run + org && channels.has(channel) && (isAdmin || !onlyAdmins)) {
          expected.push([nameOf(channel), sent])
        }
      }
    }
  }
}

t.test('nobody gets a message or a member list that their identity does not allow, and nobody misses one', async (t) => {
  const admins = new Set()
  const presence = ({ claims }) => claims.org
  const channels = {
    lobby: { presence },
    ops: { presence, policy: { roles: ['admin'] } },
    'user/:name': { presence, policy: async ({ identity, resource }) => identity.user === resource.name }
  }
  const options = {
    ...TENANTS,
    heartbeat: false,
    broker: memoryBroker(),
    transformClaims: async (claims) => ({ ...claims, role: admins.has(claims.sub) ? 'admin' : 'member' })
  }
  const nodes = [await startChannels(t, channels, options), await startChannels(t, channels, options)]
  const clock = fakeClock(t)
  const seen = {
    messages: 0,
    refusals: 0,
    'lists of several': 0,
    'policies lost': 0,
    'lost to a new tenant': 0,
    'lost to a revocation': 0
  }
  let runs = 0

  await fc.assert(fc.asyncProperty(fc.array(step, { minLength: 70, maxLength: 100 }), async (steps) => {
    const run = `run${runs++}-`
    admins.add(`${run}a`).add(`${run}b`)
    const actions = createActions(nodes, admins, clock, run, seen)
    try {
      for (const step of steps) {
        await actions[step.name](step)
        await actions.readAll()
      }
    } finally {
      await nodes[0].app.wsAuth.all().close()
    }
  }), { seed: 20261219, numRuns: 20, endOnFailure: true })

  for (const [what, count] of Object.entries(seen)) t.ok(count >= 5, `${what}: ${count}`)
})
