import { joinStore, message } from '../../helpers/broker-link.js'

export const alice = { kind: 'user', value: 'alice', at: 1 }

/** With this option, a node is quick to find Postgres again. */
export const eager = { recoveryWindow: 100 }

export const claimOf = ({ link }, fields) =>
  ({ holder: 'alice', slot: 's', number: 1, tag: 'first', era: link.calls.era, ...fields })

/** Two nodes send, revoke, and store a ticket and a call, all of them with `text`. */
export async function useEverything (t, postgres, options, text = 'text') {
  const [a, b] = await Promise.all([joinStore(t, postgres, options), joinStore(t, postgres, options)])
  const revocation = { ...alice, value: text, tenant: text }
  const claim = claimOf(a, { holder: text, slot: text })
  await Promise.all([
    a.link.publish(message(text)), a.link.revoke(revocation), a.link.putTicket(text, text, 60_000),
    a.link.calls.claim(claim), a.link.calls.finish(claim, text)
  ])
  const late = await joinStore(t, postgres, options)
  t.strictSame(
    [b.received(), [...late.revocations()], await b.link.takeTicket(text), (await b.link.calls.claim(claim)).outcome],
    [[text], [revocation], text, text]
  )
  t.strictSame((await a.link.ask(text)).map(({ command }) => command), [text, text])
  t.strictSame([a.logs, b.logs, late.logs], [[], [], []])
  await Promise.all([a, b, late].map(({ link }) => link.close()))
}
