import { AsyncLocalStorage } from 'node:async_hooks'
import { setImmediate as turn } from 'node:timers/promises'
import { type } from 'arktype'
import t from 'tap'
import * as v from 'valibot'
import { z } from 'zod'
import * as mini from 'zod/mini'
import { z as z3 } from 'zod/v3'
import { addHub, CallError, HubError } from 'fastify-ws-auth/hub'
import { gate, startApp } from '../helpers/app.js'
import { alice, buildClient, clients, invocation, protocols, record, startHub } from './helpers.js'

const handler = (call, ...args) => args

async function joinWith (t, methods, prepare, serverOptions) {
  const { origin } = await startApp(t, {}, (app) => {
    addHub(app, '/hub', { methods })
    prepare?.(app)
  }, serverOptions)
  const client = buildClient(t, `${origin}/hub`, alice)
  await client.start()
  return client
}

t.test('arguments must match in number and type, and are never coerced', async (t) => {
  const client = await joinWith(t, { move: { args: [{ type: 'string' }, { type: 'integer', minimum: 0 }], handler } })
  const invalid = (text) => ({ message: `FST_WS_AUTH_HUB_BAD_CALL: The call is invalid: ${text}` })

  t.strictSame(await client.invoke('move', 'a', 1), ['a', 1])
  for (const wrong of [42, null, ['a'], true]) {
    await t.rejects(client.invoke('move', wrong, 1), invalid('args/0 must be string'))
  }
  await t.rejects(client.invoke('move', 'a', '1'), invalid('args/1 must be integer'))
  await t.rejects(client.invoke('move', 'a', -1), invalid('args/1 must be >= 0'))
  await t.rejects(client.invoke('move', 'a'), invalid('move takes 2 argument(s), not 1'))
  await t.rejects(client.invoke('move', 'a', 1, 2), invalid('move takes 2 argument(s), not 3'))
  await t.rejects(client.invoke('move', 'a', 1, new clients[11].Subject()), invalid('move takes 0 stream(s), not 1'))
})

t.test('the app\'s shared schemas and Ajv options apply, and the policy sees what the handler will', async (t) => {
  const policy = ({ resource: [post] }) => post.public === false && !('extra' in post)
  const client = await joinWith(t, { post: { args: [{ $ref: 'post#' }], policy, handler } }, (app) => {
    app.addSchema({
      $id: 'post',
      type: 'object',
      additionalProperties: false,
      properties: { by: { type: 'string', format: 'handle' }, public: { type: 'boolean', default: false } }
    })
    app.get(
      '/page',
      { schema: { querystring: { type: 'object', properties: { n: { type: 'integer' } } } } },
      async ({ query }) => query
    )
  }, { ajv: { customOptions: { formats: { handle: /^@/ } } } })

  t.strictSame(await client.invoke('post', { by: '@alice', extra: 1 }), [{ by: '@alice', public: false }])
  await t.rejects(client.invoke('post', { by: 'alice' }), { message: /args\/0\/by must match format "handle"/ })
  t.strictSame(await (await fetch(new URL('/page?n=1', client.baseUrl))).json(), { n: 1 }, 'routes still coerce')
})

t.test('an app\'s own validator compiler is used, and one that throws or awaits admits nothing', async (t) => {
  const schemas = {
    trim: (value) => typeof value === 'string' ? { value: value.trim() } : { error: new Error('is no text') },
    throws: () => { throw new Error('secret') },
    awaits: async () => true
  }
  const methods = Object.fromEntries(
    Object.entries(schemas).map(([name, schema]) => [name, { args: [schema], handler }])
  )
  const client = await joinWith(t, methods, (app) => app.setValidatorCompiler(({ schema }) => schema))

  t.strictSame(await client.invoke('trim', ' a '), ['a'])
  await t.rejects(client.invoke('trim', 1), { message: /args\/0 is no text$/ })
  await t.rejects(client.invoke('throws', 1), { message: /could not complete throws$/ })
  await t.rejects(client.invoke('awaits', 1), { message: /could not complete awaits$/ })
})

