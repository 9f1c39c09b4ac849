// Creates the tables and functions, and checks at boot that this role can use all of them.
import type { Client } from 'pg'
import type { BrokerSender } from '../../../types/broker.js'
import { valueOf } from './dialer.js'
import { functionsSql } from './functions.js'
import { reasonOf, unsuitable } from './refusals.js'
import { FORMAT_TABLE, RELATIONS, TABLES_FORMAT, tablesSql } from './tables.js'

const creationSql = (schema: string): string => tablesSql(schema) + functionsSql(schema)

/** A query for the names of the tables and functions that the schema lacks. */
function missingSql (schema: string): string {
  const functions = creationSql(schema).match(/(?<=REPLACE (?:FUNCTION|PROCEDURE) "\w+"\.)\w+/g)!
  return `
    SELECT unnest('{${RELATIONS},${functions}}'::name[])
    EXCEPT SELECT relname FROM pg_class WHERE relnamespace = to_regnamespace('"${schema}"')
    EXCEPT SELECT proname FROM pg_proc WHERE pronamespace = to_regnamespace('"${schema}"')`
}

/**
 * One statement, so a node that freezes keeps no lock. Of nodes that boot at once, only the first finds work.
 * Apps keep this in their migrations, so it must do no harm to whatever a later release has made.
 */
export const migrationSql = (schema: string): string => `DO $migration$ BEGIN
PERFORM pg_advisory_xact_lock(hashtext('${schema}'), 0);
IF to_regclass('"${schema}".${FORMAT_TABLE}') IS NOT NULL THEN
  IF (SELECT max(version) FROM "${schema}".${FORMAT_TABLE}) > ${TABLES_FORMAT} THEN
    RAISE 'the schema ${schema} is of a later format than this SQL: use the SQL of a later fastify-ws-auth';
  END IF;
END IF;
IF NOT EXISTS (${missingSql(schema)}
) THEN RETURN; END IF;
${creationSql(schema)}
END $migration$;
`

/** Gives the statements that would grant what this role lacks. Some rights are first needed long after the boot. */
const GRANTS = `
  WITH own AS (SELECT to_regnamespace(quote_ident($1))::oid AS schema)
  SELECT to_json(ARRAY(SELECT format('GRANT %s %I TO %I;', what, $1, current_user) FROM (
    SELECT 'USAGE ON SCHEMA' FROM own WHERE NOT has_schema_privilege(schema, 'USAGE')
    UNION SELECT 'SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA'
      FROM own, pg_class, unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) AS privilege
      WHERE relnamespace = schema AND relkind = 'r' AND NOT has_table_privilege(oid, privilege)
    UNION SELECT 'UPDATE ON ALL SEQUENCES IN SCHEMA' FROM own, pg_class
      WHERE relnamespace = schema AND relkind = 'S' AND NOT has_table_privilege(oid, 'UPDATE')
    UNION SELECT 'EXECUTE ON ALL ROUTINES IN SCHEMA' FROM own, pg_proc
      WHERE pronamespace = schema AND NOT has_function_privilege(oid, 'EXECUTE')
  ) AS lacking (what)))`

async function expectUsable (client: Client, schema: string, hasFormat: boolean): Promise<void> {
  const grants = await valueOf<string[]>(client, { text: GRANTS, values: [schema] })
  if (grants.length > 0) throw unsuitable(`its role lacks rights. Have the schema's owner run: ${grants.join(' ')}`)
  const format = hasFormat ? await valueOf<number>(client, `SELECT to_json(max(version)) FROM ${FORMAT_TABLE}`) : 0
  if (format <= TABLES_FORMAT) return
  throw unsuitable(`the tables in the schema ${schema} are of format ${format}, and this release knows format ` +
    `${TABLES_FORMAT}. Upgrade fastify-ws-auth, or choose another "schema"`)
}

export async function checkSchema (
  client: Client, { schema, migrate }: { schema: string, migrate: boolean }, log: BrokerSender['log']
): Promise<void> {
  const missing = await valueOf<string[]>(client, `SELECT to_json(ARRAY(${missingSql(schema)}))`)
  // First, since tables of a newer format must be left as they are.
  await expectUsable(client, schema, !missing.includes(FORMAT_TABLE))
  if (missing.length > 0) {
    const problem = `the schema ${schema} ${missing.includes(FORMAT_TABLE) ? 'is not set up' : `lacks ${missing}`}`
    const mend = `run the SQL that schemaSql('${schema}') of fastify-ws-auth/postgres gives`
    if (!migrate) throw unsuitable(`${problem}. Remove "migrate: false", or ${mend}`)
    await client.query(migrationSql(schema)).catch((error) => {
      if (error.code !== '42501') throw error
      throw unsuitable(`${problem} (${reasonOf(error)}). Grant its role CREATE on the database, or as an owner ${mend}`)
    })
    // Another role may have been first.
    await expectUsable(client, schema, true)
  }
  if (await valueOf(client, "SELECT to_json(current_setting('autovacuum')::boolean)")) return
  log.warn('Postgres has autovacuum off, so the broker\'s tables grow until you run VACUUM: turn it on')
}
