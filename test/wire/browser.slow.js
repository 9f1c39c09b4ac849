import t from 'tap'
import { ALL_WHOLE, echoCompressed } from '../compat/compressed-echo.js'
import { addSessionRoute } from '../compat/session-route.js'
import { sign, startApp } from '../helpers/app.js'
import { chromium, openPage } from '../helpers/browser.js'

t.test('Chromium reads compressed sends', { skip: chromium.skip }, async (t) => {
  const page = await openPage(t)
  const options = { websocket: { options: { perMessageDeflate: true } } }
  const { url, origin } = await startApp(t, options, addSessionRoute, { forceCloseConnections: true })
  await page.goto(origin)
  t.strictSame(
    await page.evaluate(`(${echoCompressed})(new WebSocket('${url}/session', 'bearer.${sign({ sub: 'alice' })}'))`),
    ALL_WHOLE
  )
})