for (const [protocol, signalr] of Object.entries(protocols)) {
  t.test(`zod, Valibot and ArkType validate and transform, and the log never quotes the value, over ${protocol}`, async (t) => {
    const schemas = {
      zod: z.object({ age: z.number().transform(String) }),
      valibot: v.object({ age: v.pipe(v.number(), v.transform(String)) }),
      arktype: type({ age: type('number').pipe((age) => String(age)) })
    }
    const policy = ({ resource: [{ age }] }) => age === '7'
    const { app, join } = await startHub(t, {
      methods: Object.fromEntries(
        Object.entries(schemas).map(([name, schema]) => [name, { args: [schema], policy, handler }])
      )
    })
    const client = await join(alice, { signalr })
    for (const name of Object.keys(schemas)) {
      t.strictSame(await client.invoke(name, { age: 7 }), [{ age: '7' }])
      await t.rejects(client.invoke(name, { age: 'hunter2' }), {
        message: /^FST_WS_AUTH_HUB_BAD_CALL: The call is invalid: args\/0\/age \w/
      })
    }
    t.notMatch(app.logs.join(''), 'hunter2')
  })
}

t.test('an asynchronous check runs once, and its rejection fails that call alone', async (t) => {
  let runs = 0
  const lookUp = (id) => {
    runs++
    return turn().then(() => id === 'down' ? Promise.reject(new Error('secret')) : id === 'known')
  }
  const load = (id) => lookUp(id).then(() => id)
  const inBoth = (z) => ({
    refine: z.string().refine(lookUp),
    superRefine: z.string().superRefine(load),
    transform: z.string().transform(load),
    preprocess: z.preprocess(load, z.string()),
    nested: z.preprocess((id) => ({ ids: [id] }), z.object({ ids: z.array(z.string().refine(lookUp)) }))
      .transform(({ ids }) => ids[0]),
    union: z.union([z.number(), z.object({}), z.string().refine(lookUp).optional()]),
    lazy: z.lazy(() => z.string().refine(lookUp))
  })
  const schemas = {
    ...inBoth(z),
    ...Object.fromEntries(Object.entries(inBoth(z3)).map(([name, schema]) => [`${name} of zod 3`, schema])),
    codec: z.codec(z.string(), z.string(), { decode: load, encode: String }),
    mini: mini.string().check(mini.refine(lookUp)),
    valibot: v.pipeAsync(v.string(), v.checkAsync(lookUp))
  }
  const inObject = { zod: z.object({ id: schemas.refine }), 'zod 3': z3.object({ id: schemas['refine of zod 3'] }) }
  const methods = Object.entries({ ...schemas, ...inObject })
    .map(([name, schema]) => [name, { args: [schema], handler }])
  const { join, raw } = await startHub(t, {
    methods: {
      ...Object.fromEntries(methods),
      read: { streams: [schemas.refine], handler: (call, items) => items.next() }
    }
  })
  const client = await join(alice)
  for (const [name] of methods) {
    const argument = (id) => name in inObject ? { id } : id
    runs = 0
    t.strictSame(await client.invoke(name, argument('known')), [argument('known')], name)
    await t.rejects(client.invoke(name, argument('down')), { message: /^FST_WS_AUTH_CALLBACK_FAILED/ }, name)
    t.equal(runs, 2, name)
  }
  for (const name of Object.keys(inObject)) {
    await t.rejects(client.invoke(name, { id: 'other' }), { message: /HUB_BAD_CALL: .* args\/0\/id Invalid input$/ })
  }

  const peer = await raw()
  runs = 0
  peer.send(record({ type: 1, invocationId: '1', target: 'read', arguments: [], streamIds: ['s'] }))
  peer.send(record({ type: 2, invocationId: 's', item: 'down' }))
  t.matchStrict(await peer.read(), { error: /^FST_WS_AUTH_CALLBACK_FAILED/ })
  t.equal(runs, 1)
})

