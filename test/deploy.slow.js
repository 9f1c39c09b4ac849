import t from 'tap'
import { runScenario, skip } from '../bench/deploy/scenario.js'

/** The suite shares its cores, so only bench/ holds a measured figure to its target. */
const SLACK = 2.5

t.test('the manual\'s recipes outlast a rolling restart and an outage', { skip, timeout: 400_000 }, async (t) => {
  const checks = await runScenario(t, { clients: 20, idleSeconds: 5 })
  for (const { phase, what, seen, isMet, isKnownGap, value, limit, examples } of checks) {
    const passes = limit === undefined ? isMet || isKnownGap : value <= limit * SLACK
    t.ok(passes, `${phase}: ${what}: ${seen}`, { examples })
  }
})
