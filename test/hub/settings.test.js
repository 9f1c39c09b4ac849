import t from 'tap'
import wsAuth from 'fastify-ws-auth'
import { addHub } from 'fastify-ws-auth/hub'
import { createApp, secret } from '../helpers/app.js'

const handler = () => {}

async function boot (t, hubOptions, options, url = '/hub') {
  const app = createApp(t)
  await app.register(wsAuth, { jwt: { secret }, policies: { admin: { roles: ['admin'] } }, ...options })
  addHub(app, url, hubOptions)
  await app.ready()
}

t.test('a mistake in a hub\'s options stops the boot, and is named', async (t) => {
  for (const [hubOptions, message, options, url] of [
    [{ method: {} }, /unknown option "hub \/hub.method"/],
    [{ methods: { ban: { polcy: 'admin', handler } } }, /unknown option "hub \/hub.methods.ban.polcy"/],
    [{ methods: { ban: { policy: 'admin' } } }, /ban.handler" must be a function/],
    [{ methods: { ban: handler, Ban: handler } }, /differ from "ban" by more than letter case/],
    [{ methods: new (class { ban () {} })() }, /must be a plain object/],
    [{ methods: { ban: { args: { type: 'string' }, handler } } }, /ban.args" must be an array/],
    [{ methods: { ban: { args: [{ type: 'text' }], handler } } }, /ban.args\[0\]" must be a valid schema/],
    [{ methods: { ban: { streams: [{ $async: true, type: 'string' }], handler } } }, /\$async/],
    [{ onConnected: 'greet' }, /onConnected" must be a function/],
    [{ around: [handler] }, /around" must be a function/],
    [{ messagePack: 'yes' }, /messagePack" must be true or false/],
    [{ json: { replacer: ['id'] } }, /json.replacer" must be a function/],
    [{ json: { revive: handler } }, /unknown option "hub \/hub.json.revive"/],
    [{ methods: { ban: { returns: 'nothing', handler } } }, /ban.returns" must be 'stream' or 'value'/],
    [{ limits: { maxBatchBytes: Infinity } }, /maxBatchBytes" must be a positive integer/],
    [{ limits: { maxBytesPerSecond: 0 } }, /maxBytesPerSecond" must be a positive integer/],
    [{ keepAliveInterval: 0 }, /keepAliveInterval" must be a positive number/],
    [{ limits: { maxStreams: 0 } }, /maxStreams" must be a positive integer/],
    [{ limits: { maxDepth: Infinity } }, /maxDepth" must be from 2 to 1000/],
    [{ limits: { maxPayload: -1 } }, /maxPayload" must be a positive integer/],
    [{ policy: false }, /use 'anonymous'/],
    [{}, /use 'anonymous'/, { defaultPolicy: false }],
    [{}, /"url" must be a hub's path/, {}, '/hubs/*']
  ]) {
    await t.rejects(
      boot(t, hubOptions, options, url),
      { code: 'FST_WS_AUTH_INVALID_OPTION', message },
      String(message)
    )
  }
})

t.test('a policy that is unknown, or there but undefined, stops the boot', async (t) => {
  for (const policy of ['admn', undefined]) {
    await t.rejects(boot(t, { policy }), { code: 'FST_WS_AUTH_INVALID_POLICY' })
    await t.rejects(boot(t, { methods: { ban: { policy, handler } } }), {
      code: 'FST_WS_AUTH_INVALID_POLICY', message: /method ban of hub \/hub/
    })
  }
})

t.test('a hub cannot be added before the plugin has loaded', async (t) => {
  const app = createApp(t)
  app.register(wsAuth, { jwt: { secret } })
  t.throws(() => addHub(app, '/hub'), { code: 'FST_WS_AUTH_UNPROTECTED_ROUTE', message: /await app.register/ })
})
