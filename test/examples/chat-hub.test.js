import t from 'tap'
import { buildClient } from '../hub/helpers.js'
import { spawnExample, startExample } from './run-example.js'

const { http, printed: { ADMIN, BOB, CAROL } } = await startExample(t, 'chat-hub.js')

async function join (t, token) {
  const client = buildClient(t, `${http}/chat`, undefined, { accessTokenFactory: () => token })
  await client.start()
  return client
}

t.test('messages reach everyone, and alerts only admins', async (t) => {
  const [admin, bob, carol] = await Promise.all([ADMIN, BOB, CAROL].map((token) => join(t, token)))
  for (const member of [bob, carol]) member.on('Alert', () => t.fail('a member got an alert'))
  const heard = Promise.all([admin.next('Alert'), ...[admin, bob, carol].map((client) => client.next('Message'))])
  await bob.invoke('report', 'carol')
  await bob.invoke('say', 'hello')
  t.strictSame(await heard, [['bob reported carol'], ...Array(3).fill(['bob', 'hello'])])
})

t.test('the terminal client talks, and shows a refusal', async (t) => {
  const { child, ended } = spawnExample(t, 'chat-hub-client.js', { args: [`${http}/chat`, BOB] })
  child.stdin.end('hi \x1b[2J\n/ban carol\n')
  t.strictSame(await ended, {
    code: 0,
    stderr: '',
    stdout: '* Welcome, bob\n<bob> hi  [2J\n? FST_WS_AUTH_FORBIDDEN: The policy does not allow this\n'
  })
  t.matchStrict(await spawnExample(t, 'chat-hub-client.js').ended, { code: 1, stderr: 'Usage' })
})

t.test('an admin bans a user, who cannot come back with that token', async (t) => {
  const [admin, carol] = await Promise.all([ADMIN, CAROL].map((token) => join(t, token)))
  await t.rejects(admin.invoke('ban', 'alice'), { message: 'You cannot ban yourself' })
  await admin.invoke('ban', 'carol')
  t.matchStrict(await carol.closed, { message: /token revoked/ })
  await t.rejects(join(t, CAROL), /FST_WS_AUTH_TOKEN_REVOKED/)
})
