// Creates the tables and functions, and checks at boot that this role can use all of them.
import type { Client } from 'pg'
import type { BrokerSender } from '../../../types/broker.js'
import { valueOf } from './dialer.js'
import { functionsSql } from './functions.js'
import { reasonOf, unsuitable } from './refusals.js'
import { FORMAT_VIEW, RELATIONS, TABLES_FORMAT, tablesSql, WATCHED } from './tables.js'

/** Queries for the names of what the schema lacks. */
function missingSql (schema: string): { relations: string, functions: string, triggers: string } {
  const own = `to_regnamespace('"${schema}"')`
  const lacking = (names: string[], query: string): string => `(SELECT unnest('{${names}}'::name[])\n  EXCEPT ${query})`
  const functions = functionsSql(schema).match(/(?<=REPLACE (?:FUNCTION|PROCEDURE) "\w+"\.)\w+/g)!
  return {
    relations: lacking(RELATIONS, `SELECT relname FROM pg_class WHERE relnamespace = ${own}`),
    functions: lacking(functions, `SELECT proname FROM pg_proc WHERE pronamespace = ${own}`),
    triggers: lacking(WATCHED, `SELECT relname FROM pg_trigger JOIN pg_class ON tgrelid = pg_class.oid
    WHERE relnamespace = ${own} AND tgname = 'end_eras' AND tgenabled = 'A'`)
  }
}

/**
 * One statement, so a node that freezes keeps no lock. Of nodes that boot at once, only the first finds work.
 * Apps keep this in their migrations, so it must do no harm to whatever a later release has made.
 */
export function migrationSql (schema: string): string {
  const { relations, functions, triggers } = missingSql(schema)
  return `DO $migration$ BEGIN
PERFORM pg_advisory_xact_lock(hashtext('${schema}'), 0);
IF to_regclass('"${schema}".${FORMAT_VIEW}') IS NOT NULL THEN
  IF (SELECT version FROM "${schema}".${FORMAT_VIEW}) > ${TABLES_FORMAT} THEN
    RAISE 'the schema ${schema} is of a later format than this SQL: use the SQL of a later fastify-ws-auth';
  END IF;
END IF;
-- This part locks the tables, and would hold the nodes up behind a backup.
IF EXISTS ${relations} OR EXISTS ${triggers} THEN
${tablesSql(schema)}
END IF;
IF EXISTS ${functions} THEN
${functionsSql(schema)}
END IF;
END $migration$;
`
}

/** Gives the statements that would grant what this role lacks. Some rights are first needed long after the boot. */
const GRANTS = `
  WITH own AS (SELECT to_regnamespace(quote_ident($1))::oid AS schema)
  SELECT to_json(ARRAY(SELECT format('GRANT %s %I TO %I;', what, $1, current_user) FROM (
    SELECT 'USAGE ON SCHEMA' FROM own WHERE NOT has_schema_privilege(schema, 'USAGE')
    UNION SELECT 'SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA'
      FROM own, pg_class, unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) AS privilege
      WHERE relnamespace = schema AND relkind IN ('r', 'v') AND NOT has_table_privilege(oid, privilege)
    UNION SELECT 'UPDATE ON ALL SEQUENCES IN SCHEMA' FROM own, pg_class
      WHERE relnamespace = schema AND relkind = 'S' AND NOT has_table_privilege(oid, 'UPDATE')
    UNION SELECT 'EXECUTE ON ALL ROUTINES IN SCHEMA' FROM own, pg_proc
      WHERE pronamespace = schema AND NOT has_function_privilege(oid, 'EXECUTE')
  ) AS lacking (what)))`

async function expectUsable (client: Client, schema: string, hasFormat: boolean): Promise<void> {
  const grants = await valueOf<string[]>(client, { text: GRANTS, values: [schema] })
  if (grants.length > 0) throw unsuitable(`its role lacks rights. Have the schema's owner run: ${grants.join(' ')}`)
  const format = hasFormat ? await valueOf<number>(client, `SELECT to_json(version) FROM ${FORMAT_VIEW}`) : 0
  if (format <= TABLES_FORMAT) return
  throw unsuitable(`the tables in the schema ${schema} are of format ${format}, and this release knows format ` +
    `${TABLES_FORMAT}. Upgrade fastify-ws-auth, or choose another "schema"`)
}

export async function checkSchema (
  client: Client, { schema, migrate }: { schema: string, migrate: boolean }, log: BrokerSender['log']
): Promise<void> {
  const { relations, functions, triggers } = missingSql(schema)
  const namesOf = (query: string) => valueOf<string[]>(client, `SELECT to_json(ARRAY(${query}))`)
  const missing = await namesOf(`${relations} UNION ${functions}`)
  const mend = `run the SQL that schemaSql('${schema}') of fastify-ws-auth/postgres gives`
  // First, since tables of a newer format must be left as they are.
  await expectUsable(client, schema, !missing.includes(FORMAT_VIEW))
  if (missing.length > 0) {
    const problem = `the schema ${schema} ${missing.includes(FORMAT_VIEW) ? 'is not set up' : `lacks ${missing}`}`
    if (!migrate) throw unsuitable(`${problem}. Remove "migrate: false", or ${mend}`)
    await client.query(migrationSql(schema)).catch((error) => {
      if (error.code !== '42501') throw error
      throw unsuitable(`${problem} (${reasonOf(error)}). Grant its role CREATE on the database and on the schema, ` +
        `or as an owner ${mend}`)
    })
    // Another role may have been first.
    await expectUsable(client, schema, true)
  }
  // A node does not add these by itself, since a restore that is under way has yet to.
  const unwatched = await namesOf(triggers)
  if (unwatched.length > 0) throw unsuitable(`the trigger end_eras on ${unwatched} is missing or was disabled: ${mend}`)
  if (await valueOf(client, "SELECT to_json(current_setting('autovacuum')::boolean)")) return
  log.warn('Postgres has autovacuum off, so the broker\'s tables grow until you run VACUUM: turn it on')
}
