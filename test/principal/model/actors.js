// Two kinds of app on the client's side. Each knows who it is, and what it has been told.
import { randomUUID } from 'node:crypto'
import signalr from '@microsoft/signalr'
import WebSocket from 'ws'
import { CHANNELS, tenantOf } from './world.js'

const USER_CHANGED = 'FST_WS_AUTH_USER_CHANGED'

const next = (emitter, event) => new Promise((resolve) => emitter.on(event, resolve))

class Actor {
  id = randomUUID()
  isOnline = false
  /** Its token has expired or been revoked, and it has not come back since. */
  isShutOut = false
  /** Who the app takes itself to be. During a change, it is either of two. */
  principals = []
  /** Only now may it be told of a change. */
  mayHaveChanged = false
  unsettled = new Set()

  constructor (world) {
    this.world = world
  }

  get principal () {
    return this.principals[0]
  }

  /** The server's side. */
  get connection () {
    return this.node.app.wsAuth.all().local().find(({ identity }) => identity.claims.actor === this.id)
  }

  tokenFor (principal, lifetime = 86_400) {
    const [sub, org] = principal.split('@')
    return this.node.app.jwt.sign({
      sub,
      org,
      actor: this.id,
      jti: randomUUID(),
      exp: Math.floor(Date.now() / 1000) + lifetime
    })
  }

  /** Resolves once each side has read what the other had sent, and the answers to that. */
  async sync () {
    for (let round = 0; round < 2 && this.connection; round++) {
      await new Promise(setImmediate)
      const { socket } = this.connection
      await new Promise((resolve) => socket.once('pong', resolve).ping())
    }
  }

  newWork (kind) {
    const work = { id: randomUUID(), kind, owner: this.principal, actor: this, runs: 0 }
    this.world.work.set(work.id, work)
    return work
  }

  track (work, promise) {
    const settled = promise.then((result) => {
      if (result !== undefined) this.receive(`result of a ${work.kind}`, result)
      this.world.expect(work.runs === 1, `${work.kind} was lost`, 'it resolved, and had not run')
      this.world.count(`${work.kind} finished`)
    }, () => this.world.count(`${work.kind} rejected`)).then(() => this.unsettled.delete(entry))
    const entry = { work, settled }
    this.unsettled.add(entry)
  }

  /** `data` has an `owner` or a `tenant`. */
  receive (what, { owner, tenant }) {
    const isOwn = this.principals.some((principal) =>
      owner === undefined ? tenantOf(principal) === tenant : principal === owner
    )
    this.world.expect(isOwn, `${what} reached another`, `${this.principal} got that of ${owner ?? tenant}`)
  }
}

/** The included client, with raw messages, channels and resuming. */
export class ClientActor extends Actor {
  tasks = ['send', 'send', 'join', 'subscribe', 'subscribe', 'call', 'call', 'call', 'read']
  #client
  #channels = []
  /** Sends that the app counts on, since it has not been told that they may be lost. */
  #sends = new Set()
  /** The same for the broadcasts that have yet to arrive, by their ids. */
  #owed = new Set()
  /** While it is away, `token()` waits for this. */
  #return
  #letReturn
  #hasRefreshed = false

  /** `meanwhile` runs when the server has admitted the client, and has not yet said whether it resumes. */
  async arrive (node, principal, meanwhile) {
    Object.assign(this, { node, principals: [principal], isShutOut: false })
    const { world } = this
    const client = this.#client ??= this.#start()
    const opened = next(client, 'open')
    const held = meanwhile && new Promise((resolve) => { world.holdHandler = () => new Promise(resolve) })
    this.#letReturn?.()
    if (held) {
      const release = await held
      world.holdHandler = undefined
      await this.sync()
      await meanwhile()
      release()
    }
    await opened
    this.isOnline = true
    this.#hasRefreshed = false
  }

