import { openPage } from '../helpers/browser.js'

/** The demo in Chromium, with its four connections open. `problems` has script errors and breaches of its CSP. */
export async function visitDemo (t, url) {
  const page = await openPage(t)
  const problems = []
  const sockets = []
  page.on('pageerror', (error) => problems.push(error.message))
  page.on('console', (message) => message.text().includes('Content Security Policy') && problems.push(message.text()))
  page.on('websocket', (socket) => sockets.push(socket.url()))
  await page.goto(url)
  await page.locator('.card[data-state=open]').nth(3).waitFor()

  async function fill (form, choices) {
    for (const [name, value] of Object.entries(choices)) await page.selectOption(`${form} [name=${name}]`, value)
  }

  return {
    page,
    problems,
    sockets,
    /** The user's newest card. */
    card: (user) => page.locator(`.card[data-user=${user}]`).first(),
    press: (user, name) => page.locator(`#people [data-user=${user}]`).getByRole('button', { name }).click(),
    async connect (choices) {
      await fill('#connect', choices)
      await page.click('#connect button')
      return page.locator('.card').first()
    },
    /** Gives the page's word on how it went. */
    async send (target, text) {
      await fill('#send', { role: '', tenant: '', user: '', ...target })
      await page.fill('#send input', text)
      await page.click('#send button')
      return page.locator('#outcome', { hasNotText: '…' }).textContent()
    }
  }
}

/** Waits for a log line, and gives it without its time. */
export const logLine = (card, text) => card.locator('.log p', { hasText: text }).last().textContent()

/** Waits for a state, and gives the whole log. */
export async function reaches (card, state) {
  await card.getByRole('status').getByText(state, { exact: true }).waitFor()
  return card.locator('.log p').allTextContents()
}

export const transportOf = (card) => card.locator('[data-part=transport]:visible').textContent()

export const messagesOf = (card) => card.locator('.log .message p').allTextContents()