t.test('two of zod\'s refinements can reject for one value, also in a schema with no end', async (t) => {
  const down = () => Promise.reject(new Error('secret'))
  const tree = () => z.object({ id: z.string().refine(down).refine(down), child: z.lazy(tree).optional() })
  const client = await joinWith(t, { plant: { args: [tree()], handler } })
  await t.rejects(client.invoke('plant', { id: 'a', child: { id: 'b' } }), { message: /^FST_WS_AUTH_CALLBACK_FAILED/ })
})

t.test('a schema\'s checks can fail side by side, whether they throw or reject', async (t) => {
  const down = async () => {
    await turn()
    throw new Error('secret')
  }
  const early = () => Promise.reject(new Error('secret'))
  const pairs = (z) => [z.string().refine(early), z.string().refine(JSON.parse), z.string().transform(JSON.parse)]
    .flatMap((second) => {
      const first = z.string().refine(down)
      return [z.object({ 0: first, 1: second }), z.preprocess(Object.values, z.tuple([first, second]))]
    }).concat(z.object({ 0: z.string().refine(down).refine(JSON.parse) }))
  const schemas = [
    ...pairs(z),
    ...pairs(z3),
    v.objectAsync({ 0: v.pipeAsync(v.string(), v.checkAsync(down)), 1: v.pipe(v.string(), v.check(JSON.parse)) })
  ]
  const client = await joinWith(
    t,
    Object.fromEntries(schemas.map((schema, nth) => [`check${nth}`, { args: [schema], handler }]))
  )
  for (const nth of schemas.keys()) {
    await t.rejects(client.invoke(`check${nth}`, { 0: 'a', 1: 'b' }), { message: /^FST_WS_AUTH_CALLBACK_FAILED/ })
  }
  t.throws(() => schemas[2].shape[1].parse('b'), SyntaxError, 'the app\'s own use of a schema is as it was')
})

t.test('a zod schema with none of the app\'s checks makes no call wait', async (t) => {
  let defaults = 0
  const plain = (z) => ({
    args: [z.object({ text: z.string().trim().max(9), id: z.number().default(() => ++defaults) })], handler
  })
  const peer =
    await (await startHub(t, { limits: { maxPendingCalls: 1 }, methods: { four: plain(z), three: plain(z3) } })).raw()
  peer.send(['four', 'three', 'four'].map((name, id) => invocation(String(id), name, { text: 'a' })).join(''))
  for (const id of [1, 2, 3]) t.strictSame((await peer.read()).result, [{ text: 'a', id }])
})

t.test('a zod schema whose checks are synchronous works as it does elsewhere, and makes no call wait', async (t) => {
  const tree = () => z.object({ kids: z.array(z.lazy(tree)).optional() })
  const json = z.string().transform((text) => JSON.parse(text))
  const isJson = (text) => {
    try {
      return json.parse(text)
    } catch (error) {
      if (!(error instanceof SyntaxError)) throw error
    }
  }
  const schemas = {
    tree: tree(),
    json,
    nested: z.string().refine(isJson, 'is no JSON'),
    mini: mini.number().check(mini.refine(Boolean, 'is zero'))
  }
  const methods = Object.fromEntries(
    Object.entries(schemas).map(([name, schema]) => [name, { args: [schema], handler }])
  )
  const peer = await (await startHub(t, { limits: { maxPendingCalls: 1 }, methods })).raw()
  const calls = [['tree', { kids: [{}] }], ['json', '7'], ['nested', '{'], ['mini', 0], ['nested', '7']]
  peer.send(calls.map(([name, value], id) => invocation(String(id), name, value)).join(''))
  for (const expected of [[{ kids: [{}] }], [7], 'args/0 is no JSON', 'args/0 is zero', ['7']]) {
    const { result, error } = await peer.read()
    t.strictSame(result ?? error.split('invalid: ')[1], expected)
  }
})

t.test('a promise that a schema gives as its value is awaited', async (t) => {
  const client = await joinWith(t, { load: { args: [type('string').pipe(async (text) => JSON.parse(text))], handler } })
  t.strictSame(await client.invoke('load', '7'), [7])
  await t.rejects(client.invoke('load', '{'), { message: /^FST_WS_AUTH_CALLBACK_FAILED/ })
})

