-- A dump of stored format 1, as two nodes left it. Never change it: add a format instead.

SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;

CREATE SCHEMA ws_auth;

CREATE FUNCTION ws_auth.add_entry(_app text, _era bigint, _sender json, _body bytea, _max_entries bigint, _max_bytes bigint) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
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

CREATE FUNCTION ws_auth.answer(_app text, _asker text, _record bytea, _ttl integer) RETURNS json
    LANGUAGE plpgsql
    AS $$
DECLARE
  _now bigint := take_lock(_app);
  _last bigint := (SELECT id FROM answers WHERE app = _app AND asker = _asker ORDER BY id DESC LIMIT 1);
BEGIN
  INSERT INTO answers VALUES (_app, _asker, greatest(_last + 1, microseconds()), _record, _now + _ttl);
  PERFORM pg_notify(channel(_app, _asker), '');
  RETURN NULL;
END $$;

CREATE FUNCTION ws_auth.append(_app text, _sender json, _body bytea, _revocations json, _wants_nodes boolean, _slowest bigint, _max_entries bigint, _max_bytes bigint) RETURNS json
    LANGUAGE plpgsql
    AS $$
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

CREATE FUNCTION ws_auth.channel(_app text, _asker text) RETURNS text
    LANGUAGE sql
    RETURN ('ws_auth_'::text || "left"(encode(sha256(convert_to(((('ws_auth '::text || _app) || ' '::text) || _asker), 'UTF8'::name)), 'hex'::text), 32));

CREATE FUNCTION ws_auth.claim_call(_app text, _self text, _holder text, _slot text, _number bigint, _tag bytea, _claimed_era text, _ttl integer, _max_records integer) RETURNS json
    LANGUAGE plpgsql
    AS $$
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

CREATE PROCEDURE ws_auth.commit_and_give(INOUT reply json)
    LANGUAGE plpgsql
    AS $$
DECLARE _has_written boolean := pg_current_xact_id_if_assigned() IS NOT NULL;
BEGIN
  SET LOCAL synchronous_commit = off;
  COMMIT;
  -- A commit waits only if its own transaction has written something. This write leaves no dead row behind.
  IF _has_written THEN PERFORM setval('flushes', 1); END IF;
  COMMIT;
END $$;

CREATE FUNCTION ws_auth.current_era(_app text) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
DECLARE
  _era bigint;
  -- A table that is truncated or made anew has another file.
  _storage text := concat_ws(' ', extract(epoch FROM pg_postmaster_start_time()),
    pg_relation_filepath('log'),
    pg_relation_filepath('revocations'),
    pg_relation_filepath('tickets'),
    pg_relation_filepath('calls'));
BEGIN
  -- A row from a dump was written by another transaction than the one that it names.
  SELECT era INTO _era FROM eras WHERE app = _app AND storage = _storage AND xmin = written_by;
  IF FOUND THEN RETURN _era; END IF;
  -- This may wait for whoever is changing the tables. The era must not be old before anyone can see it.
  DELETE FROM eras WHERE app = _app;
  _era := microseconds();
  PERFORM add_entry(_app, _era, NULL, '', 9007199254740991, 9007199254740991);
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

CREATE FUNCTION ws_auth.end_eras() RETURNS trigger
    LANGUAGE plpgsql
    AS $$ BEGIN
  -- No era may begin until the change has committed.
  LOCK "ws_auth".eras IN SHARE ROW EXCLUSIVE MODE;
  DELETE FROM "ws_auth".eras;
  RETURN NULL;
END $$;

CREATE FUNCTION ws_auth.end_turn(_app text, _self text) RETURNS json
    LANGUAGE plpgsql
    AS $$
DECLARE _now bigint := take_lock(_app);
BEGIN
  UPDATE apps SET restorer = NULL
    WHERE app = _app AND restorer IS NOT NULL AND (restorer = _self OR restorer <> ALL (live_nodes(_app, _now)));
  INSERT INTO apps VALUES (_app) ON CONFLICT (app) DO NOTHING;
  RETURN (SELECT to_json(turns + 1) FROM apps WHERE app = _app AND restorer IS NULL);
END $$;

CREATE FUNCTION ws_auth.finish_call(_app text, _holder text, _slot text, _number bigint, _tag bytea, _outcome bytea, _max_bytes bigint) RETURNS json
    LANGUAGE plpgsql
    AS $$
