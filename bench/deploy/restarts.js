import { setTimeout as sleep } from 'node:timers/promises'
import { atMost, none, secondsUntil } from './checks.js'

const TICK = 50
const SLOW_CALL = 1500
/** Enough for every user to have a slow call behind it. */
const LEAD_TIME = 4000

/** Each tick has a GET and a POST. A user sends 4 messages and makes 1 call a second, and every fourth call is slow. */
function startTraffic ({ users, http }) {
  const sent = { posts: [], messages: [], calls: [] }
  const replies = new Map()
  const requests = []

  function act (user, turn) {
    const id = `${user.name}/${turn}`
    if (turn % 5 === 0) {
      sent.messages.push(id)
      user.client.send(id)
    }
    if (turn % 20 === 0) {
      sent.calls.push(id)
      user.channel.call('work', id, turn % 80 === 0 ? SLOW_CALL : 0)
        .catch((error) => error.code).then((reply) => replies.set(id, reply))
    }
  }

  const timer = setInterval(() => {
    const number = sent.posts.length
    sent.posts.push(number)
    requests.push(http.get('/stats'), http.post('/feed', { number, via: number % 2 ? 'channel' : 'route' }))
    users.forEach((user, index) => act(user, number + index))
  }, TICK)

  return async function stop () {
    clearInterval(timer)
    await Promise.all(requests)
    await secondsUntil(() => replies.size === sent.calls.length)
    return { ...sent, replies, requests: requests.length }
  }
}

/** Restarts each node in the manual's order, under traffic. */
export async function restarts ({ nodes, users, http, journal }) {
  const stopTraffic = startTraffic({ users, http })
  await sleep(LEAD_TIME)
  const endedBadly = []
  for (const node of nodes) {
    if (!await node.terminate()) endedBadly.push(node.name)
    await node.start()
  }
  await secondsUntil(() => users.every((user) => user.isSubscribed))
  const { posts, messages, calls, replies, requests } = await stopTraffic()

  const lines = (kind, ids) => ids.map((id) => `${kind} ${id}`)
  const fed = posts.filter((number) => journal.of(`post ${number}`) > 0)
  const ofEachUser = (find) => users.flatMap((user) => find(user.received).map((number) => `${user.name}: ${number}`))
  const lostItems = () => ofEachUser((received) => received.missing(fed))
  const lostMessages = () => journal.missing(lines('message', messages))
  await secondsUntil(() => lostItems().length + lostMessages().length === 0)

  const failedCalls = calls.filter((id) => replies.get(id) !== id)
    .map((id) => `${id} ${journal.of(`call ${id}`) > 0 ? 'began' : 'never began'}: ${replies.get(id)}`)
  const notMoved = users.filter((user) => !user.isSubscribed || user.absences.length === 0).map((user) => user.name)
  const absences = users.flatMap((user) => user.absences.splice(0))
  const failures = http.failures.splice(0)
  // As docs/production.md says, a POST that arrives just as a port closes gets 502, and does not run.
  const isKnownGap = failures.length <= Math.min(nodes.length, posts.length - fed.length) &&
    failures.every((failure) => failure === 'POST /feed: status 502')
  return [
    none('nodes that did not exit with 0', endedBadly, nodes.length),
    { ...none('failed HTTP requests', failures, requests), isKnownGap },
    none('POSTs that ran twice', journal.repeated(lines('post', posts)), posts.length),
    none('failed calls', failedCalls, calls.length),
    none('calls that ran twice', journal.repeated(lines('call', calls)), calls.length),
    none("clients' messages lost", lostMessages(), messages.length),
    none("clients' messages doubled", journal.repeated(lines('message', messages)), messages.length),
    none('feed messages lost', lostItems(), fed.length * users.length),
    none('feed messages doubled', ofEachUser((received) => received.repeated(fed)), fed.length * users.length),
    none('clients that did not move and come back', notMoved, users.length),
    atMost('longest absence of a client', Math.max(...absences) / 1000, 2, 's')
  ]
}
