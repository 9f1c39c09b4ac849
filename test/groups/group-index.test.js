import fc from 'fast-check'
import t from 'tap'
import { GroupIndex } from '../../dist/lib/core/groups/group-index.js'
import { sign, startApp } from '../helpers/app.js'

// More values than the index counts as few, so that both of its ways to test a clause run.
const names = Array.from({ length: 12 }, (_, n) => `n${n}`)
const name = fc.constantFrom(...names)
const few = fc.constantFrom(...names.slice(0, 3))
const value = fc.oneof(
  few,
  few,
  fc.shuffledSubarray(names),
  fc.constant(names),
  fc.constantFrom(undefined, null, [], {})
)
const target = fc.dictionary(fc.constantFrom('user', 'role', 'tenant', 'room'), value, { maxKeys: 3 })
const step = fc.oneof(
  {
    weight: 3,
    arbitrary: fc.record({
      connect: fc.record({ sub: name, roles: fc.array(name, { maxLength: 6 }), tenant: fc.option(few) })
    })
  },
  { weight: 3, arbitrary: fc.record({ who: fc.nat(), join: name }) },
  fc.record({ who: fc.nat(), leave: name }),
  fc.record({ who: fc.nat(), close: fc.constant(true) }),
  { weight: 3, arbitrary: fc.record({ to: fc.option(target), except: fc.array(target, { maxLength: 2 }) }) }
)

function matches (groups, target) {
  const clauses = Object.entries(target)
  return clauses.length > 0 &&
    clauses.every(([key, wanted]) =>
      [wanted].flat().some((one) => typeof one === 'string' && groups[key].includes(one))
    )
}

t.test('the index agrees with a naive filter over random connects, joins, closes and targets', async (t) => {
  let latest
  const { app } = await startApp(t, { claims: { tenant: 'tenant' } }, (app) => {
    app.get('/model', { websocket: true }, (socket, request) => { latest = request.wsConnection })
  }, { logger: false })
  let hits = 0

  await fc.assert(fc.asyncProperty(fc.array(step, { minLength: 20, maxLength: 60 }), async (steps) => {
    await app.wsAuth.all().close()
    const model = []
    for (const step of steps) {
      const member = model[step.who % model.length]
      if (step.connect) {
        const { sub, roles, tenant } = step.connect
        await app.injectWS('/model', { headers: { authorization: `Bearer ${sign(step.connect)}` } })
        model.push({ connection: latest, groups: { user: [sub], role: roles, tenant: [tenant], room: [] } })
      } else if (step.except) {
        const selection = step.except.reduce(
          (narrowed, one) => narrowed.except(one),
          step.to ? app.wsAuth.to(step.to) : app.wsAuth.all()
        )
        const expected = model.filter(({ groups }) =>
          (!step.to || matches(groups, step.to)) && !step.except.some((one) => matches(groups, one))
        )
        const ids = (connections) => connections.map(({ id }) => id).sort().join()
        if (ids([...selection.local()]) !== ids(expected.map(({ connection }) => connection))) return false
        if (step.to && expected.length > 0) hits++
      } else if (member && step.join) {
        member.connection.join(step.join)
        member.groups.room.push(step.join)
      } else if (member && step.leave) {
        member.connection.leave(step.leave)
        member.groups.room = member.groups.room.filter((room) => room !== step.leave)
      } else if (member) {
        member.connection.close()
        model.splice(model.indexOf(member), 1)
      }
    }
  }), { seed: 20261218, numRuns: 80 })

  t.ok(hits > 50, `${hits} targets matched somebody`)
  await app.wsAuth.all().close()
  t.matchStrict(app.wsAuth.stats(), { connections: 0, users: 0, rooms: 0 }, 'no empty group is left')
})

t.test('a target is resolved from its smallest group', async (t) => {
  const index = new GroupIndex()
  const asked = []
  for (let n = 0; n < 1200; n++) {
    const role = names[n % names.length]
    const member = { valuesOf: () => asked.push(n) && [role] }
    index.add('role', role, member)
    index.add('tenant', n < 3 ? 'small' : 'large', member)
  }
  t.equal(index.find([['role', names], ['tenant', ['small']]]).length, 3)
  t.strictSame(asked, [0, 1, 2])
})