BEGIN
  PERFORM take_lock(_app);
  UPDATE calls
    SET outcome = CASE WHEN use_quota(_app, _holder, 0, length(_outcome), _max_bytes => _max_bytes) THEN _outcome
      ELSE '' END
    WHERE app = _app AND holder = _holder AND slot = _slot AND number = _number AND tag = _tag AND outcome IS NULL;
  RETURN NULL;
END $$;

CREATE FUNCTION ws_auth.live_nodes(_app text, _now bigint) RETURNS text[]
    LANGUAGE plpgsql
    AS $$ BEGIN
  RETURN ARRAY(SELECT node FROM nodes WHERE app = _app AND ends > _now);
END $$;

CREATE FUNCTION ws_auth.microseconds() RETURNS bigint
    LANGUAGE sql
    RETURN ((EXTRACT(epoch FROM clock_timestamp()) * (1000000)::numeric))::bigint;

CREATE FUNCTION ws_auth.pulse(_app text, _self text, _swept bigint, _lifetime integer, _restored_era text, _has_read bigint) RETURNS json
    LANGUAGE plpgsql
    AS $$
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

CREATE FUNCTION ws_auth.put_ticket(_app text, _hash text, _record bytea, _size integer, _ttl bigint, _max_bytes bigint) RETURNS json
    LANGUAGE plpgsql
    AS $$
DECLARE _ends bigint := take_lock(_app) + _ttl;
BEGIN
  PERFORM take_ticket(_app, _hash);
  IF NOT use_quota(_app, '', 1, _size, _ends, _max_bytes => _max_bytes) THEN RETURN 'false'; END IF;
  INSERT INTO tickets VALUES (_app, _hash, _record, _size, _ends);
  RETURN 'true';
END $$;

CREATE FUNCTION ws_auth.read_backwards(_app text, _id bigint, _count integer) RETURNS json
    LANGUAGE plpgsql
    AS $$ BEGIN
  RETURN to_json(ARRAY(SELECT json_build_array(json_build_array(id, prev, era, sender), encode(body, 'base64'))
    FROM log WHERE app = _app AND id <= _id ORDER BY id DESC LIMIT _count));
END $$;

CREATE FUNCTION ws_auth.scan_revocations(_app text, _after bytea, _count integer) RETURNS json
    LANGUAGE plpgsql
    AS $$ BEGIN
  RETURN to_json(ARRAY(SELECT json_build_array(encode(digest, 'hex'), encode(record, 'base64'), at)
    FROM revocations WHERE app = _app AND digest > _after ORDER BY digest LIMIT _count));
END $$;

CREATE FUNCTION ws_auth.share_key(_app text, _offer text) RETURNS json
    LANGUAGE plpgsql
    AS $$ BEGIN
  PERFORM take_lock(_app);
  INSERT INTO apps AS known VALUES (_app, _offer)
    ON CONFLICT (app) DO UPDATE SET resume_key = _offer WHERE known.resume_key IS NULL;
  RETURN (SELECT to_json(resume_key) FROM apps WHERE app = _app);
END $$;

CREATE FUNCTION ws_auth.start_listening(_app text, _self text, _reads_log boolean) RETURNS json
    LANGUAGE plpgsql
    AS $$ BEGIN
  EXECUTE format('LISTEN %I', channel(_app, _self));
  IF _reads_log THEN EXECUTE format('LISTEN %I', channel(_app, '')); END IF;
  RETURN NULL;
END $$;

