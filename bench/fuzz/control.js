import { deepStrictEqual } from 'node:assert/strict'
import { setImmediate as nextTurn } from 'node:timers/promises'
import fc from 'fast-check'
import { connect } from '../../dist/lib/client/index.js'
import { parseControl, toRefreshRequest } from '../../dist/lib/protocol/messages.js'
import { damage, damaged, jsonOr } from './inputs.js'

const MARKER = 'marker-of-22-character'

const either = (usual) => fc.oneof({ weight: 3, arbitrary: usual }, fc.jsonValue({ maxDepth: 1 }))
const control = fc.tuple(fc.record({
  type: either(fc.constantFrom('refresh', 'refreshed', 'refused', 'expiry', 'heartbeat', 'welcome')),
  id: either(fc.nat(2)),
  token: either(fc.string()),
  expiresIn: either(fc.integer()),
  marker: either(fc.string())
}, { requiredKeys: [] }), damage)
  .map(([message, edits]) => damaged(Buffer.from(JSON.stringify(message)), edits).toString())

function checkServer (json) {
  const { type, id, token } = jsonOr(json) ?? {}
  deepStrictEqual(
    toRefreshRequest(parseControl(json) ?? {}),
    type === 'refresh' && Number.isSafeInteger(id) && typeof token === 'string' ? { type, id, token } : undefined
  )
}

/**
 * The client's application must get the text between control messages, up to one that is malformed, and nothing else.
 */
async function checkClient (messages) {
  const listeners = {}
  const socket = {
    protocol: 'ws-auth.v1',
    readyState: 1,
    send () {},
    close () {},
    addEventListener: (type, listener) => { listeners[type] = listener }
  }
  const client = connect('ws://127.0.0.1/never-dialled', { token: () => 'token', WebSocket: () => socket })
  const heard = []
  client.on('error', () => {})
  client.on('message', (data) => heard.push(data))
  while (listeners.message === undefined) await nextTurn()

  const expected = []
  let isUp = true
  listeners.message({
    data: JSON.stringify({ type: 'welcome', marker: MARKER, expiresIn: 60_000, heartbeat: null, protocol: '' })
  })
  for (const [json, isControl] of messages) {
    listeners.message({ data: isControl ? MARKER + json : json })
    if (isControl) isUp &&= Boolean(jsonOr(json)?.type)
    else if (isUp) expected.push(json)
  }
  const { state } = client
  client.abort()
  deepStrictEqual([heard, state], [expected, isUp ? 'open' : 'waiting'])
}

export default fc.asyncProperty(fc.array(fc.tuple(control, fc.boolean()), { maxLength: 6 }), async (messages) => {
  for (const [json] of messages) checkServer(json)
  await checkClient(messages)
})
