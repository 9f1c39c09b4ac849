import { chromium as playwright } from 'playwright-core'
import { findProgram } from './programs.js'

export const chromium = findProgram(['chromium', 'chromium-browser', 'google-chrome'], 'chromium')

/** A page in a headless Chromium that closes with the test and makes no requests of its own. */
export async function openPage (t, pageOptions) {
  const browser = await playwright.launch({
    executablePath: chromium.path,
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--no-first-run',
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync'
    ]
  })
  t.teardown(() => browser.close())
  return browser.newPage(pageOptions)
}