CREATE FUNCTION ws_auth.sweep(_app text, _swept bigint, _now bigint) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
DECLARE _gone record;
BEGIN
  FOR _gone IN WITH
  gone_answers AS (DELETE FROM answers WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM answers WHERE app = _app AND ends BETWEEN _swept AND _now ORDER BY ends LIMIT 1000
  )) RETURNING *),
  gone_revocations AS (DELETE FROM revocations WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM revocations WHERE app = _app AND ends BETWEEN _swept AND _now ORDER BY ends LIMIT 1000
  )) RETURNING *),
  gone_tickets AS (DELETE FROM tickets WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM tickets WHERE app = _app AND ends BETWEEN _swept AND _now ORDER BY ends LIMIT 1000
  )) RETURNING *),
  gone_calls AS (DELETE FROM calls WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM calls WHERE app = _app AND ends BETWEEN _swept AND _now ORDER BY ends LIMIT 1000
  )) RETURNING *)
    SELECT holder, count(*)::int AS records, coalesce(sum(length(outcome)), 0) AS bytes FROM gone_calls GROUP BY holder
    UNION ALL SELECT '', count(*)::int, sum(size) FROM gone_tickets HAVING count(*) > 0
  LOOP
    PERFORM use_quota(_app, _gone.holder, -_gone.records, -_gone.bytes);
  END LOOP;
  DELETE FROM quotas WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM quotas WHERE app = _app AND ends BETWEEN _swept AND _now ORDER BY ends LIMIT 1000
  ));
  RETURN NOT EXISTS (
    SELECT FROM answers WHERE app = _app AND ends BETWEEN _swept AND _now UNION ALL
    SELECT FROM revocations WHERE app = _app AND ends BETWEEN _swept AND _now UNION ALL
    SELECT FROM tickets WHERE app = _app AND ends BETWEEN _swept AND _now UNION ALL
    SELECT FROM calls WHERE app = _app AND ends BETWEEN _swept AND _now UNION ALL
    SELECT FROM quotas WHERE app = _app AND ends BETWEEN _swept AND _now
  );
END $$;

CREATE FUNCTION ws_auth.take_lock(_app text) RETURNS bigint
    LANGUAGE plpgsql
    AS $$ BEGIN
  PERFORM pg_advisory_xact_lock(hashtext('ws_auth'), hashtext(_app));
  RETURN microseconds() / 1000;
END $$;

CREATE FUNCTION ws_auth.take_ticket(_app text, _hash text) RETURNS json
    LANGUAGE plpgsql
    AS $$
DECLARE _now bigint := take_lock(_app); _era bigint := current_era(_app); _ticket record;
BEGIN
  DELETE FROM tickets WHERE app = _app AND hash = _hash RETURNING * INTO _ticket;
  -- That may have waited for a restore, which brings used tickets back.
  IF NOT FOUND OR current_era(_app) <> _era THEN RETURN NULL; END IF;
  PERFORM use_quota(_app, '', -1, -_ticket.size);
  RETURN CASE WHEN _ticket.ends > _now THEN to_json(encode(_ticket.record, 'base64')) END;
END $$;

CREATE FUNCTION ws_auth.take_turn(_app text, _self text, _turn integer) RETURNS json
    LANGUAGE plpgsql
    AS $$ BEGIN
  IF end_turn(_app, _self)::text::int IS DISTINCT FROM _turn THEN RETURN 'false'; END IF;
  UPDATE apps SET restorer = _self, turns = _turn WHERE app = _app;
  RETURN 'true';
END $$;

CREATE FUNCTION ws_auth.use_quota(_app text, _holder text, _records integer, _bytes bigint, _ends bigint DEFAULT 0, _max_records integer DEFAULT NULL::integer, _max_bytes bigint DEFAULT NULL::bigint) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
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

SET default_tablespace = '';

SET default_table_access_method = heap;

CREATE TABLE ws_auth.answers (
    app text NOT NULL,
    asker text NOT NULL,
    id bigint NOT NULL,
    record bytea NOT NULL,
    ends bigint NOT NULL
);

CREATE TABLE ws_auth.apps (
    app text NOT NULL,
    resume_key text,
    restorer text,
    turns integer DEFAULT 0 NOT NULL
);

CREATE TABLE ws_auth.calls (
    app text NOT NULL,
    holder text NOT NULL,
    slot text NOT NULL,
    number bigint NOT NULL,
    tag bytea NOT NULL,
    node text NOT NULL,
    outcome bytea,
    ends bigint NOT NULL
);

CREATE UNLOGGED TABLE ws_auth.eras (
    app text NOT NULL,
    era bigint NOT NULL,
    storage text NOT NULL,
    written_by xid NOT NULL
);

CREATE SEQUENCE ws_auth.flushes
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;

CREATE TABLE ws_auth.log (
    app text NOT NULL,
    id bigint NOT NULL,
    prev bigint NOT NULL,
    era bigint NOT NULL,
    sender json,
    body bytea NOT NULL,
    entries_before bigint NOT NULL,
    bytes_before bigint NOT NULL,
    oldest bigint NOT NULL
);
ALTER TABLE ONLY ws_auth.log ALTER COLUMN body SET STORAGE EXTERNAL;

CREATE TABLE ws_auth.nodes (
    app text NOT NULL,
    node text NOT NULL,
    restored_era text NOT NULL,
    has_read bigint NOT NULL,
    ends bigint NOT NULL
);

