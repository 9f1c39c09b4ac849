// Interleaves every change of identity with every kind of work in progress, in a seeded order.
import { randomUUID } from 'node:crypto'
import FakeTimers from '@sinonjs/fake-timers'
import fc from 'fast-check'
import { ClientActor, HubActor } from './actors.js'
import { CHANNELS, tenantOf, World } from './world.js'

/** How long the end of a run waits for promises. Only a run that has failed waits so long. */
const PATIENCE = 5000

const weighted = (weight, name) => ({ weight, arbitrary: fc.constant(name) })
const step = fc.record({
  name: fc.oneof(
    weighted(22, 'work'), weighted(7, 'release'), weighted(4, 'broadcast'), weighted(5, 'comeBack'),
    weighted(2, 'refresh'), weighted(2, 'reauthorize'), weighted(1, 'drop'), weighted(1, 'revoke'),
    weighted(1, 'expire')
  ),
  who: fc.nat(1000),
  pick: fc.nat(1000),
  user: fc.constantFrom(undefined, undefined, 'alice', 'bob'),
  tenant: fc.constantFrom(undefined, 'a', 'b'),
  /** Otherwise the next step meets what this one has left on the wire. */
  settles: fc.boolean()
})

function createSteps (world, actors, clock, run) {
  const nodeFor = (pick) => world.nodes[pick % world.nodes.length]
  const syncAll = () => Promise.all(actors.map((actor) => actor.sync()))
  const among = (passes, act) => (step) => {
    const candidates = actors.filter(passes)
    return candidates.length > 0 && act(candidates[step.who % candidates.length], step)
  }
  const isOnline = (actor) => actor.isOnline
  const changed = ({ principal }, user, tenant) =>
    `${user ? user + run : principal.split('@')[0]}@${tenant ? tenant + run : tenantOf(principal)}`

  function countInProgress (change, owner) {
    for (const paused of world.paused) if (paused.owner === owner) world.count(`${paused.kind} in progress`)
    world.count(change)
  }

  /** Changes the identity of an open connection. */
  async function renew (actor, tenant, change, how) {
    // A hub's client cannot say who sent a call, so one that is on the wire counts as the next principal's.
    if (actor instanceof HubActor) await actor.sync()
    const [before, after] = [actor.principal, changed(actor, undefined, tenant)]
    if (after !== before) countInProgress(change, before)
    Object.assign(actor, { principals: [after, before], mayHaveChanged: after !== before })
    await how(after)
    await actor.sync()
    Object.assign(actor, { principals: [after], mayHaveChanged: false })
  }

  function reauthorize (actor, { tenant, pick }) {
    const { id, identity } = actor.connection
    const scope = nodeFor(pick).app.wsAuth.within(identity.groups.tenant)
    return renew(actor, tenant, 'reauthorize', (principal) => {
      world.moved.set(identity.claims.jti, tenantOf(principal))
      return scope.to({ connection: id }).reauthorize()
    })
  }

  async function shutOut (actor, change, cause) {
    countInProgress(change, actor.principal)
    await actor.depart(cause)
    actor.isShutOut = true
  }

  async function broadcast ({ tenant = 'a', pick }) {
    const { app: { wsAuth }, hub } = nodeFor(pick)
    const data = { tenant: tenant + run, id: randomUUID() }
    for (const actor of actors) actor.expect(data)
    wsAuth.within(data.tenant).all().send(data)
    for (const name of CHANNELS) wsAuth.within(data.tenant).channel(name).send(data)
    hub.within(data.tenant).all().send('Event', data)
    // Its answers come behind the messages.
    await wsAuth.all().count()
  }

  return {
    syncAll,
    broadcast,
    work: among((actor) => actor.isOnline || actor instanceof ClientActor, (actor, { pick }) =>
      actor[actor.tasks[pick % actor.tasks.length]](pick >> 4)
    ),
    release: ({ pick }) => world.paused.splice(pick % world.paused.length, 1)[0]?.resolve(),
    refresh: among(isOnline, (actor, { tenant }) =>
      renew(actor, tenant, 'refresh', (principal) => actor.refresh(principal))
    ),
    reauthorize: among(isOnline, reauthorize),
    drop: among(isOnline, (actor) => actor.depart(() => actor.connection.socket.terminate())),
    revoke: among(isOnline, (actor, { pick }) => shutOut(actor, 'revoke', () => {
      return nodeFor(pick).app.wsAuth.revoke({ jti: actor.connection.identity.claims.jti })
    })),
    expire: among(isOnline, (actor) => shutOut(actor, 'expiry', async () => {
      const { connection } = actor
      await connection.refresh(actor.tokenFor(actor.principal, 10))
      clock.tick(11_000)
      // The timer for the expiry is a real one, but each frame has the token checked too.
      connection.socket.ping()
    })),
    comeBack: among((actor) => !actor.isOnline, async (actor, step) => {
      const principal = changed(actor, step.user, step.pick % 3 ? undefined : step.tenant)
      actor.mayHaveChanged = principal !== actor.principal
      if (actor.mayHaveChanged) countInProgress('return as another', actor.principal)
      async function moveMeanwhile () {
        world.count('move during a replay')
        await broadcast({ ...step, tenant: tenantOf(principal)[0] })
        await reauthorize(actor, step)
      }
      await actor.arrive(nodeFor(step.pick), principal, step.who % 3 > 0 ? undefined : moveMeanwhile)
      actor.mayHaveChanged = false
    })
  }
}

async function play (world, steps, clock, run) {
  const actors = [new ClientActor(world), new ClientActor(world), new HubActor(world)]
  const actions = createSteps(world, actors, clock, run)
  let timer
  try {
    world.isPausing = true
    for (const [nth, actor] of actors.entries()) {
      await actor.arrive(world.nodes[nth % world.nodes.length], `alice${run}@${'aba'[nth]}${run}`)
    }
    for (const step of steps) {
      await actions[step.name](step)
      if (step.settles) await actions.syncAll()
    }

    world.isPausing = false
    for (const { resolve } of world.paused.splice(0)) resolve()
    for (const actor of actors) if (!actor.isOnline) await actor.arrive(actor.node, actor.principal)
    for (const actor of actors) actor.endUploads?.()
    const unsettled = () => actors.flatMap((actor) => [...actor.unsettled])
    await actions.syncAll()
    await Promise.race([
      Promise.all(unsettled().map(({ settled }) => settled)),
      new Promise((resolve) => { timer = setTimeout(resolve, PATIENCE) })
    ])
    for (const { work } of unsettled()) world.expect(false, `${work.kind} never settled`, work.id)
    await actions.syncAll()
    for (const actor of actors) await actor.checkLosses?.()
  } finally {
    clearTimeout(timer)
    await Promise.all(actors.map((actor) => actor.stop()))
  }
}

/** Gives what went wrong, and how often each case came up. `load(subpath)` imports the code under test. */
export async function runModel (load, { nodes, seed, runs }) {
  const world = await World.start(load, nodes)
  const clock = FakeTimers.install({ toFake: ['Date'], now: Date.now() })
  try {
    const plays = fc.sample(fc.array(step, { minLength: 60, maxLength: 80 }), { seed, numRuns: runs, unbiased: true })
    for (const [run, steps] of plays.entries()) await play(world, steps, clock, run)
  } finally {
    clock.uninstall()
    await world.stop()
  }
  return { faults: world.faults, seen: world.seen }
}
