import t from 'tap'
import { open, upgrade } from '../helpers/peer.js'
import { call, startExample } from './run-example.js'

const { http, ws, printed: { ALICE, BOB, ADMIN } } = await startExample(t, 'documents.js')
const follow = (id, token) => open(`${ws}/documents/${id}`, { token })

t.test('an edit reaches the owner and an admin, and no other document', async (t) => {
  const [alice, admin, bob] = await Promise.all([follow('plan', ALICE), follow('plan', ADMIN), follow('notes', BOB)])
  admin.send('Ship on Friday')
  t.strictSame(await alice.take(2), ['Ship on Monday', 'Ship on Friday'])
  t.strictSame(await admin.take(2), ['Ship on Monday', 'Ship on Friday'])
  t.strictSame(await bob.drain(), ['Buy coffee'])
})

t.test('someone else\'s document and a missing one are refused alike', async (t) => {
  const refusal = await upgrade(`${ws}/documents/plan`, { token: BOB })
  t.equal(refusal.status, 403)
  t.hasStrict(await upgrade(`${ws}/documents/missing`, { token: BOB }), { status: 403, body: refusal.body })
})

t.test('only the owner deletes a document, which closes its sockets', async (t) => {
  const remove = async (token) => (await call(`${http}/documents/notes`, { method: 'DELETE', token })).status
  const admin = await follow('notes', ADMIN)
  t.equal(await remove(ADMIN), 403)
  t.equal(await remove(BOB), 204)
  t.equal((await admin.closed).code, 4403)
  t.equal(await remove(BOB), 403)
})
