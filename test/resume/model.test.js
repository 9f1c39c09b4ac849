import t from 'tap'
import { startProxy } from '../helpers/store-proxy.js'
import { until } from '../helpers/redis.js'
import { testOnStores } from '../helpers/stores.js'
import { startOnStore, Traveller } from './helpers.js'

const SEEDS = process.env.SEED ? [Number(process.env.SEED)] : [1, 2]
const STEPS = 250
const USERS = ['ann', 'ben', 'cat', 'dan']
const ROLES = ['red', 'blue']

/** A client, and the messages that it is owed since its last `resumed: false`. */
class Reader {
  owed = []
  got = []
  state = 'here'
  /** Something has happened after which `false` is the only right answer. */
  mustFail = false

  constructor (user, role) {
    this.user = user
    this.role = role
    this.room = `room ${USERS.indexOf(user) % 2}`
  }

  get claims () {
    return { sub: this.user, roles: [this.role], rooms: [this.room] }
  }

  isIn ({ to, except }) {
    const meets = (target) => Object.entries(target).every(([key, value]) => this[key] === value)
    return meets(to) && !(except && meets(except))
  }
}

async function play (t, store, seed) {
  const random = (below) => (seed = seed * 48271 % 2147483647) % below
  const pick = (list) => list[random(list.length)]
  const broker = { prefix: `seed ${seed}`, recoveryWindow: 100, grace: Infinity }
  let [nodeCount, sent, resumes] = [0, 0, 0]
  async function startNode () {
    const [name, proxy] = [`node${nodeCount++}`, await startProxy(t, store)]
    return { ...await startOnStore(t, store, { via: proxy, broker }), name, proxy }
  }
  const nodes = await Promise.all([startNode(), startNode(), startNode()])
  const readers = USERS.map((user) => new Reader(user, pick(ROLES)))
  for (const reader of readers) reader.link = await Traveller.arrive(t, pick(nodes), reader.claims, '/rooms')
  await Promise.all(readers.map(({ link }) => link.news()))

  /** Afterwards every node has all that was sent. */
  async function heal () {
    for (const { proxy } of nodes) proxy.restore()
    await until(() => nodes.every(({ app }) => app.wsAuth.stats().broker.connected === 1))
    await Promise.all(nodes.map(({ app }) => app.wsAuth.to({}).count()))
  }

  /** From each sender it must have a prefix of what it is owed, or with `isWhole` all of it. */
  function check (reader, isWhole) {
    const heard = [...reader.got, ...reader.link.heard].filter((text) => !text.startsWith('end '))
    for (let node = 0; node < nodeCount; node++) {
      const [got, owed] = [heard, reader.owed].map((texts) => texts.filter((text) => text.startsWith(`node${node} `)))
      const expected = isWhole ? owed : owed.slice(0, got.length)
      if (got.join() !== expected.join()) t.strictSame(got, expected, `${reader.user}'s messages from node${node}`)
    }
  }

  async function comeBack (reader) {
    const node = pick(nodes)
    // Nothing is on its way then, so what it is owed afterwards is plain.
    if (reader.mustFail) await heal()
    check(reader, false)
    reader.link.claims = reader.claims
    const back = reader.link.comeBack(node)
    node.proxy.restore()
    const resumed = await back
    if (resumed === reader.mustFail) t.equal(resumed, !reader.mustFail, `${reader.user} on ${node.name}`)
    if (resumed) resumes++
    else Object.assign(reader, { owed: [], got: [], mustFail: false }).link.heard = []
    reader.state = 'here'
  }

  async function checkAll () {
    await heal()
    for (const reader of readers.filter(({ state }) => state === 'here')) {
      reader.got.push(...await reader.link.news())
      check(reader, true)
    }
  }

  function leave (reader) {
    if (reader.state !== 'away') reader.link.vanish()
    reader.state = 'away'
  }

  const steps = {
    async send () {
      const { app, name } = pick(nodes)
      for (let burst = random(6); burst >= 0; burst--) {
        const { user, role, room } = pick(readers)
        const audience = {
          to: pick([{}, { user }, { role }, { room }, { role, room }]),
          except: pick([undefined, undefined, { user: pick(USERS) }])
        }
        const selection = Object.keys(audience.to).length === 0 ? app.wsAuth.all() : app.wsAuth.to(audience.to)
        const text = `${name} ${sent++}`
        ;(audience.except ? selection.except(audience.except) : selection).send(text)
        for (const reader of readers) if (!reader.mustFail && reader.isIn(audience)) reader.owed.push(text)
      }
      for (let turns = random(4); turns > 0; turns--) await new Promise(setImmediate)
    },
    goDeaf (reader) {
      if (reader.state !== 'here') return
      reader.link.goDeaf()
      reader.state = 'deaf'
    },
    leave,
    comeBack: (reader) => reader.state === 'away' && comeBack(reader),
    cutOff: () => pick(nodes).proxy.cut(),
    checkAll,
    changeRole (reader) {
      if (reader.state !== 'away' || reader.mustFail) return
      Object.assign(reader, { role: ROLES.find((role) => role !== reader.role), mustFail: true })
    },
    async replaceNode () {
      await heal()
      const [old] = nodes.splice(random(nodes.length), 1)
      for (const reader of readers) if (reader.link.node === old) leave(reader)
      for (const connection of old.app.wsAuth.all().local()) connection.socket.terminate()
      await old.app.close()
      nodes.push(await startNode())
    }
  }
  const deck = Object
    .entries({ send: 45, goDeaf: 6, leave: 14, comeBack: 25, cutOff: 4, checkAll: 3, changeRole: 2, replaceNode: 1 })
    .flatMap(([name, weight]) => Array(weight).fill(steps[name]))

  for (let step = 0; step < STEPS && t.passing(); step++) await pick(deck)(pick(readers))
  for (const reader of readers) {
    leave(reader)
    await comeBack(reader)
  }
  await checkAll()
  t.ok(resumes >= 10, `${resumes} resumes over ${sent} messages were exact`)
}

testOnStores(t, 'every resume is exact, and none is refused without cause, whatever links and nodes do', async (t, store) => {
  for (const seed of SEEDS) await t.test(`seed ${seed}`, (t) => play(t, store, seed))
})