CREATE TABLE ws_auth.quotas (
    app text NOT NULL,
    holder text NOT NULL,
    version bigint NOT NULL,
    records integer NOT NULL,
    bytes bigint NOT NULL,
    ends bigint NOT NULL
);

CREATE TABLE ws_auth.revocations (
    app text NOT NULL,
    digest bytea NOT NULL,
    record bytea NOT NULL,
    at numeric NOT NULL,
    ends bigint
);

CREATE TABLE ws_auth.tickets (
    app text NOT NULL,
    hash text NOT NULL,
    record bytea NOT NULL,
    size integer NOT NULL,
    ends bigint NOT NULL
);

CREATE VIEW ws_auth.ws_auth_format AS
 SELECT 1 AS version;

INSERT INTO ws_auth.answers VALUES ('my%0020app', 'n1', 1797741661953064, '\x7b2276223a312c2261736b223a302c2266726f6d223a226e32227d', 1797741676952);
INSERT INTO ws_auth.answers VALUES ('my%0020app', 'n1', 1797741661968508, '\x7b2276223a312c2261736b223a312c2266726f6d223a226e32222c2276616c7565223a7b7d7d', 1797741676968);
INSERT INTO ws_auth.answers VALUES ('my%0020app', 'n1', 1797741661971521, '\x7b2276223a312c2261736b223a322c2266726f6d223a226e32222c2276616c7565223a7b7d7d', 1797741676971);

INSERT INTO ws_auth.apps VALUES ('my%0020app', 'i9uWyhTNSHhe7U0FNAUcWwppEhqQKOfIxpX3eoOV83U', NULL, 0);

INSERT INTO ws_auth.calls VALUES ('my%0020app', 'alice', 's%002f1', 7, '\x6669727374', 'n1', '\x22c3a922', 32503680000000);

INSERT INTO ws_auth.eras VALUES ('my%0020app', 1797741661921155, '1797741661.872803 base/5/16405 base/5/16426 base/5/16433 base/5/16440', '726');

INSERT INTO ws_auth.log VALUES ('my%0020app', 1797741661921435, 0, 1797741661921155, NULL, '\x', 0, 0, 1797741661921435);
INSERT INTO ws_auth.log VALUES ('my%0020app', 1797741661960198, 1797741661921435, 1797741661921155, '{"id":"n1","sequence":1}', '\x530000000c7b22726f6f6d223a2261227d540000000468c3a900', 1, 0, 1797741661921435);
INSERT INTO ws_auth.log VALUES ('my%0020app', 1797741661962168, 1797741661960198, 1797741661921155, '{"id":"n1","sequence":2,"after":{"era":"1797741661921155","id":"1797741661960198"}}', '\x530000000c7b22726f6f6d223a2261227d420000000200ff', 2, 26, 1797741661921435);
INSERT INTO ws_auth.log VALUES ('my%0020app', 1797741661966219, 1797741661962168, 1797741661921155, '{"id":"n1","sequence":3,"after":{"era":"1797741661921155","id":"1797741661962168"}}', '\x520000007b7b2261736b223a312c227265766f636174696f6e223a7b226b696e64223a2275736572222c2276616c7565223a22616c696365222c22697373756572223a2268747470733a2f2f69642e74657374222c226174223a313730303030303030303030302c22756e74696c223a33323530333638303030303030307d7d', 3, 50, 1797741661921435);
INSERT INTO ws_auth.log VALUES ('my%0020app', 1797741661970026, 1797741661966219, 1797741661921155, '{"id":"n1","sequence":4,"after":{"era":"1797741661921155","id":"1797741661966219"}}', '\x520000005d7b2261736b223a322c227265766f636174696f6e223a7b226b696e64223a2275736572222c2276616c7565223a22626f625c7530303030222c226174223a313730303030303030303030317d2c2274656e616e74223a2261636d65227d', 4, 178, 1797741661921435);

INSERT INTO ws_auth.nodes VALUES ('my%0020app', 'n2', '1797741661921155', 1797741661921435, 1);
INSERT INTO ws_auth.nodes VALUES ('my%0020app', 'n1', '1797741661921155', 1797741661921435, 1);

INSERT INTO ws_auth.quotas VALUES ('my%0020app', '', 1797741661973081, 1, 282, 32503680000000);
INSERT INTO ws_auth.quotas VALUES ('my%0020app', 'alice', 1797741661975654, 1, 4, 32503680000000);

