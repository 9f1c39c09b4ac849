// Every later release must open format-1.sql. Never change that file or these literals: add a format instead.
import { readFileSync } from 'node:fs'
import { schemaSql } from 'fastify-ws-auth/postgres'
import t from 'tap'
import { postgresServer, startPostgres } from '../../helpers/postgres.js'
import { joinStore } from '../../helpers/broker-link.js'
import { useEverything } from './helpers.js'

const DUMP = readFileSync(new URL('format-1.sql', import.meta.url), 'utf8')

const DEFINITIONS = `
  SET search_path = ws_auth;
  SELECT concat_ws(' ', relname, relpersistence, attnum, attname, atttypid::regtype, attnotnull) AS line
    FROM pg_class JOIN pg_attribute ON attrelid = oid WHERE relnamespace = 'ws_auth'::regnamespace AND attnum > 0
  UNION SELECT definition FROM pg_views WHERE schemaname = 'ws_auth'
  UNION SELECT indexdef FROM pg_indexes WHERE schemaname = 'ws_auth'
  UNION SELECT pg_get_triggerdef(oid) || ' ' || tgenabled::text FROM pg_trigger
  UNION SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'ws_auth'::regnamespace
  ORDER BY line`

/** A restored dump begins a new era, which has no tickets and no history. This goes on with the dump's own. */
const AS_IF_NEVER_DUMPED = `
  SET search_path = ws_auth;
  SET ws_auth.is_broker = on;
  SELECT current_era('other');
  UPDATE eras SET storage = (SELECT storage FROM eras WHERE app = 'other'), written_by = pg_current_xact_id()::xid`

t.test('format 1', { skip: postgresServer.skip }, async (t) => {
  const postgres = await startPostgres(t)
  const { sql } = postgres
  t.beforeEach(() => sql(`DROP SCHEMA IF EXISTS ws_auth CASCADE; ${DUMP}`))

  // A changed function alone would not reach the databases that exist; see docs/design/postgres-format.md.
  t.test('is what a node creates', async (t) => {
    const recorded = await sql(DEFINITIONS)
    await sql(`DROP SCHEMA ws_auth CASCADE; ${schemaSql()}`)
    t.strictSame(await sql(DEFINITIONS), recorded)
  })

  t.test('opens whole', async (t) => {
    await sql(AS_IF_NEVER_DUMPED)
    const [deliveries, keys, ignore] = [[], [], () => {}]
    const record = (place, { delivery }) => delivery && deliveries.push({ ...delivery, sender: place.sender })
    const unused = { start: ignore, advance: ignore, settle: ignore }
    const history = { reach: Infinity, maxBytes: 1e6, record, useKey: (key) => keys.push(key), ...unused }
    const node = await joinStore(t, postgres, { prefix: 'my app', migrate: false, hooks: { history } })

    const sent = ['hé\0', Buffer.of(0, 255)]
    t.strictSame(deliveries, sent.map((data) => ({ selector: { room: 'a' }, data, sender: 'n1' })))
    t.matchStrict(DUMP, `'my%0020app', '${keys[0]}'`)
    t.strictSame([...node.revocations()].sort((a, b) => a.at - b.at), [
      { kind: 'user', value: 'alice', issuer: 'https://id.test', at: 1700000000000, until: 32503680000000 },
      { kind: 'user', value: 'bob\0', at: 1700000000001, tenant: 'acme' }
    ])
    t.equal(await node.link.takeTicket('hash'), 'identity')
    const claim = { holder: 'alice', slot: 's/1', number: 7, tag: 'second', era: node.link.calls.era }
    t.hasStrict(await node.link.calls.claim(claim), { number: 7, tag: 'first', outcome: '"é"' })
    t.strictSame([node.link.trusted, node.stats().skipped], [true, 0])
  })

  t.test('takes new work', (t) => useEverything(t, postgres, { migrate: false }))
})
