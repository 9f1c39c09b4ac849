import t from 'tap'
import * as clients from './proxy-clients.js'
import { skip, testBehindNginx } from './proxy-suite.js'

t.setTimeout(300_000)

t.test('in Node, behind nginx', { skip, timeout: 300_000 }, (t) => testBehindNginx(t, {
  // Node's fetch cannot be told to trust a certificate once the process runs. browser.slow.js has TLS.
  scheme: 'http',
  enter: () => ({ run: async (name, argument) => clients[name](argument), origin: null })
}))
