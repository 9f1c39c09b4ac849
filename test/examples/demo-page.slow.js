import t from 'tap'
import { chromium } from '../helpers/browser.js'
import { until } from '../helpers/redis.js'
import { logLine, messagesOf, reaches, transportOf, visitDemo } from './demo-page.js'
import { startExample } from './run-example.js'

t.setTimeout(120_000)

t.test('the demo in Chromium', { skip: chromium.skip, timeout: 120_000 }, async (t) => {
  const { http } = await startExample(t, 'demo/server.js')
  const { page, problems, sockets, card, press, connect, send } = await visitDemo(t, http)
  const remove = (card) => card.getByRole('button', { name: 'Close and remove' }).click()
  const notes = (user) => page.locator(`.document[data-user=${user}]`).first()
  const reads = (user, text) => until(async () => await notes(user).getByRole('textbox').inputValue() === text)
  const present = (user, members) =>
    until(async () => String((await notes(user).getByRole('listitem').allTextContents()).sort()) === String(members))

  await t.test('sends reach a role, a tenant, a user, or those who match two', async (t) => {
    await send({ role: 'admin' }, 'admins')
    await send({ tenant: 'globex' }, 'globex')
    await send({ user: 'bob' }, 'bob')
    t.equal(await send({ role: 'member', tenant: 'globex' }, 'both'), 'Sent to 1 connection')
    t.equal(await send({}, 'everyone'), 'Sent to 4 connections')
    const expected = { alice: ['admins'], bob: ['bob'], carol: ['admins', 'globex'], dave: ['globex', 'both'] }
    for (const [user, texts] of Object.entries(expected)) {
      await logLine(card(user), 'everyone')
      t.strictSame(await messagesOf(card(user)), [...texts, 'everyone'].map((text) => `operator ${text}`), user)
    }
  })

  await t.test('what a user says stays text', async (t) => {
    const markup = '<img src=x onerror=alert(1)><i>hi</i>'
    await card('bob').getByRole('textbox').fill(markup)
    await card('bob').getByRole('button', { name: 'Say' }).click()
    t.equal(await logLine(card('alice'), 'onerror'), `bob ${markup}`)
    t.equal(await page.locator('.log img, .log i').count(), 0)
  })

  await t.test('the notes and who is there are shared within a tenant, and not beyond', async (t) => {
    const markup = '<b>Agenda</b>'
    await notes('alice').getByRole('textbox').pressSequentially(markup)
    await reads('bob', markup)
    await present('alice', ['alice, admin', 'bob, member'])
    await connect({ user: 'carol', carrier: 'client', lifetime: '60000' })
    await present('carol', ['carol, admin'])
    t.equal(await notes('carol').getByRole('textbox').inputValue(), '')
    await notes('carol').getByRole('textbox').fill('globex only')
    await remove(card('carol'))
    await connect({ user: 'dave', carrier: 'client' })
    await reads('dave', 'globex only')
    await remove(card('dave'))
    t.equal(await notes('bob').getByRole('textbox').inputValue(), markup)
    await present('bob', ['alice, admin', 'bob, member'])
  })

  await t.test('each plain carrier connects as the user who was chosen', async (t) => {
    for (const [carrier, query] of Object.entries({
      query: ['access_token'], subprotocol: [], ticket: ['ws_ticket'], cookie: []
    })) {
      const plain = await connect({ user: 'carol', route: '/ws/admin', carrier, lifetime: '60000' })
      await plain.getByRole('textbox').fill(carrier)
      await plain.getByRole('button', { name: 'Say' }).click()
      t.equal(await logLine(plain, carrier), `carol ${carrier}`)
      t.strictSame([...new URL(sockets.at(-1)).searchParams.keys()], query)
      await remove(plain)
    }
  })

  await t.test('with WebSockets blocked, the client talks, shares the notes and resumes over HTTP', async (t) => {
    const blocked = await connect({ user: 'dave', route: '/ws/feed', carrier: 'blocked', lifetime: '60000' })
    t.strictSame(await Promise.all([blocked, card('alice'), card('carol')].map(transportOf)), [
      'HTTP fallback', 'WebSocket', 'WebSocket'
    ])
    await reads('dave', 'globex only')
    await blocked.getByRole('textbox').fill('over HTTP')
    await blocked.getByRole('button', { name: 'Say' }).click()
    t.equal(await logLine(card('carol'), 'over HTTP'), 'dave over HTTP')

    await blocked.getByRole('button', { name: 'Drop link' }).click()
    await logLine(blocked, '3 of 3')
    t.ok((await reaches(blocked, 'open')).includes('Resumed (dropped)'))
    t.equal(await transportOf(blocked), 'HTTP fallback')
    await remove(blocked)
  })

  await t.test('a member is refused at the admin route', async (t) => {
    await page.click('#try-refusal')
    t.strictSame(await reaches(card('bob'), 'forbidden'), ['Refused with 4403 FST_WS_AUTH_FORBIDDEN'])
    await remove(card('bob'))
    t.matchStrict(
      await reaches(await connect({ user: 'bob', route: '/ws/admin', carrier: 'query' }), 'closed'),
      [/^Refused/]
    )
    await remove(card('bob'))
  })

  await t.test('the client outlives a short token on one socket, where a plain socket is closed', async (t) => {
    await connect({ user: 'dave', route: '/ws/feed', carrier: 'client', lifetime: '4000' })
    await card('dave').getByText(/Token expires in 0:0[1-4]/).waitFor()
    const plain = await connect({ user: 'carol', carrier: 'subprotocol' })
    t.strictSame(await reaches(plain, 'unauthorized'), ['Connected', 'Closed with 4401 token expired'])
    t.strictSame(await reaches(card('dave'), 'open'), ['Connected'])
    t.match(await card('dave').locator('.token').textContent(), /refreshed [1-9]\d*× in place/)
    await remove(card('carol'))
    await remove(card('dave'))
  })

  await t.test('after a dropped link the client returns and gets what it missed, and a plain socket does not', async (t) => {
    for (const user of ['bob', 'carol']) await card(user).getByRole('button', { name: 'Drop link' }).click()
    await logLine(card('bob'), '3 of 3')
    t.strictSame((await reaches(card('bob'), 'open')).slice(-5), [
      'Link dropped (1006)',
      'Resumed (dropped)',
      ...[1, 2, 3].map((number) => `Sent while a link was down: ${number} of 3`)
    ])
    t.equal((await reaches(card('carol'), 'closed')).at(-1), 'Link dropped (1006)')
  })

  await t.test('a change of role regroups one socket and closes another', async (t) => {
    await press('bob', 'Make admin')
    await logLine(card('bob'), 'Role is now admin')
    await press('alice', 'Make member')
    t.matchStrict((await reaches(card('alice'), 'forbidden')).at(-1), 'Closed with 4403')
    await card('alice').getByText('acme member').waitFor()
    await present('bob', ['bob, admin'])
    t.equal(await send({ role: 'admin', tenant: 'acme' }, 'promoted'), 'Sent to 1 connection')
    t.equal(await logLine(card('bob'), 'promoted'), 'operator promoted')
  })

  await t.test('a revoked user stays out until they sign in again', async (t) => {
    await press('bob', 'Revoke')
    t.ok((await reaches(card('bob'), 'signed out')).includes('Closed with 4401 token revoked'))
    await card('bob').getByRole('button', { name: 'Sign in again' }).click()
    t.equal((await reaches(card('bob'), 'open')).at(-1), 'Connected')
  })

  await t.test('the page fits a phone, and ran without an error', async (t) => {
    await page.setViewportSize({ width: 340, height: 700 })
    t.equal(await page.evaluate(() => document.documentElement.scrollWidth), 340)
    t.strictSame(problems, [])
  })
})