INSERT INTO ws_auth.revocations VALUES ('my%0020app', '\x1b3651d81ba36b339aaf8a403765e4b33def366279c639b76c3db5255272f8eb', '\x7b2276223a312c226b696e64223a2275736572222c2276616c7565223a22616c696365222c22697373756572223a2268747470733a2f2f69642e74657374222c22756e74696c223a33323530333638303030303030307d', 1700000000000, 32503680000000);
INSERT INTO ws_auth.revocations VALUES ('my%0020app', '\x31558b9eb0b09e74e7e341f133de57edc24318b7167490bd0f630381a185a4d4', '\x7b2276223a312c226b696e64223a2275736572222c2276616c7565223a22626f625c7530303030222c2274656e616e74223a2261636d65227d', 1700000000001, NULL);

INSERT INTO ws_auth.tickets VALUES ('my%0020app', 'hash', '\x7b2276223a312c2276616c7565223a226964656e74697479227d', 282, 32503680000000);

SELECT pg_catalog.setval('ws_auth.flushes', 1, true);

ALTER TABLE ONLY ws_auth.answers
    ADD CONSTRAINT answers_pkey PRIMARY KEY (app, asker, id);

ALTER TABLE ONLY ws_auth.apps
    ADD CONSTRAINT apps_pkey PRIMARY KEY (app);

ALTER TABLE ONLY ws_auth.calls
    ADD CONSTRAINT calls_pkey PRIMARY KEY (app, holder, slot, number);

ALTER TABLE ONLY ws_auth.eras
    ADD CONSTRAINT eras_pkey PRIMARY KEY (app);

ALTER TABLE ONLY ws_auth.log
    ADD CONSTRAINT log_pkey PRIMARY KEY (app, id);

ALTER TABLE ONLY ws_auth.nodes
    ADD CONSTRAINT nodes_pkey PRIMARY KEY (app, node);

ALTER TABLE ONLY ws_auth.quotas
    ADD CONSTRAINT quotas_pkey PRIMARY KEY (app, holder, version);

ALTER TABLE ONLY ws_auth.revocations
    ADD CONSTRAINT revocations_pkey PRIMARY KEY (app, digest);

ALTER TABLE ONLY ws_auth.tickets
    ADD CONSTRAINT tickets_pkey PRIMARY KEY (app, hash);

CREATE INDEX answers_ends ON ws_auth.answers USING btree (app, ends) WHERE (ends IS NOT NULL);

CREATE INDEX calls_ends ON ws_auth.calls USING btree (app, ends) WHERE (ends IS NOT NULL);

CREATE INDEX quotas_ends ON ws_auth.quotas USING btree (app, ends) WHERE (ends IS NOT NULL);

CREATE INDEX revocations_ends ON ws_auth.revocations USING btree (app, ends) WHERE (ends IS NOT NULL);

CREATE INDEX tickets_ends ON ws_auth.tickets USING btree (app, ends) WHERE (ends IS NOT NULL);

CREATE TRIGGER end_eras AFTER INSERT OR DELETE OR UPDATE ON ws_auth.calls FOR EACH STATEMENT WHEN ((current_setting('ws_auth.is_broker'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION ws_auth.end_eras();

ALTER TABLE ws_auth.calls ENABLE ALWAYS TRIGGER end_eras;

CREATE TRIGGER end_eras AFTER INSERT OR DELETE OR UPDATE ON ws_auth.log FOR EACH STATEMENT WHEN ((current_setting('ws_auth.is_broker'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION ws_auth.end_eras();

ALTER TABLE ws_auth.log ENABLE ALWAYS TRIGGER end_eras;

CREATE TRIGGER end_eras AFTER INSERT OR DELETE OR UPDATE ON ws_auth.revocations FOR EACH STATEMENT WHEN ((current_setting('ws_auth.is_broker'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION ws_auth.end_eras();

ALTER TABLE ws_auth.revocations ENABLE ALWAYS TRIGGER end_eras;

CREATE TRIGGER end_eras AFTER INSERT OR DELETE OR UPDATE ON ws_auth.tickets FOR EACH STATEMENT WHEN ((current_setting('ws_auth.is_broker'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION ws_auth.end_eras();

ALTER TABLE ws_auth.tickets ENABLE ALWAYS TRIGGER end_eras;
