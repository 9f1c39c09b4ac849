import t from 'tap'
import { gate, secret } from '../helpers/app.js'
import { until } from '../helpers/redis.js'
import { editedDocument, testInChromium } from './helpers.js'

testInChromium(t, {
  async 'subscribing, calls, a new name, a reconnect, a refusal and unmounting' (t, open) {
    let count = 0
    let isAllowed = true
    const loading = gate()
    const { act, shows, seen, doc } = await open({
      policy: () => isAllowed,
      async onSubscribe ({ params }) {
        if (count === 2) await loading.wait()
        return `text ${params.id}.${++count}`
      },
      methods: { where: ({ params }) => params.id }
    })

    await act('show', ['Probe', { id: 1, callsEarly: true }])
    await shows('subscribed|text 1.1|alice||')
    await until(async () => (await seen()).early.length === 2)
    t.hasStrict(await seen(), { effects: 2, early: ['1', '1'] }, 'effects ran twice, and a child could call at once')
    doc(1).send('a')
    await shows('subscribed|text 1.1|alice|a|')

    await act('show', ['Probe', { id: 2 }])
    await shows('subscribed|text 2.2|alice|a|')
    t.strictSame((await seen()).renders.filter(({ id, text }) => id === 2 && text.includes('text 1')), [])
    t.equal(await act('call', 1, 'where'), 'FST_WS_AUTH_NOT_SUBSCRIBED')
    t.strictSame([await doc(1).count(), await doc(2).count()], [0, 1])

    await act('reconnect')
    await shows('subscribing|text 2.2|alice|a|')
    loading.release()
    await shows('subscribed|text 2.3|alice|a|')

    isAllowed = false
    await doc(2).reauthorize()
    await shows('unsubscribed|||a|FST_WS_AUTH_FORBIDDEN')
    isAllowed = true
    await act('show', ['Probe', { id: 1 }])
    await shows('subscribed|text 1.4|alice|a|')
    await act('show')
    await until(async () => await doc(1).count() === 0)
  },

  async 'the manual\'s component shows why its first connection fails, and then that it works' (t, open, page) {
    const site = await open({ onSubscribe: () => ({ text: 'Hello' }) }, {
      jwt: { secret, verify: { allowedAud: 'docs' } }
    })
    site.claims.aud = 'other'
    await site.act('show', ['Document', { id: 1 }])
    await site.act('reconnect')
    await site.shows('The connection failed: FST_WS_AUTH_TOKEN_INVALID')

    const dropProtocols = (request) => delete request.headers['sec-websocket-protocol']
    site.server.app.server.prependListener('upgrade', dropProtocols)
    await site.act('reconnect')
    await t.resolves(page.getByText(/Vite: ws: true.*Sec-WebSocket-Protocol/).waitFor())

    site.server.app.server.off('upgrade', dropProtocols)
    site.claims.aud = 'docs'
    await site.act('reconnect')
    await site.shows('Hello')
    t.strictSame(site.problems.splice(0).filter((problem) => !problem.startsWith('WebSocket connection to')), [])
  },

  async 'the manual\'s component shows an edit made during a load, a reconnect or a change of id' (t, open) {
    const { act, shows, received } = await open(editedDocument())
    await act('show', ['Document', { id: 1 }])
    await shows('new 1')

    await act('pauseReact')
    await act('reconnect')
    await received('new 2')
    await act('resumeReact')
    await shows('new 2')

    await act('showInTransition', ['Document', { id: 2 }])
    await shows('new 3')
  }
})
