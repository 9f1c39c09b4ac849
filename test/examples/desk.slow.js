import { spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { root } from '../../scripts/project.js'
import { chromium, openPage } from '../helpers/browser.js'
import { startProxy } from '../helpers/store-proxy.js'
import { startExample } from './run-example.js'

const WHOLE_ANSWER = /^Thank you for your patience\. .* a new one today\. $/

t.setTimeout(120_000)

t.test('the desk compiles against the built package', async (t) => {
  const tsc = join(root, 'node_modules/typescript/bin/tsc')
  const { status, stdout } = spawnSync(process.execPath, [tsc, '--project', join(root, 'examples/desk')])
  t.strictSame({ status, errors: String(stdout) }, { status: 0, errors: '' })
})

t.test('the desk in Chromium', { skip: chromium.skip }, async (t) => {
  // The command without its build, which would replace dist/ under the other tests.
  const { scripts } = JSON.parse(readFileSync(join(root, 'package.json')))
  const [, flags, name] = /^node scripts\/setup.js && node (.*) examples\/(\S+)$/.exec(scripts['example:desk'])
  const [desk, blank] = await Promise.all([startExample(t, name, { env: { NODE_OPTIONS: flags } }), openPage(t)])
  const pageErrors = []

  /** A user's tab, behind a link of its own. */
  async function openTab (user) {
    const link = await startProxy(t, { host: '127.0.0.1', port: Number(new URL(desk.http).port) })
    const page = await blank.context().browser().newPage()
    page.on('pageerror', (error) => pageErrors.push(error.message))
    const tab = {
      link,
      page,
      shows: (selector, hasText) => page.locator(selector, { hasText }).waitFor(),
      press: (name) => page.getByRole('button', { name }).click(),
      messages: () => page.locator('li').allTextContents(),
      suggestion: () => page.locator('#suggestion').textContent(),
      async say (text) {
        await page.getByLabel('Message').fill(text)
        await tab.press('Send')
      },
      async cut () {
        link.cut()
        await tab.shows('#status', 'Offline')
      }
    }
    await page.goto(`http://127.0.0.1:${link.port}/?user=${user}`)
    return tab
  }

  const [alice, bob, carol] = await Promise.all(['alice', 'bob', 'carol'].map(openTab))
  const history = []

  /** Alice's last message comes behind any second copy, so both tabs are complete once they show it. */
  async function expectAtAcme (t, ...added) {
    const last = `That is all for step ${history.length}.`
    history.push(...added, `alice ${last}`)
    await alice.say(last)
    await alice.shows('#status', /^Online$/)
    for (const tab of [alice, bob]) {
      await tab.shows('li', last)
      t.strictSame(await tab.messages(), history)
      t.strictSame(await tab.page.getByRole('alert').allTextContents(), [])
    }
  }

  /** Runs `act`, and waits until the server says that it has stopped the answer. */
  async function stopAnswerBy (t, act) {
    await alice.press('Suggest a reply')
    await alice.shows('#suggestion', /^Thank you [^[]*$/)
    const printed = once(desk.child.stdout, 'data')
    await act()
    t.equal(String(await printed), 'The scripted answer was stopped.\n')
    await alice.shows('button', 'Suggest a reply')
  }

  await t.test('each tenant has its own members and messages, under the same name', async (t) => {
    for (const tab of [alice, bob]) await tab.shows('#members', /^Here now: alice \(Acme\), bob \(Acme\)$/)
    await carol.say('Only for Globex')
    await carol.shows('li', 'Only for Globex')
    await expectAtAcme(t)

    await carol.say('Still alone')
    await carol.shows('li', 'Still alone')
    const atGlobex = ['carol Only for Globex', 'carol Still alone']
    t.strictSame(await carol.messages(), atGlobex)
    t.equal(await carol.page.locator('#members').textContent(), 'Here now: carol (Globex)')

    await carol.page.reload()
    await carol.shows('li', 'Still alone')
    t.strictSame(await carol.messages(), atGlobex, 'the stored messages are apart too')
  })

  await t.test('messages show once if the link is cut before the server has them', async (t) => {
    alice.link.blackHole()
    await alice.say('Lost on the way')
    await alice.say('Lost behind it')
    await alice.shows('#status', 'Online, sending 2')
    await alice.cut()
    t.strictSame(await bob.messages(), history, 'the server has neither')
    alice.link.restore()
    await expectAtAcme(t, 'alice Lost on the way', 'alice Lost behind it')
  })

  await t.test('messages show once if the link is cut after the server has taken them', async (t) => {
    alice.link.dropReplies()
    await alice.say('Taken')
    await alice.say('Taken too')
    await bob.shows('li', 'Taken too')
    await alice.cut()
    await alice.shows('#status', 'Offline, sending 2')
    t.strictSame(await alice.messages(), history, 'the sender has heard nothing')
    alice.link.restore()
    await expectAtAcme(t, 'alice Taken', 'alice Taken too')
  })

  await t.test('a user who is offline can write, and misses nothing', async (t) => {
    await alice.cut()
    await alice.say('Typed offline')
    await bob.say('Are you there?')
    await bob.shows('li', 'Are you there?')
    alice.link.restore()
    await expectAtAcme(t, 'bob Are you there?', 'alice Typed offline')
  })

  await t.test('the server has stored each message once', async (t) => {
    // Until now, `reduce` would have hidden a second copy with the same id.
    await bob.page.reload()
    await expectAtAcme(t)
  })

  await t.test('an answer streams to the one who asked, and messages pass it', async (t) => {
    await alice.press('Suggest a reply')
    await alice.shows('#suggestion', 'Thank you')
    await alice.say('Meanwhile')
    await bob.shows('li', 'Meanwhile')
    t.notMatch(await alice.suggestion(), WHOLE_ANSWER)
    await alice.shows('button', 'Suggest a reply')
    t.matchStrict(await alice.suggestion(), WHOLE_ANSWER)
    t.equal(await bob.suggestion(), '')
    t.notMatch(desk.output.stdout, /stopped/)
    await expectAtAcme(t, 'alice Meanwhile')
  })

  await t.test('Stop ends the answer, on the server too', async (t) => {
    await stopAnswerBy(t, () => alice.press('Stop'))
    t.matchStrict(await alice.suggestion(), /^Thank you .*(?<!today\. )\[stopped\]$/)
  })

  await t.test('a cut ends the answer and the page says so; a new one is whole', async (t) => {
    await stopAnswerBy(t, alice.cut)
    t.matchStrict(await alice.suggestion(), /^Thank you .*(?<!today\. )\[interrupted: ask again\]$/)
    await alice.press('Suggest a reply')
    alice.link.restore()
    await alice.shows('#suggestion', 'today.')
    t.matchStrict(await alice.suggestion(), WHOLE_ANSWER)
  })

  await t.test('a refused message stays on the page, with the reason', async (t) => {
    const text = 'x'.repeat(2001)
    await carol.say(text)
    t.matchStrict(await carol.page.getByRole('alert').textContent(), /^“x{2001}” was not confirmed\. .*2000/)
  })

  await t.test('a user who closes the tab leaves the list', async (t) => {
    await bob.page.close()
    await alice.shows('#members', 'Here now: alice')
    await alice.page.locator('#members', { hasText: 'bob' }).waitFor({ state: 'detached' })
    t.equal(await alice.page.locator('#members').textContent(), 'Here now: alice (Acme)')
  })

  await t.test('an unknown user gets no ticket', async (t) => {
    const { page } = await openTab('nobody')
    const shown = await page.locator('main', { hasText: /^(?!Connecting)./ }).textContent()
    // The second, if the client has stopped before React mounts the ticket.
    t.matchStrict(shown, /^(The user has signed out|The connection is closed)$/)
  })

  await t.test('the page labels its stand-ins, and has no code of the server', async (t) => {
    t.matchStrict(await alice.page.locator('nav').textContent(), /stand-in for signing in/)
    t.matchStrict(await alice.page.locator('h2').textContent(), /scripted stand-in/)

    const bundle = await (await fetch(desk.http + await alice.page.locator('script').getAttribute('src'))).text()
    t.matchStrict(bundle, /Suggest a reply/)
    const server = ['server.ts', 'scripted-answer.ts'].map((file) => readFileSync(join(root, 'examples/desk', file)))
    for (const text of ['ticket/:id', 'Globex', 'your patience']) {
      t.strictSame([server.join().includes(text), bundle.includes(text)], [true, false], text)
    }
    t.equal((await fetch(`${desk.http}/server.ts`)).status, 404)
  })

  t.strictSame({ pageErrors, stderr: desk.output.stderr }, { pageErrors: [], stderr: '' })
})
