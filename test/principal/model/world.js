// The app that the model runs against. All data and all work name their owner, as `user@tenant`, so a leak shows.
import Fastify from 'fastify'

export const CHANNELS = ['quick/1', 'slow/1', 'quick/2']

export const principalOf = ({ user, groups }) => `${user}@${groups.tenant[0]}`

export const tenantOf = (principal) => principal.split('@')[1]

export class World {
  nodes = []
  /** What has gone wrong, as `kind: detail`. */
  faults = []
  /** How often each thing of note has happened. */
  seen = {}
  /** The tenant that the app's database gives a token, by its `jti`. */
  moved = new Map()
  /** By id: `{ id, owner, kind, actor, runs }`. */
  work = new Map()
  /** The app's code that waits in `pause`. */
  paused = []
  isPausing = true

  /** `load(subpath)` imports the code under test. */
  static async start (load, nodeCount) {
    const world = new World()
    const [main, channels, hub, client] = await Promise.all(
      ['', '/channels', '/hub', '/client'].map((subpath) => load(subpath))
    )
    const broker = main.memoryBroker()
    world.connect = client.connect
    while (world.nodes.length < nodeCount) {
      world.nodes.push(await world.#startNode({ ...main, ...channels, ...hub }, broker))
    }
    return world
  }

  stop () {
    return Promise.all(this.nodes.map(({ app }) => app.close()))
  }

  count (what) {
    this.seen[what] = (this.seen[what] ?? 0) + 1
  }

  expect (holds, kind, detail) {
    if (!holds) this.faults.push(`${kind}: ${detail}`)
  }

  pause (kind, owner) {
    return this.isPausing ? new Promise((resolve) => this.paused.push({ kind, owner, resolve })) : undefined
  }

  #expectOwner (id, identity, how) {
    const { owner, kind } = this.work.get(id)
    this.expect(
      principalOf(identity) === owner,
      `${kind} ran as another`,
      `${how} of ${owner} is ${principalOf(identity)}`
    )
  }

  #begin (id, identity) {
    const work = this.work.get(id)
    this.#expectOwner(id, identity, 'the start')
    this.expect(++work.runs === 1, `${work.kind} ran twice`, id)
    this.expect(!work.actor.isShutOut, `${work.kind} ran with no valid token`, id)
    return work
  }

  /** Waits at its first verdict only, or it would hold up the change of identity that judges it again. */
  #judge (id, identity) {
    const work = this.work.get(id)
    this.#expectOwner(id, identity, 'the policy')
    if (work.isJudged) return true
    work.isJudged = true
    return Promise.resolve(this.pause(`policy of a ${work.kind}`, work.owner)).then(() => true)
  }

  /** A method that waits, and then uses every way that it has to its tenant and its caller. */
  async #slowly (call, id, send) {
    const { owner, kind } = this.#begin(id, call.identity)
    await this.pause(kind, owner)
    for (const source of [call, call.request, call.connection]) this.#expectOwner(id, source.identity, 'the end')
    send({ owner }, { tenant: tenantOf(owner) })
    return { owner }
  }

  async #startNode ({ default: wsAuth, addChannel, addHub }, broker) {
    const app = Fastify()
    await app.register(wsAuth, {
      jwt: { secret: 'a secret that only the model uses' },
      claims: { tenant: 'org' },
      isolate: 'tenant',
      transformClaims: async (claims) => ({ ...claims, org: this.moved.get(claims.jti) ?? claims.org }),
      resume: true,
      heartbeat: false,
      broker
    })
    const withPolicy = (handler) => ({ policy: ({ identity, resource: [id] }) => this.#judge(id, identity), handler })

    const edit = (call, id) => this.#slowly(call, id, (own, shared) => {
      call.connection.send(own)
      call.connection.socket.send(JSON.stringify(own))
      call.channel.send(shared)
      app.wsAuth.within(call).all().send(shared)
    })
    addChannel(app, ':speed/:id', {
      policy: 'authenticated',
      presence: (identity) => ({ tenant: identity.groups.tenant[0] }),
      onSubscribe: async (call) => {
        const owner = principalOf(call.identity)
        if (call.params.speed === 'slow') await this.pause('onSubscribe', owner)
        this.expect(principalOf(call.identity) === owner, 'onSubscribe ran as another', owner)
        return { owner }
      },
      methods: { plain: edit, guarded: withPolicy(edit) }
    })

    app.get('/ws', { websocket: true }, async (socket, request) => {
      socket.on('message', (data) => {
        const id = String(data)
        const work = this.#begin(id, request.identity)
        if (work.kind !== 'join') return
        // A room that has been joined is judged again for each new identity, so only the first verdict waits.
        let isOwners
        const policy = async () => {
          if (isOwners !== undefined) return true
          await this.pause('join', work.owner)
          isOwners = principalOf(request.identity) === work.owner
          return true
        }
        const joined = request.wsConnection.join(id, { policy })
        work.actor.track(work, joined.then(() => this.expect(isOwners, 'join ran as another', work.owner)))
      })
      await this.holdHandler?.()
    })

    const note = (call, id) => this.#slowly(call, id, (own, shared) => {
      call.caller.send('Event', own)
      hub.within(call).all().send('Event', shared)
    })
    const world = this
    const hub = addHub(app, '/hub', {
      methods: {
        plain: note,
        guarded: withPolicy(note),
        async * download (call, id) {
          const { owner, kind } = world.#begin(id, call.identity)
          for (let sent = 0; sent < 3; sent++) {
            yield { owner }
            await world.pause(kind, owner)
          }
        },
        async upload (call, id, items) {
          const { owner } = world.#begin(id, call.identity)
          for await (const item of items) {
            world.expect(item.owner === owner, 'upload ran as another', `${item.owner} wrote for ${owner}`)
          }
          return { owner }
        },
        async question (call, id) {
          const { owner } = world.#begin(id, call.identity)
          const answer = await call.caller.invoke('Question', { owner })
          world.expect(answer.owner === owner, 'question ran as another', `${answer.owner} answered ${owner}`)
          return { owner }
        }
      }
    })
    return { app, hub, origin: await app.listen({ host: '127.0.0.1', port: 0 }) }
  }
}
