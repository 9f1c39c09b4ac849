import { useChannel } from 'fastify-ws-auth/react'
import { createElement } from 'react'
import { renderToString } from 'react-dom/server'
import t from 'tap'

t.test('on the server it renders as subscribing, touches no client and warns of nothing', async (t) => {
  const warnings = t.capture(console, 'error')
  for (const client of [undefined, { channel: () => t.fail('subscribed') }]) {
    t.equal(renderToString(createElement(() => useChannel(client, 'doc/1').status)), 'subscribing')
  }
  t.strictSame(warnings(), [])
})
