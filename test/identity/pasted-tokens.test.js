import t from 'tap'
import { sign } from '../helpers/app.js'
import { startProbedApp } from '../helpers/handshake.js'

t.test('a token in quotes, in white space or behind Bearer works by every carrier and in a refresh', async (t) => {
  const { who, connect } = await startProbedApp(t, { tokenFrom: { cookie: 'session' } })
  const token = sign({ sub: 'alice' })
  const { connection } = await connect({ sub: 'alice' })
  for (const pasted of [
    `"${token}"`, `'${token}'`, `Bearer ${token}`, `bearer  BEARER "${token}" `, `"Bearer ${token}"`, `\\"${token}\\"`,
    `Bearer%20${token}`
  ]) {
    const escaped = encodeURIComponent(pasted)
    t.strictSame(await Promise.all([
      who({ token: pasted }), who({}, `/me?access_token=${escaped}`), who({ headers: { cookie: `session=${escaped}` } })
    ]), ['alice', 'alice', 'alice'])
    await t.resolves(connection.refresh(`\uFEFF${pasted}\r\n`))
  }
  for (const broken of [
    `${token} ${token}`, `Basic ${token}`, '""', 'Bearer', `${' '.repeat(500_000)}x y`, `x${'"'.repeat(500_000)}y`,
    { token }
  ]) {
    await t.rejects(connection.refresh(broken), { code: 'FST_WS_AUTH_TOKEN_INVALID' })
  }
})

t.test('a token that cannot be mended is refused with the cause', async (t) => {
  const { connection } = await (await startProbedApp(t)).connect({ sub: 'alice' })
  const token = sign({ sub: 'alice' })
  for (const pasted of [
    `<${token}>`, `b'${token}'`, `“${token}”`, `${token};`, `${token}\\n`, `${token}\u200B`,
    token.replace(/.{50}/, '$&\n')
  ]) {
    await t.rejects(connection.refresh(pasted), { message: /other characters/ })
  }
  for (const pasted of [token.slice(0, 50), token + token]) {
    await t.rejects(connection.refresh(pasted), { message: /a part is missing/ })
  }
})
