// Prometheus metrics: totals from stats(), and a histogram from a diagnostics channel.
import { randomBytes } from 'node:crypto'
import { subscribe } from 'node:diagnostics_channel'
import Fastify from 'fastify'
import wsAuth from 'fastify-ws-auth'
import { Counter, Gauge, Histogram, register } from 'prom-client'
import { listen } from './listen.js'

const app = Fastify()
await app.register(wsAuth, {
  jwt: { secret: randomBytes(32), sign: { expiresIn: '1h' } },
  policies: { scraper: { scopes: ['metrics'] } }
})

app.get('/ws', { websocket: true }, (socket) => socket.send('hello'))

const open = new Gauge({ name: 'ws_connections', help: 'Open connections' })
const accepted = new Counter({ name: 'ws_accepted_total', help: 'Connections accepted' })
const refused = new Counter({ name: 'ws_refused_total', help: 'Refusals, by error code', labelNames: ['code'] })
const closed = new Counter({ name: 'ws_closed_total', help: 'Closes, by close code', labelNames: ['code'] })
const messages = new Counter({ name: 'ws_messages_total', help: 'Messages', labelNames: ['direction'] })
const lifetime = new Histogram({
  name: 'ws_lifetime_seconds', help: 'How long connections lasted', buckets: [1, 10, 60, 600, 3600]
})

subscribe('fastify-ws-auth.close', ({ duration }) => lifetime.observe(duration / 1000))

app.get('/metrics', { policy: 'scraper' }, async (request, reply) => {
  const stats = app.wsAuth.stats()
  // The plugin keeps the totals, and a Counter has no set().
  for (const counter of [accepted, refused, closed, messages]) counter.reset()
  open.set(stats.connections)
  accepted.inc(stats.accepted)
  for (const [code, total] of Object.entries(stats.refused)) refused.inc({ code }, total)
  for (const [code, total] of Object.entries(stats.closed)) closed.inc({ code }, total)
  messages.inc({ direction: 'sent' }, stats.messagesSent)
  messages.inc({ direction: 'received' }, stats.messagesReceived)
  return reply.type(register.contentType).send(await register.metrics())
})

const { http, ws } = await listen(app)
console.log(`In two other terminals:

ALICE=${app.jwt.sign({ sub: 'alice' })}
SCRAPER=${app.jwt.sign({ sub: 'prometheus', scope: 'metrics' })}

npx wscat -c ${ws}/ws -H "Authorization: Bearer $ALICE"
curl ${http}/metrics -H "Authorization: Bearer $SCRAPER"`)
