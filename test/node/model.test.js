import { deepStrictEqual, equal } from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { nowInSeconds, sign } from '../helpers/app.js'
import { fakeClock } from '../helpers/clock.js'
import { startWithDirectory } from '../helpers/directory.js'

const user = fc.constantFrom('a', 'b', 'c')
const team = fc.constantFrom('red', 'blue')
const tokenPlan = { team, lifetime: fc.integer({ min: 1, max: 12 }), age: fc.nat(2), sid: fc.nat(3) }
const weighted = (weight, name, fields) => ({ weight, arbitrary: fc.record({ name: fc.constant(name), ...fields }) })
const step = fc.oneof(
  weighted(5, 'connect', { user, path: fc.constantFrom('/ws', '/ws', '/admin'), ...tokenPlan }),
  weighted(4, 'refresh', { who: fc.nat(), asOther: fc.nat(9).map((n) => n === 5), ...tokenPlan }),
  weighted(2, 'changeRole', { user, isAdmin: fc.boolean(), reauthorize: fc.boolean() }),
  weighted(2, 'joinOps', { who: fc.nat() }),
  weighted(1, 'revokeUser', { user }),
  weighted(1, 'revokeSid', { sid: tokenPlan.sid }),
  weighted(3, 'wait', { duration: fc.integer({ min: 1, max: 3000 }) }),
  weighted(8, 'send', {
    target: fc.record({ user, team, role: fc.constant('admin'), room: fc.constant('ops') }, { requiredKeys: [] })
      .map((all) => Object.fromEntries(Object.entries(all).slice(-2)))
  })
)

/** Does each step to the app and to a plain list of who should be connected as what. `run` keeps runs' names apart. */
function createActions ({ wsAuth, directory, upgrade }, clock, run, peers) {
  const revoked = { users: {}, sids: new Set() }
  const live = () => peers.filter(({ closeCode }) => closeCode === undefined)
  const end = (code, applies) => live().filter(applies).forEach((member) => { member.closeCode = code })
  const isAdmin = (sub) => directory[sub]?.includes('admin') === true
  const isRevoked = ({ sub, iat, sid }) => iat <= revoked.users[sub] || revoked.sids.has(sid)
  const claimsFor = (sub, { team, lifetime, age, sid }) => ({
    sub, team, iat: nowInSeconds() - age, exp: nowInSeconds() + lifetime, sid: run + sid
  })
  const assume = (member, claims) => {
    Object.assign(member, { claims, isAdmin: isAdmin(claims.sub) })
    member.inOps &&= member.isAdmin
    if (member.path === '/admin' && !member.isAdmin) member.closeCode = 4403
  }
  let sent = 0

  return {
    async connect (step) {
      const claims = claimsFor(run + step.user, step)
      const { status, peer } = await upgrade(step.path, { token: sign(claims) })
      equal(status, isRevoked(claims) ? 401 : step.path === '/admin' && !isAdmin(claims.sub) ? 403 : 101)
      if (peer === undefined) return
      const connection = [...wsAuth.all().local()].find((one) => !peers.some((known) => known.connection === one))
      peers.push({ peer, connection, path: step.path, expected: [] })
      assume(peers.at(-1), claims)
    },
    async refresh (step) {
      const member = live()[step.who % live().length]
      if (member === undefined) return
      const claims = claimsFor(step.asOther ? 'stranger' : member.claims.sub, step)
      await Promise.allSettled([member.connection.refresh(sign(claims))])
      if (isRevoked(claims)) return
      if (step.asOther) member.closeCode = 4403
      else assume(member, claims)
    },
    async changeRole (step) {
      const sub = run + step.user
      directory[sub] = step.isAdmin ? ['admin'] : []
      if (!step.reauthorize) return
      await wsAuth.to({ user: sub }).reauthorize()
      for (const member of live()) if (member.claims.sub === sub) assume(member, member.claims)
    },
    async joinOps ({ who }) {
      const member = live()[who % live().length]
      if (member === undefined) return
      await Promise.allSettled([member.connection.join('ops', { policy: 'admin' })])
      member.inOps = member.isAdmin
    },
    async revokeUser ({ user }) {
      await wsAuth.revoke({ user: run + user })
      revoked.users[run + user] = nowInSeconds()
      end(4401, ({ claims }) => isRevoked(claims))
    },
    async revokeSid ({ sid }) {
      await wsAuth.revoke({ sid: run + sid })
      revoked.sids.add(run + sid)
      end(4401, ({ claims }) => isRevoked(claims))
    },
    async wait ({ duration }) {
      // The closes of earlier steps finish first, or the clock would run out their grace.
      await Promise.all(peers.filter(({ closeCode }) => closeCode).map(({ peer }) => peer.closed))
      clock.tick(duration)
      end(4401, ({ claims }) => claims.exp * 1000 <= clock.now)
    },
    send ({ target }) {
      const wanted = { ...target, ...(target.user && { user: run + target.user }) }
      const message = String(sent++)
      wsAuth.to(wanted).send(message)
      for (const { claims, isAdmin, inOps, expected } of live()) {
        const has = { user: claims.sub, team: claims.team, role: isAdmin && 'admin', room: inOps && 'ops' }
        const keys = Object.keys(wanted)
        if (keys.length > 0 && keys.every((key) => has[key] === wanted[key])) expected.push(message)
      }
    }
  }
}

t.test('every message reaches exactly the connections whose identity matched at that moment', async (t) => {
  const server = await startWithDirectory(t, { heartbeat: false })
  const clock = fakeClock(t)
  const seen = { messages: 0, 1000: 0, 4401: 0, 4403: 0 }
  let runs = 0

  await fc.assert(fc.asyncProperty(fc.array(step, { minLength: 40, maxLength: 80 }), async (steps) => {
    const run = `run${runs++}-`
    const peers = []
    server.directory[`${run}a`] = server.directory[`${run}b`] = ['admin']
    const actions = createActions(server, clock, run, peers)
    try {
      for (const step of steps) await actions[step.name](step)
    } finally {
      await server.wsAuth.all().close(1000)
    }
    for (const { peer, expected, closeCode = 1000 } of peers) {
      deepStrictEqual([(await peer.closed).code, await peer.drain()], [closeCode, expected])
      seen.messages += expected.length
      seen[closeCode]++
    }
  }), { seed: 20261218, numRuns: 60 })

  for (const [what, count] of Object.entries(seen)) t.ok(count >= 10, `${what}: ${count}`)
})
