import t from 'tap'
import { open, upgrade } from '../helpers/peer.js'
import { call, startExample } from './run-example.js'

const { http, ws, printed: { ALICE, SCRAPER } } = await startExample(t, 'prometheus.js')
const scrape = async () => (await (await call(`${http}/metrics`, { token: SCRAPER })).text())
  .split('\n')
  .filter((line) => line.startsWith('ws_'))

t.test('the metrics follow what happened, however often they are scraped', async (t) => {
  const [staying, leaving] = await Promise.all([open(`${ws}/ws`, { token: ALICE }), open(`${ws}/ws`, { token: ALICE })])
  staying.send('hi')
  await staying.drain()
  leaving.socket.close(1000)
  await leaving.closed
  await upgrade(`${ws}/ws`)

  const lines = await scrape()
  t.strictSame(lines.filter((line) => !/_bucket|_sum/.test(line)), [
    'ws_connections 1',
    'ws_accepted_total 2',
    'ws_refused_total{code="FST_WS_AUTH_TOKEN_MISSING"} 1',
    'ws_closed_total{code="1000"} 1',
    'ws_messages_total{direction="sent"} 2',
    'ws_messages_total{direction="received"} 1',
    'ws_lifetime_seconds_count 1'
  ])
  t.strictSame(await scrape(), lines)
})

t.test('only the scraper may read them', async (t) => {
  t.equal((await call(`${http}/metrics`)).status, 401)
  t.equal((await call(`${http}/metrics`, { token: ALICE })).status, 403)
})
