// The functions of stored format 1: one for each call of the store, which gives JSON, and their helpers. They run with
// their caller's rights, and with the settings in dialer.ts. Parameters and variables start with an underscore.
//
// Whatever writes takes its app's lock first, and holds it until it has committed. So ids are taken in the order in
// which they become readable, and no reader waits for any other transaction.
import { LAPSED_PER_CALL } from '../log/settings.js'
import { ENTRY_COLUMNS } from './format.js'
import { FLUSH_SEQUENCE, LAPSING, WATCHED } from './tables.js'

/** The holder whose quota counts all tickets. No call has an empty one. */
const TICKETS = "''"

/** Starting at `_swept` passes over the deleted rows that an open transaction makes Postgres keep. */
const deleteLapsed = (table: string): string => `DELETE FROM ${table} WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM ${table} WHERE app = _app AND ends BETWEEN _swept AND _now ORDER BY ends LIMIT ${LAPSED_PER_CALL}
  ))`

export function functionsSql (schema: string): string {
  const FUNCTION = `CREATE OR REPLACE FUNCTION "${schema}"`
  return `
-- Its argument calls the other functions. The first commit frees the lock and wakes the readers, so that they wait
-- neither for the disk nor for a client that has frozen. The second waits until the disk and any synchronous replica
-- have both. Only then does the caller learn that its write is stored.
CREATE OR REPLACE PROCEDURE "${schema}".commit_and_give (INOUT reply json) LANGUAGE plpgsql AS $$
DECLARE _has_written boolean := pg_current_xact_id_if_assigned() IS NOT NULL;
BEGIN
  SET LOCAL synchronous_commit = off;
  COMMIT;
  -- A commit waits only if its own transaction has written something. This write leaves no dead row behind.
  IF _has_written THEN PERFORM setval('${FLUSH_SEQUENCE}', 1); END IF;
  COMMIT;
END $$;

${FUNCTION}.microseconds () RETURNS bigint LANGUAGE sql
  RETURN (extract(epoch FROM clock_timestamp()) * 1000000)::bigint;

-- Gives the time in milliseconds.
${FUNCTION}.take_lock (_app text) RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN
  PERFORM pg_advisory_xact_lock(hashtext('${schema}'), hashtext(_app));
  RETURN microseconds() / 1000;
END $$;

-- Wakes one asker, or with '' all readers of the log. A notification carries nothing, since any role can hear it.
${FUNCTION}.channel (_app text, _asker text) RETURNS text LANGUAGE sql
  RETURN 'ws_auth_' || left(encode(sha256(convert_to('${schema} ' || _app || ' ' || _asker, 'UTF8')), 'hex'), 32);

${FUNCTION}.start_listening (_app text, _self text, _reads_log boolean) RETURNS json LANGUAGE plpgsql AS $$ BEGIN
  EXECUTE format('LISTEN %I', channel(_app, _self));
  IF _reads_log THEN EXECUTE format('LISTEN %I', channel(_app, '')); END IF;
  RETURN NULL;
END $$;

-- Adds an entry, and trims the log. Ids are times, so they go on rising in a database that has lost its newest rows.
${FUNCTION}.add_entry (_app text, _era bigint, _sender json, _body bytea, _max_entries bigint, _max_bytes bigint)
RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE _head record; _id bigint; _oldest bigint;
BEGIN
  SELECT id, oldest, entries_before + 1 AS entries, bytes_before + length(body) AS bytes INTO _head
    FROM log WHERE app = _app ORDER BY id DESC LIMIT 1;
  _id := greatest(_head.id + 1, microseconds());
  SELECT id INTO _oldest FROM log WHERE app = _app AND id >= _head.oldest
    AND _head.entries - entries_before < _max_entries AND _head.bytes - bytes_before + length(_body) <= _max_bytes
    ORDER BY id LIMIT 1;
  _oldest := coalesce(_oldest, _id);
  IF _oldest > _head.oldest THEN DELETE FROM log WHERE app = _app AND id >= _head.oldest AND id < _oldest; END IF;
  INSERT INTO log VALUES (_app, _id, coalesce(_head.id, 0), _era, _sender, _body,
    coalesce(_head.entries, 0), coalesce(_head.bytes, 0), _oldest);
  PERFORM pg_notify(channel(_app, ''), '');
  RETURN _id;
END $$;

-- An era is a stretch of time in which nothing can have been lost. It is named by its start, in microseconds.
${FUNCTION}.current_era (_app text) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
  _era bigint;
  -- A table that is truncated or made anew has another file.
  _storage text := concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()),
    ${WATCHED.map((table) => `pg_relation_filepath('${table}')`).join(',\n    ')});
BEGIN
  -- A row from a dump was written by another transaction than the one that it names.
  SELECT era INTO _era FROM eras WHERE app = _app AND storage = _storage AND xmin = written_by;
  IF FOUND THEN RETURN _era; END IF;
  -- This may wait for whoever is changing the tables. The era must not be old before anyone can see it.
  DELETE FROM eras WHERE app = _app;
  _era := microseconds();
  PERFORM add_entry(_app, _era, NULL, '', ${Number.MAX_SAFE_INTEGER}, ${Number.MAX_SAFE_INTEGER});
  -- Restored entries may be older than any that trimming looks at.
  DELETE FROM log WHERE app = _app AND id < (SELECT oldest FROM log WHERE app = _app ORDER BY id DESC LIMIT 1);
  INSERT INTO eras VALUES (_app, _era, _storage, pg_current_xact_id()::xid);
  -- Naming the key makes this fail in the middle of a restore, where a row of ours would break that key.
  INSERT INTO apps VALUES (_app) ON CONFLICT (app) DO NOTHING;
  -- Older data may hold tickets that have been used since.
  DELETE FROM tickets WHERE app = _app;
  DELETE FROM quotas WHERE app = _app;
  INSERT INTO quotas SELECT _app, holder, _era, count(*), coalesce(sum(length(outcome)), 0), max(ends)
    FROM calls WHERE app = _app GROUP BY holder;
  RETURN _era;
END $$;

-- Adds to what a holder uses, unless that would pass a limit. The row lasts as long as those that it counts.
${FUNCTION}.use_quota (_app text, _holder text, _records int, _bytes bigint,
  _ends bigint = 0, _max_records int = NULL, _max_bytes bigint = NULL) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE _used record;
BEGIN
  SELECT * INTO _used FROM quotas WHERE app = _app AND holder = _holder ORDER BY version DESC LIMIT 1;
  _records := greatest(0, _records + coalesce(_used.records, 0));
  _bytes := greatest(0, _bytes + coalesce(_used.bytes, 0));
  IF _records > _max_records OR _bytes > _max_bytes THEN RETURN false; END IF;
  DELETE FROM quotas WHERE app = _app AND holder = _holder AND version = _used.version;
  INSERT INTO quotas VALUES (_app, _holder, greatest(_used.version + 1, microseconds()), _records, _bytes,
    greatest(_used.ends, _ends, microseconds() / 1000));
  RETURN true;
END $$;

-- Deletes some of what has lapsed from _swept on, and says whether that was all.
${FUNCTION}.sweep (_app text, _swept bigint, _now bigint) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE _gone record;
BEGIN
  FOR _gone IN WITH
  ${LAPSING.slice(0, -1).map((table) => `gone_${table} AS (${deleteLapsed(table)} RETURNING *)`).join(',\n  ')}
    SELECT holder, count(*)::int AS records, coalesce(sum(length(outcome)), 0) AS bytes FROM gone_calls GROUP BY holder
    UNION ALL SELECT ${TICKETS}, count(*)::int, sum(size) FROM gone_tickets HAVING count(*) > 0
  LOOP
    PERFORM use_quota(_app, _gone.holder, -_gone.records, -_gone.bytes);
  END LOOP;
  ${deleteLapsed('quotas')};
  RETURN NOT EXISTS (
    ${LAPSING.map((table) => `SELECT FROM ${table} WHERE app = _app AND ends BETWEEN _swept AND _now`)
      .join(' UNION ALL\n    ')}
  );
END $$;

${FUNCTION}.live_nodes (_app text, _now bigint) RETURNS text[] LANGUAGE plpgsql AS $$ BEGIN
  RETURN ARRAY(SELECT node FROM nodes WHERE app = _app AND ends > _now);
END $$;

-- A sender gives no _lifetime.
${FUNCTION}.pulse (_app text, _self text, _swept bigint, _lifetime int, _restored_era text, _has_read bigint)
RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  _now bigint := take_lock(_app);
  _era bigint := current_era(_app);
  _era_age bigint := abs(microseconds() - _era) / 1000;
  _head bigint := (SELECT id FROM log WHERE app = _app ORDER BY id DESC LIMIT 1);
  _is_swept boolean := sweep(_app, _swept, _now);
BEGIN
  IF _lifetime > 0 THEN
    INSERT INTO nodes VALUES (_app, _self, _restored_era, coalesce(_has_read, _head), _now + _lifetime)
      ON CONFLICT (app, node) DO UPDATE
      SET restored_era = excluded.restored_era, has_read = excluded.has_read, ends = excluded.ends;
    -- Early in an era, a node that seems dead may be on its way back.
    DELETE FROM nodes WHERE app = _app AND ends <= _now AND _era_age > _lifetime;
  ELSIF _lifetime = 0 THEN
    DELETE FROM nodes WHERE app = _app AND node = _self;
  END IF;
  RETURN json_build_object(
    'era', _era::text, 'eraAge', _era_age, 'head', _head::text, 'time', _now, 'isSwept', _is_swept,
    'liveNodes', live_nodes(_app, _now),
    'restoringNodes', count(*) FILTER (WHERE ends > _now AND restored_era NOT IN ('', _era::text)),
    'cursors', coalesce(json_agg(ARRAY[node, has_read::text]), '[]'),
    'dueIn', min(ends - _now + 1) FILTER (WHERE ends > _now)
  ) FROM nodes WHERE app = _app;
END $$;

${FUNCTION}.append (_app text, _sender json, _body bytea, _revocations json, _wants_nodes boolean,
  _slowest bigint, _max_entries bigint, _max_bytes bigint) RETURNS json LANGUAGE plpgsql AS $$
DECLARE _now bigint := take_lock(_app); _era bigint := current_era(_app); _id bigint;
BEGIN
  -- A backlog may fill half of the log with what the slowest node has not read. The other half is for new messages.
  IF _slowest IS NOT NULL THEN
    PERFORM FROM (SELECT * FROM log WHERE app = _app ORDER BY id DESC LIMIT 1) head,
      LATERAL (SELECT * FROM log WHERE app = _app AND id > _slowest AND id >= head.oldest ORDER BY id LIMIT 1) unread
      WHERE 2 * (head.entries_before + 1 - unread.entries_before) >= _max_entries
        OR 2 * (head.bytes_before + length(head.body) + length(_body) - unread.bytes_before) > _max_bytes;
    IF FOUND THEN RETURN NULL; END IF;
  END IF;
  IF _revocations IS NOT NULL THEN
    INSERT INTO revocations AS known
      SELECT _app, sha256(record), record, max(at), CASE WHEN until IS NOT NULL THEN greatest(until, _now) END
      FROM json_to_recordset(_revocations) AS given (record bytea, at numeric, until bigint) GROUP BY record, until
      ON CONFLICT (app, digest) DO UPDATE SET at = excluded.at WHERE excluded.at > known.at;
  END IF;
  _id := add_entry(_app, _era, _sender, _body, _max_entries, _max_bytes);
  RETURN json_build_object(
    'era', _era::text, 'id', _id::text, 'liveNodes', CASE WHEN _wants_nodes THEN live_nodes(_app, _now) END
  );
END $$;

${FUNCTION}.read_backwards (_app text, _id bigint, _count int) RETURNS json LANGUAGE plpgsql AS $$ BEGIN
  RETURN to_json(ARRAY(SELECT json_build_array(${ENTRY_COLUMNS})
    FROM log WHERE app = _app AND id <= _id ORDER BY id DESC LIMIT _count));
END $$;

${FUNCTION}.answer (_app text, _asker text, _record bytea, _ttl int) RETURNS json LANGUAGE plpgsql AS $$
DECLARE
  _now bigint := take_lock(_app);
  _last bigint := (SELECT id FROM answers WHERE app = _app AND asker = _asker ORDER BY id DESC LIMIT 1);
BEGIN
  INSERT INTO answers VALUES (_app, _asker, greatest(_last + 1, microseconds()), _record, _now + _ttl);
  PERFORM pg_notify(channel(_app, _asker), '');
  RETURN NULL;
END $$;

${FUNCTION}.scan_revocations (_app text, _after bytea, _count int) RETURNS json LANGUAGE plpgsql AS $$ BEGIN
  RETURN to_json(ARRAY(SELECT json_build_array(encode(digest, 'hex'), encode(record, 'base64'), at)
    FROM revocations WHERE app = _app AND digest > _after ORDER BY digest LIMIT _count));
END $$;

-- Ends this node's turn at writing back revocations, or a dead node's, and gives the number of the next.
${FUNCTION}.end_turn (_app text, _self text) RETURNS json LANGUAGE plpgsql AS $$
DECLARE _now bigint := take_lock(_app);
BEGIN
  UPDATE apps SET restorer = NULL
    WHERE app = _app AND restorer IS NOT NULL AND (restorer = _self OR restorer <> ALL (live_nodes(_app, _now)));
  INSERT INTO apps VALUES (_app) ON CONFLICT (app) DO NOTHING;
  RETURN (SELECT to_json(turns + 1) FROM apps WHERE app = _app AND restorer IS NULL);
END $$;

${FUNCTION}.take_turn (_app text, _self text, _turn int) RETURNS json LANGUAGE plpgsql AS $$ BEGIN
  IF end_turn(_app, _self)::text::int IS DISTINCT FROM _turn THEN RETURN 'false'; END IF;
  UPDATE apps SET restorer = _self, turns = _turn WHERE app = _app;
  RETURN 'true';
END $$;

${FUNCTION}.share_key (_app text, _offer text) RETURNS json LANGUAGE plpgsql AS $$ BEGIN
  PERFORM take_lock(_app);
  INSERT INTO apps AS known VALUES (_app, _offer)
    ON CONFLICT (app) DO UPDATE SET resume_key = _offer WHERE known.resume_key IS NULL;
  RETURN (SELECT to_json(resume_key) FROM apps WHERE app = _app);
END $$;

${FUNCTION}.take_ticket (_app text, _hash text) RETURNS json LANGUAGE plpgsql AS $$
DECLARE _now bigint := take_lock(_app); _era bigint := current_era(_app); _ticket record;
BEGIN
  DELETE FROM tickets WHERE app = _app AND hash = _hash RETURNING * INTO _ticket;
  -- That may have waited for a restore, which brings used tickets back.
  IF NOT FOUND OR current_era(_app) <> _era THEN RETURN NULL; END IF;
  PERFORM use_quota(_app, ${TICKETS}, -1, -_ticket.size);
  RETURN CASE WHEN _ticket.ends > _now THEN to_json(encode(_ticket.record, 'base64')) END;
END $$;

${FUNCTION}.put_ticket (_app text, _hash text, _record bytea, _size int, _ttl bigint, _max_bytes bigint)
RETURNS json LANGUAGE plpgsql AS $$
DECLARE _ends bigint := take_lock(_app) + _ttl;
BEGIN
  PERFORM take_ticket(_app, _hash);
  IF NOT use_quota(_app, ${TICKETS}, 1, _size, _ends, _max_bytes => _max_bytes) THEN RETURN 'false'; END IF;
  INSERT INTO tickets VALUES (_app, _hash, _record, _size, _ends);
  RETURN 'true';
END $$;

${FUNCTION}.claim_call (_app text, _self text, _holder text, _slot text, _number bigint, _tag bytea,
  _claimed_era text, _ttl int, _max_records int) RETURNS json LANGUAGE plpgsql AS $$
DECLARE _now bigint := take_lock(_app); _call record; _era text;
BEGIN
  SELECT * INTO _call FROM calls WHERE app = _app AND holder = _holder AND slot = _slot ORDER BY number DESC LIMIT 1;
  IF NOT FOUND OR _call.number < _number THEN
    -- After the lookup, so that whatever has taken the record away has ended the era by now.
    _era := current_era(_app);
    IF _era <> _claimed_era THEN RETURN json_build_object('era', _era); END IF;
    IF NOT use_quota(_app, _holder, (_call.number IS NULL)::int, -coalesce(length(_call.outcome), 0), _now + _ttl,
      _max_records) THEN RETURN '"full"'; END IF;
    DELETE FROM calls WHERE app = _app AND holder = _holder AND slot = _slot AND number = _call.number;
    INSERT INTO calls VALUES (_app, _holder, _slot, _number, _tag, _self, NULL, _now + _ttl) RETURNING * INTO _call;
  END IF;
  RETURN json_build_object(
    'number', _call.number, 'tag', encode(_call.tag, 'base64'), 'outcome', encode(_call.outcome, 'base64'),
    'isAlive', _call.node = _self OR _call.node = ANY (live_nodes(_app, _now))
  );
END $$;

${FUNCTION}.finish_call (_app text, _holder text, _slot text, _number bigint, _tag bytea, _outcome bytea,
  _max_bytes bigint) RETURNS json LANGUAGE plpgsql AS $$
BEGIN
  PERFORM take_lock(_app);
  UPDATE calls
    SET outcome = CASE WHEN use_quota(_app, _holder, 0, length(_outcome), _max_bytes => _max_bytes) THEN _outcome
      ELSE '' END
    WHERE app = _app AND holder = _holder AND slot = _slot AND number = _number AND tag = _tag AND outcome IS NULL;
  RETURN NULL;
END $$;
`
}