t.test('a schema that waits keeps the order of calls and of stream items', async (t) => {
  const slowly = v.pipeAsync(v.number(), v.checkAsync(async (turns) => {
    for (let left = turns; left > 0; left--) await turn()
    return turns >= 0
  }))
  const ran = []
  const note = (call, value) => ran.push(value)
  const read = async (call, items) => { for await (const item of items) ran.push(item) }
  const peer = await (await startHub(t, {
    methods: { note, checked: { args: [slowly], handler: note }, read: { streams: [slowly], handler: read } }
  })).raw()
  peer.send(invocation('1', 'checked', 5) + invocation('2', 'checked', -1) + invocation('3', 'note', 'plain') +
    invocation('4', 'checked', 0))
  t.matchStrict(await peer.take(4), [
    '"1","result"', '"2","error":"FST_WS_AUTH_HUB_BAD_CALL', '"3","result"', '"4","result"'
  ])
  t.strictSame(ran.splice(0), [5, 'plain', 0])

  peer.send(record({ type: 1, invocationId: '5', target: 'read', arguments: [], streamIds: ['s'] }) +
    [4, 1, -1, 2].map((item) => record({ type: 2, invocationId: 's', item })).join(''))
  t.matchStrict(await peer.read(), { error: 'an item of streams/0' })
  t.strictSame(ran, [4, 1])
})

t.test('a schema that hangs, rejects or outlasts the identity admits nothing', async (t) => {
  const held = gate()
  const guardedBy = (check) => ({ args: [v.pipeAsync(v.any(), v.checkAsync(check))], handler: () => t.fail('ran') })
  const { app, raw } = await startHub(t, {
    limits: { handshakeTimeout: 500 },
    methods: {
      hangs: guardedBy(gate().wait),
      rejects: guardedBy(async () => { throw new Error('secret') }),
      late: guardedBy(() => held.wait().then(() => true))
    }
  })
  const peer = await raw()
  peer.send(invocation('1', 'hangs', 1) + invocation('2', 'rejects', 1) + invocation(undefined, 'late', 1))
  t.matchStrict(await peer.take(2), ['FST_WS_AUTH_TIMEOUT', 'could not complete rejects"'])
  await held.reached
  await app.wsAuth.revoke({ user: 'alice' })
  held.release()
  t.equal((await peer.closed).code, 4401)
})

for (const [protocol, signalr] of Object.entries(protocols)) {
  t.test(`around wraps each allowed call, and sees its name, arguments, result and error, over ${protocol}`, async (t) => {
    const storage = new AsyncLocalStorage()
    const seen = []
    const { join } = await startHub(t, {
      async around (call, next) {
        if (call.args[0] === 'skip') return 'cached'
        const outcome = storage.run(call.method, next)
        seen.push([call.method, call.args, await outcome.catch((error) => error.name)])
        return outcome
      },
      methods: {
        Store: { args: [z.string().trim()], handler: () => storage.getStore() },
        refuse: () => { throw new CallError('No') },
        closed: { policy: 'nobody', handler }
      }
    })
    const client = await join(alice, { signalr })
    t.equal(await client.invoke('store', ' a '), 'Store')
    t.equal(await client.invoke('store', 'skip'), 'cached')
    await t.rejects(client.invoke('refuse'), { message: /^No$/ })
    await t.rejects(client.invoke('closed'), /FST_WS_AUTH_FORBIDDEN/)
    t.strictSame(seen, [['Store', ['a'], 'Store'], ['refuse', [], 'CallError']])
    t.type(new HubError('No'), CallError)
  })
}

t.test('a call that loses its policy while around waits never reaches its handler', async (t) => {
  const [held, ended] = [gate(), gate()]
  let allowed = true
  const around = (call, next) => held.wait().then(next).finally(ended.wait)
  const { hub, join } = await startHub(t, {
    around,
    methods: { drop: { policy: async () => allowed, handler: () => t.fail('ran') } }
  })
  const refused = t.rejects((await join(alice)).invoke('drop'), /FST_WS_AUTH_FORBIDDEN/)
  await held.reached
  allowed = false
  await hub.all().reauthorize()
  held.release()
  await Promise.all([refused, ended.reached])
})
