// The order of states, messages and renders. `pauseReact` lets events arrive before React renders.
import t from 'tap'
import { TENANTS } from '../channels/helpers.js'
import { gate, sign } from '../helpers/app.js'
import { until } from '../helpers/redis.js'
import { editedDocument, editedWhileLoading, testInChromium } from './helpers.js'

testInChromium(t, {
  async 'the manual\'s component, mounted a second time on the same channel' (t, open, page) {
    const { act, shows } = await open(editedDocument())
    await act('show', ['Document', { id: 1 }])
    await shows('new 1')
    await act('show', ['Document', { id: 1 }], ['Document', { id: 1 }])
    await t.resolves(page.getByText('new 2').nth(1).waitFor(), 'both show the edit')
  },

  async 'a message that a newer state follows before any render gets the state before it' (t, open) {
    const { act, shows, received, heard } = await open(editedWhileLoading(undefined, (n) => [`m${n}`, `n${n}`]))
    await act('pauseReact')
    await act('showUrgently', ['Probe', { id: 1 }])
    await received('n1')
    await act('reconnect')
    await received('n2')
    await act('resumeReact')
    t.strictSame(await heard(4), [['m1', 's1'], ['n1', 's1'], ['m2', 's2'], ['n2', 's2']])
    await shows('subscribed|s2|alice|m1,n1,m2,n2|')
  },

  async 'reduce skips no message between renders, and starts again from each new state' (t, open) {
    const methods = { async * words (call) { yield * [call.meta.word, call.params.id] } }
    const { act, shows, received, doc } = await open({ ...editedWhileLoading(), methods })
    await act('pauseReact')
    await act('showUrgently', ['Folder', { id: 1 }])
    await received('m1')
    for (const text of ['a', 'b', 'last']) doc(1).send(text)
    await received('last')
    await act('resumeReact')
    await shows('s1+m1+a+b+last|item,1')
    await act('reconnect')
    await shows('s2+m2|item,1')
    await act('show', ['Folder', { id: 2 }])
    await shows('s3+m3|item,2')
  },

  async 'return() on the hook\'s stream cancels it while a read waits' (t, open) {
    const signals = []
    const { act } = await open({ methods: { silence: (call) => signals.push(call.signal) && new ReadableStream() } })
    await act('show', ['Probe', { id: 1 }], ['Waiter'])
    await until(() => signals.some(({ aborted }) => !aborted))
    await act('show', ['Probe', { id: 1 }])
    await t.resolves(until(() => signals.every(({ aborted }) => aborted)))
  },

  async 'a link that drops before the render leaves the status at subscribing' (t, open) {
    const site = await open({ ...editedWhileLoading(), presence: undefined })
    const { act, shows, received } = site
    await act('pauseReact')
    await act('showUrgently', ['Probe', { id: 1 }])
    await received('m1')
    await act('reconnect')
    await received('m2')
    const signIn = gate()
    site.beforeToken = signIn.wait
    await act('reconnect')
    await act('resumeReact')
    await shows('subscribing|s2||m1,m2|')
    signIn.release()
    await shows('subscribed|s3||m1,m2,m3|')
  },

  async 'a replay follows the state that it resumes' (t, open) {
    const { act, received, heard, doc, dropLink } = await open(editedWhileLoading(), { resume: true })
    await act('pauseReact')
    await act('showUrgently', ['Probe', { id: 1 }])
    await received('m1')
    dropLink()
    doc(1).send('missed')
    await received('missed')
    await act('resumeReact')
    t.strictSame(await heard(2), [['m1', 's1'], ['missed', 's1']])
  },

  async 'an effect that copies the state does not overwrite a message' (t, open) {
    const { act, shows } = await open(editedWhileLoading())
    await act('show', ['Copier', { id: 1 }])
    await shows('s1+m1')
    await act('reconnect')
    await shows('s2+m2')
  },

  async 'a state that is missing, a primitive or the same as the last holds nothing up' (t, open) {
    const states = [undefined, undefined, 0, 0, null, '', false]
    const { act, heard } = await open(editedWhileLoading((n) => states[n - 1]))
    await act('show', ['Probe', { id: 1 }])
    for (let count = 1; count < states.length; count++) {
      await heard(count)
      await act('reconnect')
    }
    t.strictSame(await heard(states.length), states.map((state, index) => [`m${index + 1}`, state]))
  },

  async 'with no onSubscribe, messages arrive, and the hook renders for none of them' (t, open) {
    const { act, shows, seen, heard, doc } = await open()
    await act('show', ['Probe', { id: 1 }])
    await shows('subscribed||alice||')
    const { renders } = await seen()
    for (let count = 1; count <= 5; count++) {
      doc(1).send({ isQuiet: true })
      await heard(count)
    }
    await act('pauseReact')
    doc(1).send({ isQuiet: true })
    t.equal((await heard(6)).length, 6, 'nor does a message wait for React')
    t.strictSame((await seen()).renders, renders)
  },

  async 'messages wait for a render that suspends' (t, open) {
    const { act, shows, received, heard, doc } = await open(editedWhileLoading())
    // React 19's StrictMode would subscribe again when the fallback goes.
    await act('leaveStrictMode')
    await act('startLoading')
    await act('show', ['Probe', { id: 1, suspends: true }])
    await shows('Suspended')
    doc(1).send('later')
    await received('later')
    await act('finishLoading')
    t.strictSame(await heard(2), [['m1', 's1'], ['later', 's1']])
  },

  async 'the manual\'s component shows an edit that came while a fallback hid it' (t, open) {
    const channel = editedWhileLoading(() => ({ text: 'old' }), (n) => [{ text: n > 1 ? 'newer' : 'new' }])
    const { act, shows, received } = await open(channel)
    await act('show', ['Document', { id: 1 }])
    await shows('new')
    await act('startLoading')
    await act('show', ['Document', { id: 1 }], ['Loader'])
    await shows('Suspended')
    await act('reconnect')
    await received('newer')
    await act('finishLoading')
    await shows('newer')
  },

  async 'the old channel stays live until a transition to another has finished' (t, open) {
    const { act, shows, heard, doc } = await open(editedWhileLoading())
    await act('show', ['Probe', { id: 1 }])
    await heard(1)
    await act('startLoading')
    await act('showInTransition', ['Probe', { id: 2 }], ['Loader'])
    doc(1).send('meanwhile')
    await shows('subscribed|s1|alice|m1,meanwhile|')
    await act('finishLoading')
    t.strictSame(await heard(3), [['m1', 's1'], ['meanwhile', 's1'], ['m2', 's2']])
  },

  async 'a change of name or client drops the messages that wait' (t, open) {
    const { act, received, heard } = await open(editedWhileLoading())
    await act('addClient', 'second', sign({ sub: 'bob' }))
    await act('pauseReact')
    for (const [index, props] of [{ id: 1 }, { id: 2 }, { id: 2, client: 'second' }].entries()) {
      await act('showUrgently', ['Probe', props])
      await received(`m${index + 1}`)
    }
    await act('resumeReact')
    t.strictSame(await heard(1), [['m3', 's3']])
  },

  async 'the old channel is not heard between the commit of a new name and its effects' (t, open) {
    const { act, shows, received, heard, doc } = await open(editedWhileLoading())
    await act('leaveStrictMode')
    await act('show', ['Probe', { id: 1 }])
    await shows('subscribed|s1|alice|m1|')
    await act('show', ['Probe', { id: 2 }], ['Pauser'])
    await shows('Paused')
    doc(1).send('too late')
    await received('too late')
    await act('resumeReact')
    t.strictSame((await heard(2)).slice(1), [['m2', 's2']])
  },

  async 'an onMessage that throws is reported, and the page and later messages go on' (t, open) {
    const site = await open(editedWhileLoading(undefined, () => [{ fails: 'early' }, 'm1']))
    const { act, shows, received, seen, doc, problems } = site
    await act('pauseReact')
    await act('showUrgently', ['Probe', { id: 1 }])
    await received('m1')
    await act('resumeReact')
    await shows('subscribed|s1|alice|m1|')
    await until(() => problems.length > 0)
    t.strictSame(problems.splice(0), ['early'])

    await act('collectErrors')
    doc(1).send({ fails: 'late' })
    doc(1).send('m2')
    await shows('subscribed|s1|alice|m1,m2|')
    t.strictSame((await seen()).errors, [['FST_WS_AUTH_CALLBACK_FAILED', 'late']])
  },

  async 'a refresh into another tenant drops the data at once, also for an urgent render' (t, open) {
    const site = await open(editedWhileLoading(), TENANTS)
    const { act, shows, received, seen, heard } = site
    await act('show', ['Probe', { id: 1 }])
    await shows('subscribed|s1|alice|m1|')
    await act('pauseReact')
    await act('reconnect')
    await received('m2')

    site.claims = { sub: 'alice', org: 'b' }
    await act('refresh')
    await received('FST_WS_AUTH_FORBIDDEN')
    const before = (await seen()).renders.length
    await act('showUrgently', ['Probe', { id: 1 }])
    await act('resumeReact')
    await shows('unsubscribed|||m1|FST_WS_AUTH_FORBIDDEN')
    t.strictSame((await seen()).renders.slice(before).filter(({ text }) => /s\d|alice/.test(text)), [])
    t.strictSame(await heard(1), [['m1', 's1']])
  },

  async 'back as another user, no render has the first user\'s data, and no waiting message arrives' (t, open) {
    const loading = gate()
    const site = await open({
      async onSubscribe ({ identity: { user }, channel }) {
        if (user === 'bob') await loading.wait()
        channel.send({ isQuiet: true, for: user })
        return `secret of ${user}`
      }
    }, TENANTS)
    const { act, shows, seen, heard, dropLink } = site
    await act('show', ['Probe', { id: 1 }])
    await shows('subscribed|secret of alice|alice||')
    await act('pauseReact')
    await act('reconnect')
    await until(async () => (await seen()).frames.filter((frame) => frame.includes('"for":"alice"')).length === 2)

    await act('collectErrors')
    site.claims = { sub: 'bob', org: 'b' }
    dropLink()
    await until(async () => (await seen()).errors.length > 0)
    const { renders: { length: before }, errors } = await seen()
    t.strictSame(errors, [['FST_WS_AUTH_USER_CHANGED', undefined]])
    await act('showUrgently', ['Probe', { id: 1 }])
    await act('resumeReact')
    await shows('subscribing||||')
    loading.release()
    await shows('subscribed|secret of bob|bob||')
    t.strictSame((await seen()).renders.slice(before).filter(({ text }) => /alice|unsubscribed/.test(text)), [])
    t.strictSame((await heard(2)).map(([data, state]) => [data.for, state]), [
      ['alice', 'secret of alice'], ['bob', 'secret of bob']
    ])
  },

  async 'the manual\'s component, back as another user and then as one who is refused' (t, open) {
    const loading = gate()
    const site = await open({
      policy: ({ identity }) => identity.user !== 'carol',
      async onSubscribe ({ identity: { user } }) {
        if (user === 'bob') await loading.wait()
        return { text: `text of ${user}` }
      }
    })
    const { act, shows, doc, dropLink } = site
    await act('show', ['Document', { id: 1 }])
    await shows('text of alice')
    doc(1).send({ text: 'edit for alice' })
    await shows('edit for alice')

    site.claims = { sub: 'bob' }
    dropLink()
    await shows('Loading…')
    loading.release()
    await shows('text of bob')

    site.claims = { sub: 'carol' }
    await act('reconnect')
    await shows('You cannot open this document.')
  }
})