  async depart (cause) {
    const closed = next(this.#client, 'close')
    this.#return = new Promise((resolve) => { this.#letReturn = resolve })
    await cause()
    await closed
    this.isOnline = false
  }

  /** The client pauses between its refreshes, so only a link's first comes from it. */
  async refresh (principal) {
    if (this.#hasRefreshed) return this.connection.refresh(this.tokenFor(principal))
    this.#hasRefreshed = true
    await this.#client.refresh()
  }

  send (pick, kind = 'send') {
    const work = this.newWork(kind)
    this.#sends.add(work)
    this.#client.send(work.id)
  }

  join (pick) {
    this.send(pick, 'join')
  }

  subscribe (pick) {
    const channel = Object.assign(this.#client.channel(CHANNELS[pick % CHANNELS.length]), { owed: new Set() })
    channel.on('subscribed', ({ state, resumed }) => {
      channel.isSubscribed = true
      this.world.count(resumed ? 'channel resumed' : 'state')
      if (resumed) return
      channel.owed.clear()
      this.receive('state', state)
    })
    channel.on('unsubscribed', () => {
      channel.isSubscribed = false
      channel.owed.clear()
    })
    channel.on('message', (data) => {
      channel.owed.delete(data.id)
      this.receive('channel message', data)
    })
    channel.on('presence', ({ members, left }) => {
      this.world.count('member list')
      for (const { info } of [...members, ...left]) this.receive('member', info)
    })
    this.#channels.push(channel)
  }

  call (pick) {
    if (!this.#channels.some(({ isSubscribed }) => isSubscribed)) this.subscribe(pick)
    const work = this.newWork(this.isOnline ? 'call' : 'queued call')
    this.track(
      work,
      this.#channels.at(-1 - pick % Math.min(2, this.#channels.length)).call(pick % 3 ? 'plain' : 'guarded', work.id)
    )
  }

  /** Takes what is unread. */
  async read () {
    if (!this.isOnline) return
    const end = randomUUID()
    this.connection.send({ owner: this.principal, end })
    for (let data; data?.end !== end;) this.receive('unread message', data = JSON.parse(await this.#client.next()))
  }

  /** A message is about to go to the tenant, and to each of its channels. */
  expect ({ tenant, id }) {
    if (tenant !== tenantOf(this.principal)) return
    this.#owed.add(id)
    for (const channel of this.#channels) if (channel.isSubscribed) channel.owed.add(id)
  }

  async checkLosses () {
    await this.read()
    const { world } = this
    for (const { kind, runs, id } of this.#sends) world.expect(runs === 1, `${kind} was lost`, id)
    world.expect(this.#owed.size === 0, 'message was lost', [...this.#owed])
    for (const channel of this.#channels) {
      world.expect(channel.owed.size === 0, 'channel message was lost', [...channel.owed])
      for (const { info } of channel.members) this.receive('member', info)
    }
  }

  stop () {
    this.#client?.abort()
  }

  #start () {
    const client = this.world.connect('ws://127.0.0.1/ws', {
      token: async () => {
        await this.#return
        return this.tokenFor(this.principal)
      },
      WebSocket: (url, protocols) => new WebSocket(`${this.node.origin}/ws`, protocols),
      backoff: { min: 1, max: 1 }
    })
    // A first read makes a client with listeners keep its messages.
    client.next(() => false).catch(() => {})
    client.on('message', (text) => {
      const data = JSON.parse(text)
      this.#owed.delete(data.id)
      this.receive('message', data)
    })
    client.on('open', ({ resumed }) => resumed ? this.world.count('connection resumed') : this.#owed.clear())
    client.on('sent', (id) => { this.world.work.get(id).isSent = true })
    client.on('close', () => this.#sends.forEach((work) => work.isSent && this.#sends.delete(work)))
    client.on('error', ({ code }) => {
      if (code !== USER_CHANGED) return
      this.world.expect(this.mayHaveChanged, 'false alarm', this.principal)
      this.world.count('change told')
      this.#sends.clear()
      this.#owed.clear()
    })
    return client
  }
}

/** The official SignalR client, which queues nothing. */
export class HubActor extends Actor {
  tasks = ['call', 'call', 'download', 'upload', 'question']
  #client
  #uploads = []

  async arrive (node, principal) {
    Object.assign(this, { node, principals: [principal], isShutOut: false })
    const options = {
      accessTokenFactory: () => this.tokenFor(principal),
      skipNegotiation: true,
      transport: signalr.HttpTransportType.WebSockets
    }
    const client = this.#client = new signalr.HubConnectionBuilder()
      .withUrl(`${node.origin}/hub`, options)
      .configureLogging(signalr.LogLevel.None)
      .build()
    client.on('Event', (data) => this.receive('hub event', data))
    client.on('Question', async (data) => {
      this.receive('question', data)
      await this.world.pause('question', data.owner)
      return { owner: this.principal }
    })
    await client.start()
    this.isOnline = true
  }

  async depart (cause) {
    const closed = new Promise((resolve) => this.#client.onclose(resolve))
    this.#uploads = []
    await cause()
    await closed
    this.isOnline = false
  }

  refresh (principal) {
    return this.connection.refresh(this.tokenFor(principal))
  }

  call (pick) {
    const work = this.newWork('hub call')
    this.track(work, this.#client.invoke(pick % 3 ? 'plain' : 'guarded', work.id))
  }

  question () {
    const work = this.newWork('question')
    this.track(work, this.#client.invoke('question', work.id))
  }

  download () {
    const work = this.newWork('download')
    let items = 0
    this.track(work, new Promise((resolve, reject) => this.#client.stream('download', work.id).subscribe({
      next: (item) => {
        items++
        this.receive('stream item', item)
      },
      complete: () => resolve(this.world.expect(items === 3, 'stream item was lost', work.id)),
      error: reject
    })))
  }

  /** Writes to the open uploads as who it is now, and starts another. */
  upload (pick) {
    for (const subject of this.#uploads) subject.next({ owner: this.principal })
    if (pick % 2) this.#uploads.shift()?.complete()
    const [work, subject] = [this.newWork('upload'), new signalr.Subject()]
    this.#uploads.push(subject)
    this.track(work, this.#client.invoke('upload', work.id, subject))
  }

  expect () {}

  endUploads () {
    for (const subject of this.#uploads.splice(0)) subject.complete()
  }

  stop () {
    return this.#client?.stop()
  }
}
