// A failure here means that Fastify has changed something that lib/compat/fastify.ts leans on.
import Fastify from 'fastify'
import t from 'tap'
import {
  beforeFirstLogLine, beforeRoutingUpgrade, buildValidatorCompiler, lifecycleOf, lineageOf
} from '../../dist/lib/compat/fastify.js'
import { createApp, startApp } from '../helpers/app.js'

t.test('Fastify lets a callback run before its first log line, on a 404 too', async (t) => {
  const app = createApp(t)
  beforeFirstLogLine(app, (request) => { request.raw.url = '/changed' })
  await app.inject('/original')
  t.matchStrict(app.logs[0], '/changed')
})

t.test('Fastify says that it is closing before the first preClose hook', async (t) => {
  const app = Fastify()
  const seen = []
  app.addHook('preClose', async () => { seen.push(lifecycleOf(app).closing) })
  await app.ready()
  seen.push(lifecycleOf(app).closing)
  await app.close()
  t.strictSame(seen, [false, true])
})

t.test('a scope inherits from its parents, and @fastify/websocket routes upgrades through the root', async (t) => {
  const urls = []
  const { app, upgrade } = await startApp(t, {}, (app) => app.register(async (child) => {
    t.ok(lineageOf(child).length === 2 && lineageOf(child)[1] === app)
    beforeRoutingUpgrade(child, (raw) => urls.push(raw.url))
  }))
  await app.inject('/plain')
  await upgrade('/ws')
  t.strictSame(urls, ['/ws'])
})

t.test('Fastify\'s validator can be built with other options', async (t) => {
  const app = Fastify().addSchema({ $id: 'count', type: 'integer' })
  const validate = buildValidatorCompiler(app, { coerceTypes: false })({ schema: { $ref: 'count#' } })
  t.strictSame([validate(1), validate('1')], [true, false])
})
