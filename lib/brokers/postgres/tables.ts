// The tables of stored format 1. docs/design/postgres-format.md describes them, and other releases read them too.
//
// While any transaction in the database stays open, Postgres keeps each old version of a row, and a lookup walks
// through all versions under its key. So what changes with each message or call gets a new key each time, and is found
// as the last in its index.

export const TABLES_FORMAT = 1

/** Says that a schema is the broker's, and of which format. It is a view, so that a dump with no data has it too. */
export const FORMAT_VIEW = 'ws_auth_format'

/** Its value means nothing; see `commit_and_give` in functions.ts. */
export const FLUSH_SEQUENCE = 'flushes'

/** `ends` is when a row lapses, in milliseconds since the epoch. */
const COLUMNS = {
  apps: 'app text PRIMARY KEY, resume_key text, restorer text, turns int NOT NULL DEFAULT 0',
  eras: 'app text PRIMARY KEY, era bigint NOT NULL, storage text NOT NULL, written_by xid NOT NULL',
  log: `app text, id bigint, prev bigint NOT NULL, era bigint NOT NULL, sender json, body bytea NOT NULL,
    entries_before bigint NOT NULL, bytes_before bigint NOT NULL, oldest bigint NOT NULL, PRIMARY KEY (app, id)`,
  nodes: `app text, node text, restored_era text NOT NULL, has_read bigint NOT NULL, ends bigint NOT NULL,
    PRIMARY KEY (app, node)`,
  answers: 'app text, asker text, id bigint, record bytea NOT NULL, ends bigint NOT NULL, PRIMARY KEY (app, asker, id)',
  revocations: `app text, digest bytea, record bytea NOT NULL, at numeric NOT NULL, ends bigint,
    PRIMARY KEY (app, digest)`,
  tickets: `app text, hash text, record bytea NOT NULL, size int NOT NULL, ends bigint NOT NULL,
    PRIMARY KEY (app, hash)`,
  calls: `app text, holder text, slot text, number bigint, tag bytea NOT NULL, node text NOT NULL, outcome bytea,
    ends bigint NOT NULL, PRIMARY KEY (app, holder, slot, number)`,
  quotas: `app text, holder text, version bigint, records int NOT NULL, bytes bigint NOT NULL, ends bigint NOT NULL,
    PRIMARY KEY (app, holder, version)`
}

export const RELATIONS = [...Object.keys(COLUMNS), FLUSH_SEQUENCE, FORMAT_VIEW]

/** The tables whose rows a pulse deletes when they have lapsed, in that order. */
export const LAPSING = ['answers', 'revocations', 'tickets', 'calls', 'quotas']

/** The tables that only the broker changes within an era. */
export const WATCHED = ['log', 'revocations', 'tickets', 'calls']

/** Postgres empties an unlogged table after a crash, and on a replica that is promoted. */
const createTable = (schema: string, [name, columns]: [string, string]): string => `
CREATE ${name === 'eras' ? 'UNLOGGED ' : ''}TABLE IF NOT EXISTS "${schema}".${name} (
    ${columns}
);`

/** The condition keeps the planner from using this index to look up a key. */
const createIndex = (schema: string, table: string): string => `
CREATE INDEX IF NOT EXISTS ${table}_ends ON "${schema}".${table} (app, ends) WHERE ends IS NOT NULL;`

/** With `ALWAYS`, it also fires under `session_replication_role = replica`, which restores often set. */
const createTrigger = (schema: string, table: string): string => `
CREATE OR REPLACE TRIGGER end_eras AFTER INSERT OR UPDATE OR DELETE ON "${schema}".${table}
  WHEN (current_setting('ws_auth.is_broker', true) IS DISTINCT FROM 'on') EXECUTE FUNCTION "${schema}".end_eras();
ALTER TABLE "${schema}".${table} ENABLE ALWAYS TRIGGER end_eras;`

export const tablesSql = (schema: string): string => `
DO $$ BEGIN
  -- CREATE SCHEMA IF NOT EXISTS would need the right to create schemas, even where this one exists.
  IF to_regnamespace('"${schema}"') IS NULL THEN
    CREATE SCHEMA "${schema}";
  ELSIF to_regclass('"${schema}".${FORMAT_VIEW}') IS NULL
    AND EXISTS (SELECT FROM pg_tables WHERE schemaname = '${schema}') THEN
    RAISE duplicate_table USING MESSAGE =
      'the schema ${schema} lacks the view ${FORMAT_VIEW}, but has other tables: give the broker a schema of its own';
  END IF;
END $$;
${Object.entries(COLUMNS).map((table) => createTable(schema, table)).join('')}
${LAPSING.map((table) => createIndex(schema, table)).join('')}
CREATE SEQUENCE IF NOT EXISTS "${schema}".${FLUSH_SEQUENCE};

-- Compressing an entry would take longer than storing it.
ALTER TABLE "${schema}".log ALTER body SET STORAGE EXTERNAL;
CREATE OR REPLACE VIEW "${schema}".${FORMAT_VIEW} AS SELECT ${TABLES_FORMAT} AS version;

-- When anyone but the broker changes rows, as a restore does, the nodes must load the revocations again.
CREATE OR REPLACE FUNCTION "${schema}".end_eras () RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
  -- No era may begin until the change has committed.
  LOCK "${schema}".eras IN SHARE ROW EXCLUSIVE MODE;
  DELETE FROM "${schema}".eras;
  RETURN NULL;
END $$;
${WATCHED.map((table) => createTrigger(schema, table)).join('')}
`
