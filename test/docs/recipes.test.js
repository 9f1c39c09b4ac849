// Runs the recipes of docs/calls.md and docs/sending.md, each through the event that it is for.
import { execFile } from 'node:child_process'
import { EventEmitter, on, once } from 'node:events'
import { promisify } from 'node:util'
import { context, propagation, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api'
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node'
import { addChannel } from 'fastify-ws-auth/channels'
import { connect } from 'fastify-ws-auth/client'
import t from 'tap'
import { gate, sign, startApp } from '../helpers/app.js'
import { findProgram } from '../helpers/programs.js'
import { startProxy } from '../helpers/store-proxy.js'
import { sampleRunner, samplesUnder } from './run-sample.js'

const runSample = sampleRunner('calls.md')
const next = (channel, event) => new Promise((resolve) => channel.on(event, resolve))

function connectTo (t, { port }, claims) {
  const token = () => sign({ sub: 'alice', roles: ['member'], ...claims })
  const client = connect(`ws://127.0.0.1:${port}/ws`, { token, backoff: { min: 5, max: 20 } })
  t.teardown(() => client.abort())
  return client
}

/** A model whose answer the test writes, piece by piece. */
function createModel () {
  const events = new EventEmitter()
  const model = {
    signals: [],
    asked: once(events, 'asked'),
    write: (piece) => events.emit('piece', piece),
    end: () => events.emit('end'),
    fail: () => events.emit('error', new Error('The model is down')),
    async * answer (question, signal) {
      model.signals.push(signal)
      const pieces = on(events, 'piece', { signal, close: ['end'] })
      model.activeSpan = trace.getActiveSpan()
      events.emit('asked')
      for await (const [piece] of pieces) yield piece
    }
  }
  return model
}

const ANSWER = 'An answer that outlives a dropped link'

async function startChat (t, options) {
  const model = createModel()
  const saved = {}
  const db = {
    isMember: async (chat, user) => user === 'alice',
    append: async (chat, id, piece) => { saved[id] = (saved[id] ?? '') + piece },
    async answersOf () {
      await db.hold?.wait()
      return { ...saved }
    }
  }
  const server = await startApp(t, options, (app) => runSample(ANSWER, 0, { app, db, model }))

  /** `shown` has each text that the page has rendered. */
  async function openPage () {
    const link = await startProxy(t, { host: '127.0.0.1', port: server.port })
    const client = connectTo(t, link)
    const renders = new EventEmitter()
    const shown = []
    const render = (answers) => renders.emit('render', shown.push(Object.values(answers).join('|')))
    async function shows (text) {
      while (!shown.includes(text)) await once(renders, 'render')
    }
    const page = await runSample(ANSWER, 1, { client, render })
    await shows('')
    return { ...page, link, client, shown, shows }
  }
  return { db, model, openPage }
}

async function cutInTheMiddle (t, { resume }) {
  const { model, openPage } = await startChat(t, { resume })
  const [asker, reader] = [await openPage(), await openPage()]
  const answered = asker.ask('Why?')
  await model.asked
  model.write('one ')
  await asker.shows('one ')

  asker.link.dropReplies()
  model.write('two ')
  await reader.shows('one two ')
  asker.link.cut()
  await next(asker.client, 'close')
  model.write('three ')
  await reader.shows('one two three ')
  t.equal(asker.shown.at(-1), 'one ')

  asker.link.restore()
  t.equal((await next(asker.chat, 'subscribed')).resumed, resume)
  model.write('four')
  model.end()
  await answered
  t.equal(asker.shown.at(-1), 'one two three four')
  t.strictSame(asker.shown.filter((text) => !'one two three four'.startsWith(text)), [])
  t.equal(model.signals.length, 1, 'the model was asked once')
}

t.test('an answer goes on through a cut, with nothing lost or doubled', (t) => cutInTheMiddle(t, { resume: false }))

t.test('an answer goes on through a cut with resume too', (t) => cutInTheMiddle(t, { resume: true }))

t.test('a piece that is both in the state and in a message shows once', async (t) => {
  const { db, model, openPage } = await startChat(t)
  const [asker, reader] = [await openPage(), await openPage()]
  const answered = asker.ask('Why?')
  await model.asked

  db.hold = gate()
  asker.client.reconnect()
  await db.hold.reached
  model.write('one ')
  await reader.shows('one ')
  const both = Promise.all([next(asker.chat, 'subscribed'), next(asker.chat, 'message')])
  db.hold.release()
  const [{ state }, { id, piece }] = await both
  t.strictSame([state[id], piece], ['one ', 'one '])

  model.write('two')
  model.end()
  await answered
  t.equal(asker.shown.at(-1), 'one two')
})

t.test('after a reconnect, the signal still stops the model', async (t) => {
  const { model, openPage } = await startChat(t)
  const { ask, chat, client } = await openPage()
  const stop = new AbortController()
  const answered = ask('Why?', stop.signal)
  await model.asked
  client.reconnect()
  await next(chat, 'subscribed')

  const stopped = once(model.signals[0], 'abort')
  stop.abort()
  await t.rejects(answered, { name: 'AbortError' })
  await stopped
})

t.test('the asker hears that the model has failed', async (t) => {
  const { model, openPage } = await startChat(t)
  const answered = (await openPage()).ask('Why?')
  await model.asked
  model.fail()
  await t.rejects(answered, { code: 'FST_WS_AUTH_CALLBACK_FAILED' })
})

t.test('a trace continues from the page into a method', async (t) => {
  const TRACE = 'A trace from the page into a method'
  const exporter = new InMemorySpanExporter()
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register()
  t.teardown(() => [trace, context, propagation].forEach((api) => api.disable()))
  t.beforeEach(() => exporter.reset())

  const tracer = trace.getTracer('test')
  const spans = (name, kind = SpanKind.INTERNAL) =>
    exporter.getFinishedSpans().filter((span) => span.name === name && span.kind === kind)
  const idsOf = ({ traceId, spanId }) => ({ traceId, spanId })
  function expectChild (t, child, parent) {
    t.equal(child.spanContext().traceId, parent.spanContext().traceId)
    t.strictSame(idsOf(child.parentSpanContext), idsOf(parent.spanContext()))
  }
  const { tracedCall } = await runSample(TRACE, 0)

  async function open (t, addRecipe) {
    const server = await startApp(t, {}, (app) => {
      // As instrumentation of HTTP does.
      app.addHook('onRequest', (request, reply, done) => tracer.startActiveSpan('handshake', () => done()))
      return addRecipe(app)
    })
    const client = connectTo(t, server)
    return { client, doc: client.channel('doc/42') }
  }

  await t.test('each call has its own, also one that waited behind another', async (t) => {
    const held = gate()
    async function save (id, text) {
      if (text === 'first') await held.wait()
      tracer.startSpan(`save ${text}`).end()
    }
    const { client, doc } = await open(t, (app) => runSample(TRACE, 1, { app, db: { save } }))
    const calls = [tracedCall(doc, 'edit', 'first'), tracedCall(doc, 'edit', 'second'), doc.call('edit', 'untraced')]
    await held.reached
    client.send('The echo shows that the server has read all three')
    await client.next()
    t.strictSame(exporter.getFinishedSpans(), [], 'the others wait')
    held.release()
    await Promise.all(calls)

    const [inPage, onServer] = [spans('edit', SpanKind.CLIENT), spans('edit', SpanKind.SERVER)]
    for (const [index, text] of ['first', 'second'].entries()) {
      expectChild(t, onServer[index], inPage[index])
      expectChild(t, spans(`save ${text}`)[0], onServer[index])
    }
    t.equal(onServer[2].parentSpanContext, undefined, 'a call with no meta starts a trace')
    t.equal(new Set(onServer.map((span) => span.spanContext().traceId)).size, 3)
  })

  await t.test('a throw marks the span, and reaches the page', async (t) => {
    const db = { save: () => Promise.reject(new Error('The disk is full')) }
    const { doc } = await open(t, (app) => runSample(TRACE, 1, { app, db }))
    await t.rejects(tracedCall(doc, 'edit', 'text'), { code: 'FST_WS_AUTH_CALLBACK_FAILED' })
    t.strictSame(spans('edit', SpanKind.SERVER)[0].status, { code: SpanStatusCode.ERROR, message: 'The disk is full' })
  })

  function streamFrom (doc, inPage) {
    const meta = {}
    propagation.inject(trace.setSpan(context.active(), inPage), meta)
    return doc.with({ meta }).stream('ask', 'Why?')
  }

  await t.test('the span of a method that streams ends before the first item', async (t) => {
    const model = createModel()
    const { doc } = await open(t, (app) => runSample(TRACE, 1, { app, model }))
    const inPage = tracer.startSpan('page')
    streamFrom(doc, inPage)
    await model.asked
    const [onServer] = spans('ask', SpanKind.SERVER)
    expectChild(t, onServer, inPage)
    t.not(model.activeSpan, onServer, 'the generator runs outside it')
  })

  for (const ending of ['its last item', 'a cancel', 'a dropped link']) {
    await t.test(`a generator's own span lasts until ${ending}`, async (t) => {
      const model = createModel()
      const { ask } = await runSample(TRACE, 2, { model })
      const finished = gate()
      const methods = {
        async * ask (call, question) {
          try {
            yield * ask(call, question)
          } finally {
            finished.wait()
          }
        }
      }
      const { client, doc } = await open(t, (app) => addChannel(app, 'doc/:id', { policy: 'member', methods }))
      const inPage = tracer.startSpan('page')
      const stream = streamFrom(doc, inPage)
      await model.asked
      model.write('one')
      t.equal((await stream.next()).value, 'one')
      t.strictSame(spans('answer'), [])

      if (ending === 'its last item') model.end()
      else if (ending === 'a cancel') stream.return()
      else client.abort()
      await finished.reached
      expectChild(t, spans('answer')[0], inPage)
    })
  }
})

const python = findProgram('python3', 'python3')

t.test('Python sends on a channel, in its token\'s tenant and only with the scope', { skip: python.skip }, async (t) => {
  const SEND = 'A send from another language'
  const options = { claims: { tenant: 'org' }, isolate: 'tenant' }
  const server = await startApp(t, options, (app) => sampleRunner('sending.md')(SEND, 0, { app }))
  const [script] = samplesUnder('sending.md', SEND, 'python')
  const send = (claims) => promisify(execFile)(python.path, ['-c', script], {
    env: { ...process.env, no_proxy: '*', APP_URL: server.origin, TOKEN: sign({ sub: 'warehouse', ...claims }) }
  })

  /** Gives a function for the messages that have come since its last call. */
  async function subscribe (org) {
    const order = connectTo(t, server, { org }).channel('order/42')
    const received = []
    order.on('message', (data) => received.push(data))
    await next(order, 'subscribed')
    return async () => {
      const marked = new Promise((resolve) => order.on('message', (data) => data === 'mark' && resolve()))
      server.app.wsAuth.within(org).channel('order/42').send('mark')
      await marked
      return received.splice(0).slice(0, -1)
    }
  }
  const readers = [await subscribe('acme'), await subscribe('globex')]
  const received = () => Promise.all(readers.map((read) => read()))

  t.equal((await send({ org: 'acme', scope: 'orders:write' })).stdout, '202\n')
  t.strictSame(await received(), [[{ status: 'shipped' }], []])

  await send({ org: 'globex', scope: 'orders:write' })
  t.strictSame(await received(), [[], [{ status: 'shipped' }]], 'another tenant\'s service does not reach acme')

  await t.rejects(send({ org: 'acme', scope: 'orders:read' }), /HTTP Error 403/)
  await t.rejects(send({ scope: 'orders:write' }), /HTTP Error 401/)
  t.strictSame(await received(), [[], []])
})
