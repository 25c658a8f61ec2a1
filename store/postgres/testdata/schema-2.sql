-- A database of schema version 2, as writeDump leaves it.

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

CREATE SCHEMA titanic;

CREATE TYPE titanic.state AS ENUM (
    'scheduled',
    'pending',
    'running',
    'done',
    'failed'
);

CREATE FUNCTION titanic.check_options(options jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF jsonb_typeof(options) <> 'object' THEN
        PERFORM titanic.refuse('the options must be a JSON object, such as {"priority": 5}');
    END IF;
    PERFORM titanic.refuse(fault) FROM jsonb_each(options) o, titanic.option_fault(o.key, o.value) fault WHERE fault IS NOT NULL;
    IF titanic.parse_duration(options -> 'delay') > 0 AND options ->> 'run_at' IS NOT NULL THEN
        PERFORM titanic.refuse('options "delay" and "run_at" are both set; give one');
    ELSIF options ->> 'ordered' = 'true' AND options ->> 'group' IS NULL THEN
        PERFORM titanic.refuse('option "ordered" needs "group"; name the group whose jobs run in order');
    ELSIF options ->> 'gather' = 'true' AND options ->> 'coalesce' IS NULL THEN
        PERFORM titanic.refuse('option "gather" needs "coalesce"; name the job that gathers the frames');
    END IF;
    PERFORM titanic.refuse(format('option "after" names the job %s, which is unknown or closed', parent))
    FROM jsonb_array_elements_text(nullif(options -> 'after', 'null')) parent
    WHERE (SELECT true FROM titanic.jobs WHERE id = coalesce((SELECT job FROM titanic.aliases WHERE id = parent::uuid), parent::uuid)) IS NULL
        AND (SELECT true FROM titanic.inbox WHERE id = parent::uuid) IS NULL;
END $$;

CREATE FUNCTION titanic.digest(body bytea) RETURNS bytea
    LANGUAGE plpgsql IMMUTABLE
    AS $$
DECLARE
    lengths bytea := '\x01';
    rest integer := length(body);
BEGIN
    LOOP
        lengths := lengths || set_byte('\x00', 0, rest & 127 | CASE WHEN rest > 127 THEN 128 ELSE 0 END);
        rest := rest >> 7;
        EXIT WHEN rest = 0;
    END LOOP;
    RETURN sha256(lengths || body);
END $$;

CREATE FUNCTION titanic.fill_reserve() RETURNS void
    LANGUAGE sql
    AS $$
    INSERT INTO titanic.reserve SELECT generate_series(1, 2800)
$$;

CREATE FUNCTION titanic.first_of(series uuid) RETURNS uuid
    LANGUAGE plpgsql STABLE STRICT
    AS $$
BEGIN
    RETURN coalesce(
        (SELECT id FROM titanic.jobs WHERE order_id = series AND finished_at IS NULL ORDER BY blocked IS TRUE, accepted LIMIT 1),
        (SELECT id FROM titanic.jobs WHERE coalesce_id = series AND finished_at IS NULL ORDER BY blocked IS TRUE, accepted LIMIT 1));
END $$;

CREATE FUNCTION titanic.input_size(job uuid) RETURNS bigint
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    RETURN (SELECT coalesce(sum(cardinality(nths) * coalesce(
        (SELECT nullif(reply_size, 0) FROM titanic.jobs WHERE id = parent), (SELECT reply_size FROM titanic.closed_parents WHERE id = parent))), 0)
    FROM titanic.edges WHERE child = job AND ended = 1);
END $$;

CREATE FUNCTION titanic.inputs(job uuid) RETURNS bytea[]
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    RETURN ARRAY(SELECT CASE WHEN ended = 1 THEN uuid_send(parent) || coalesce(
        (SELECT frames FROM titanic.replies WHERE id = parent), (SELECT reply FROM titanic.closed_parents WHERE id = parent), '') END
    FROM titanic.edges, unnest(nths) nth WHERE child = job ORDER BY nth);
END $$;

CREATE FUNCTION titanic.is_run_at(value jsonb) RETURNS boolean
    LANGUAGE plpgsql IMMUTABLE
    AS $_$
DECLARE
    day integer[] := regexp_match(value #>> '{}',
        '^([0-9]{4})-(0[1-9]|1[0-2])-([0-9]{2})T(?:[01][0-9]|2[0-3])(?::[0-5][0-9]){2}(?:\.[0-9]+)?(?:Z|[+-](?:[01][0-9]|2[0-3]):[0-5][0-9])$');
BEGIN
    -- The calendar repeats every 400 years, and PostgreSQL has no year 0.
    RETURN day[1] <= 2200 AND extract(month FROM make_date(day[1] + 400, day[2], 1) + (day[3] - 1)) = day[2];
END $_$;

CREATE FUNCTION titanic.jobs_deleted() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
DECLARE
    held record;
    remaining integer;
BEGIN
    -- In order, as everyone locks keys. A cleanup frees the rest of a job that has very many.
    FOR held IN
        WITH holders AS (
            DELETE FROM titanic.key_holders WHERE ctid = ANY (ARRAY(
                SELECT h.ctid FROM old_jobs o, LATERAL (SELECT ctid FROM titanic.key_holders WHERE job = o.id LIMIT 100) h WHERE o.links > 0))
            RETURNING service, key, jobs
        )
        SELECT service, key, sum(jobs) AS jobs FROM (SELECT service, key, 1 AS jobs FROM old_jobs WHERE holds_key UNION ALL TABLE holders) freed
        GROUP BY service, key ORDER BY service, key
    LOOP
        UPDATE titanic.keys SET live = live - held.jobs WHERE service = held.service AND key = held.key RETURNING live INTO remaining;
        IF remaining <= 0 THEN
            DELETE FROM titanic.keys WHERE service = held.service AND key = held.key;
        END IF;
    END LOOP;
    DELETE FROM titanic.requests WHERE id = ANY (ARRAY(SELECT id FROM old_jobs));
    DELETE FROM titanic.replies WHERE id = ANY (ARRAY(SELECT id FROM old_jobs WHERE state = 'done'));
    INSERT INTO titanic.counts AS c (service, state, jobs, bytes)
    SELECT service, state, -count(*), -sum(request_size + reply_size) FROM old_jobs GROUP BY service, state
    ON CONFLICT (service, state, slot) DO UPDATE SET jobs = c.jobs + excluded.jobs, bytes = c.bytes + excluded.bytes;
    RETURN NULL;
END $$;

CREATE FUNCTION titanic.jobs_inserted() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO titanic.counts AS c (service, state, jobs, bytes)
    SELECT service, state, count(*), sum(request_size + reply_size) FROM new_jobs GROUP BY service, state
    ON CONFLICT (service, state, slot) DO UPDATE SET jobs = c.jobs + excluded.jobs, bytes = c.bytes + excluded.bytes;
    RETURN NULL;
END $$;

CREATE FUNCTION titanic.jobs_updated() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO titanic.counts AS c (service, state, jobs, bytes)
    SELECT service, state, sum(sign), sum(sign * (request_size + reply_size)) FROM (
        SELECT service, state, request_size, reply_size, 1 AS sign FROM new_jobs UNION ALL
        SELECT service, state, request_size, reply_size, -1 FROM old_jobs
    ) changes GROUP BY service, state
    ON CONFLICT (service, state, slot) DO UPDATE SET jobs = c.jobs + excluded.jobs, bytes = c.bytes + excluded.bytes;
    RETURN NULL;
END $$;

CREATE FUNCTION titanic.latest_request(job uuid) RETURNS bytea
    LANGUAGE plpgsql
    AS $$
BEGIN
    RETURN (SELECT frames FROM titanic.requests WHERE id = job);
END $$;

CREATE FUNCTION titanic.option_fault(name text, value jsonb) RETURNS text
    LANGUAGE plpgsql
    AS $_$
DECLARE
    kind text := jsonb_typeof(value);
    whole numeric := CASE WHEN kind = 'number' AND value::text ~ '^-?[0-9]+$' THEN value::text::numeric END;
    ok boolean;
    want text;
BEGIN
    IF name IN ('key', 'group', 'coalesce') THEN
        ok := kind = 'string' AND length(convert_to(value #>> '{}', 'UTF8')) BETWEEN 1 AND 1024;
        want := 'a string of 1 to 1024 bytes';
    ELSIF name = 'delay' THEN
        ok := titanic.parse_duration(value) >= 0;
        want := 'a duration with a unit, such as "90s", of at most 100 years';
    ELSIF name IN ('timeout', 'time_limit', 'ttl', 'keep') THEN
        ok := titanic.parse_duration(value) > 0;
        want := 'a duration above zero with a unit, such as "90s", of at most 100 years';
    ELSIF name = 'run_at' THEN
        ok := titanic.is_run_at(value);
        want := 'an RFC 3339 time, such as "2030-01-02T15:04:05Z", not after the year 2200';
    ELSIF name = 'priority' THEN
        ok := whole BETWEEN -2147483648 AND 2147483647;
        want := 'a whole number from -2147483648 to 2147483647';
    ELSIF name = 'max_attempts' THEN
        ok := whole BETWEEN 1 AND 2147483647;
        want := 'a whole number from 1 to 2147483647';
    ELSIF name IN ('envelope', 'inputs', 'ordered', 'gather') THEN
        ok := kind = 'boolean';
        want := 'true or false';
    ELSIF name = 'when' THEN
        ok := value IN ('"done"', '"ended"');
        want := '"done" or "ended"';
    ELSIF name = 'after' THEN
        IF kind = 'array' THEN
            SELECT count(*) <= 10000 AND count(*) = count(*) FILTER (WHERE id::text ~* '^"([0-9a-f]{32}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12})"$')
            INTO ok FROM jsonb_array_elements(value) id;
        END IF;
        want := 'an array of at most 10000 UUIDs';
    ELSIF name = 'meta' THEN
        IF kind = 'object' THEN
            SELECT coalesce(bool_and(m.key <> '' AND jsonb_typeof(m.value) = 'string') AND sum(length(convert_to(m.key || (m.value #>> '{}'), 'UTF8'))) <= 4096, true)
            INTO ok FROM jsonb_each(value) m;
        END IF;
        want := 'an object of named strings, such as {"order": "17"}, with at most 4096 bytes of names and values';
    ELSE
        RETURN format('unknown option "%s"; the options are key, delay, run_at, priority, timeout, time_limit, max_attempts, '
            'ttl, keep, envelope, after, when, inputs, group, ordered, coalesce, gather and meta', left(name, 64));
    END IF;
    RETURN CASE WHEN kind <> 'null' AND ok IS NOT TRUE THEN format('option "%s" must be %s', name, want) END;
END $_$;

CREATE FUNCTION titanic.parse_duration(value jsonb) RETURNS numeric
    LANGUAGE plpgsql IMMUTABLE
    AS $_$
DECLARE
    rest text := btrim(value #>> '{}', E' \t\r\n');
    part text[];
    total numeric := 0;
BEGIN
    IF jsonb_typeof(value) <> 'string' OR length(rest) > 1000 THEN
        RETURN NULL;
    ELSIF rest ~ '^[+-]?0$' THEN
        RETURN 0;
    ELSIF rest ~ '^\+([0-9.]+(ns|us|ms|s|m|h))+$' THEN
        rest := substr(rest, 2);
    END IF;
    LOOP
        part := regexp_match(rest, '^([0-9]+\.?[0-9]*|\.[0-9]+)[ \t\r\n]*([^0-9. \t\r\n]+)[ \t\r\n]*(.*)$');
        total := total + part[1]::numeric * CASE
            WHEN part[2] = 'M' THEN NULL -- it might mean months
            WHEN part[2] ~* '^ns$' THEN 1
            WHEN part[2] ~* '^us$' OR convert_to(part[2], 'UTF8') IN ('\xc2b573', '\xcebc73') THEN 1e3
            WHEN part[2] ~* '^ms$' THEN 1e6
            WHEN part[2] ~* '^(s|secs?|seconds?)$' THEN 1e9
            WHEN part[2] ~* '^(m|mins?|minutes?)$' THEN 60e9
            WHEN part[2] ~* '^(h|hr|hours?)$' THEN 3600e9
            WHEN part[2] ~* '^(d|days?)$' THEN 86400e9
        END;
        rest := part[3];
        EXIT WHEN total IS NULL OR rest = '';
    END LOOP;
    RETURN CASE WHEN total <= 100 * 365 * 86400e9 THEN trunc(total) END;
END $_$;

CREATE FUNCTION titanic.refuse(message text) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    RAISE invalid_parameter_value USING MESSAGE = message;
END $$;

CREATE FUNCTION titanic.submit(service text, body bytea, options jsonb DEFAULT '{}'::jsonb) RETURNS uuid
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET standard_conforming_strings TO 'on'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    name bytea := convert_to(service, 'UTF8');
    given_key bytea := convert_to(options ->> 'key', 'UTF8');
    bound titanic.submit_limits;
    job uuid;
    same_body boolean;
BEGIN
    IF name IS NULL OR length(name) NOT BETWEEN 1 AND 255 OR encode(name, 'hex') ~ '^(..)*([01].|7f|c2[89].)' THEN
        PERFORM titanic.refuse('the service name must have 1 to 255 bytes and no control characters');
    ELSIF service LIKE 'titanic.%' OR service LIKE 'mmi.%' THEN
        PERFORM titanic.refuse('service names that start with "titanic." or "mmi." are reserved; choose another');
    ELSIF body IS NULL THEN
        PERFORM titanic.refuse('the body is NULL; give a value, which may be empty');
    END IF;
    options := coalesce(options, '{}');

    IF given_key IS NOT NULL THEN
        SELECT * INTO job, same_body FROM (
            SELECT encode(substring(k.ids FOR 16), 'hex')::uuid, substring(k.digest FOR 32) = titanic.digest(body), 0::bigint
            FROM titanic.keys k WHERE k.service = name AND k.key = given_key
            UNION ALL
            SELECT i.id, i.body = submit.body, i.place FROM titanic.inbox i WHERE i.service = name AND i.key = given_key
            ORDER BY 3 LIMIT 1
        ) holder;
        IF same_body THEN
            PERFORM titanic.check_options(options - 'after'); -- they may have been closed since
            RETURN job;
        ELSIF NOT same_body THEN
            RAISE unique_violation USING MESSAGE = 'option "key" is in use by a job with a different body; use another key, or close that job';
        END IF;
    END IF;
    IF options <> '{}' THEN
        PERFORM titanic.check_options(options);
    END IF;

    FOR bound IN SELECT * FROM titanic.submit_limits l WHERE l.service IN ('', name, '\x00') ORDER BY l.service = '\x00', l.service LIMIT 2 LOOP
        IF length(body) > nullif(bound.max_size, 0) THEN
            RAISE program_limit_exceeded USING MESSAGE =
                format('the request is over the limit of %s bytes; send less, or raise the server''s --max-size', bound.max_size);
        END IF;
        CONTINUE WHEN bound.max_jobs = 0 AND bound.max_bytes = 0;
        IF (SELECT coalesce(sum(c.jobs), 0) >= nullif(bound.max_jobs, 0) OR coalesce(sum(c.bytes), 0) + length(body) > nullif(bound.max_bytes, 0)
            FROM titanic.counts c WHERE bound.service = '' OR c.service = name) THEN
            RAISE configuration_limit_exceeded USING MESSAGE = 'the store is full: a quota is reached; close jobs or raise it';
        END IF;
    END LOOP;

    -- A version 7 UUID with the mark that fromInbox looks for.
    job := overlay(overlay(encode(uuid_send(gen_random_uuid()), 'hex')
        PLACING lpad(to_hex((extract(epoch FROM clock_timestamp()) * 1000)::bigint), 12, '0') || '7' FROM 1) PLACING '5153' FROM 19);
    INSERT INTO titanic.inbox (id, service, key, options, body) VALUES (job, name, given_key, convert_to(options::text, 'UTF8'), body);
    PERFORM pg_notify('titanic', 'inbox');
    RETURN job;
END $$;

SET default_tablespace = '';

SET default_table_access_method = heap;

CREATE TABLE titanic.adopted (
    id uuid NOT NULL
);

CREATE TABLE titanic.aliases (
    id uuid NOT NULL,
    job uuid NOT NULL
);

CREATE TABLE titanic.closed_parents (
    id uuid NOT NULL,
    ended smallint NOT NULL,
    reply_size bigint NOT NULL,
    reply bytea
);

CREATE TABLE titanic.counts (
    jobs bigint NOT NULL,
    bytes bigint NOT NULL,
    slot integer DEFAULT pg_backend_pid() NOT NULL,
    state titanic.state NOT NULL,
    service bytea NOT NULL
)
WITH (fillfactor='50');

CREATE TABLE titanic.edges (
    parent uuid NOT NULL,
    child uuid NOT NULL,
    ended smallint NOT NULL,
    nths integer[] NOT NULL
);

CREATE SEQUENCE titanic.places
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;

CREATE TABLE titanic.follow_ups (
    cleanup boolean NOT NULL,
    place bigint DEFAULT nextval('titanic.places'::regclass) NOT NULL,
    id uuid NOT NULL,
    after uuid,
    series_lock integer
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='20000');

CREATE TABLE titanic.inbox (
    id uuid NOT NULL,
    place bigint DEFAULT nextval('titanic.places'::regclass) NOT NULL,
    service bytea NOT NULL,
    key bytea,
    options bytea NOT NULL,
    body bytea NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='5000');

CREATE TABLE titanic.jobs (
    id uuid NOT NULL,
    owner uuid,
    owner_call bigint,
    place bigint DEFAULT nextval('titanic.places'::regclass) NOT NULL,
    priority bigint NOT NULL,
    timeout bigint NOT NULL,
    max_attempts bigint NOT NULL,
    keep bigint NOT NULL,
    attempts bigint NOT NULL,
    timeouts bigint NOT NULL,
    request_size bigint NOT NULL,
    reply_size bigint NOT NULL,
    created_at timestamp with time zone,
    run_at timestamp with time zone,
    started_at timestamp with time zone,
    finished_at timestamp with time zone,
    expires_at timestamp with time zone,
    rank bigint GENERATED ALWAYS AS (
CASE state
    WHEN 'pending'::titanic.state THEN (- priority)
    ELSE (0)::bigint
END) STORED NOT NULL,
    due_at timestamp with time zone GENERATED ALWAYS AS (
CASE
    WHEN (state = 'scheduled'::titanic.state) THEN LEAST(run_at, expires_at)
    WHEN (finished_at IS NULL) THEN expires_at
    WHEN (keep > 0) THEN (((finished_at AT TIME ZONE 'UTC'::text) + (((keep / 1000))::double precision * '00:00:00.000001'::interval)) AT TIME ZONE 'UTC'::text)
    ELSE NULL::timestamp with time zone
END) STORED,
    state titanic.state NOT NULL,
    envelope boolean NOT NULL,
    holds_key boolean NOT NULL,
    service bytea NOT NULL,
    key bytea NOT NULL,
    last_error bytea NOT NULL,
    time_limit bigint,
    recoveries bigint,
    cause bigint,
    token bigint,
    lease bigint,
    lease_end timestamp with time zone,
    started_before timestamp with time zone,
    worker bytea,
    progress bytea,
    checkpoint bytea,
    progress_at timestamp with time zone,
    history bytea,
    meta bytea,
    meta_pairs bigint[],
    group_name bytea,
    ordered boolean,
    coalesce_name bytea,
    gather boolean,
    frame_count bigint,
    group_id uuid,
    order_id uuid,
    coalesce_id uuid,
    accepted bigint,
    run_when bigint,
    inputs boolean,
    max_size bigint,
    parents bigint,
    awaited bigint,
    failed_parents bigint,
    failed_parent uuid,
    links bigint,
    blocked boolean,
    blocked_run_at timestamp with time zone
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='20000', autovacuum_vacuum_cost_limit='2000', vacuum_index_cleanup='true');

CREATE TABLE titanic.key_holders (
    job uuid NOT NULL,
    jobs integer NOT NULL,
    service bytea NOT NULL,
    key bytea NOT NULL
);

CREATE TABLE titanic.keys (
    live integer NOT NULL,
    service bytea NOT NULL,
    key bytea NOT NULL,
    digest bytea NOT NULL,
    ids bytea NOT NULL
);

CREATE TABLE titanic.overdue (
    server uuid NOT NULL,
    group_id uuid NOT NULL,
    attempts bigint NOT NULL,
    service bytea NOT NULL
);

CREATE TABLE titanic.pauses (
    service bytea NOT NULL
);

CREATE TABLE titanic.rates (
    spent double precision NOT NULL,
    at timestamp with time zone NOT NULL,
    full_in double precision NOT NULL,
    service bytea NOT NULL
)
WITH (fillfactor='50');

CREATE TABLE titanic.replies (
    id uuid NOT NULL,
    frames bytea NOT NULL
);
ALTER TABLE ONLY titanic.replies ALTER COLUMN frames SET STORAGE EXTERNAL;

CREATE TABLE titanic.requests (
    id uuid NOT NULL,
    frames bytea NOT NULL
);
ALTER TABLE ONLY titanic.requests ALTER COLUMN frames SET STORAGE EXTERNAL;

CREATE TABLE titanic.reserve (
    filler integer
)
WITH (fillfactor='10');

ALTER TABLE ONLY titanic.reserve REPLICA IDENTITY FULL;

CREATE TABLE titanic.server_values (
    name bytea NOT NULL,
    value bytea NOT NULL
);

CREATE TABLE titanic.servers (
    id uuid NOT NULL,
    expires_at timestamp with time zone NOT NULL,
    watching boolean NOT NULL
)
WITH (fillfactor='50');

CREATE TABLE titanic.submit_limits (
    service bytea NOT NULL,
    max_size bigint NOT NULL,
    max_jobs bigint NOT NULL,
    max_bytes bigint NOT NULL
);

CREATE TABLE titanic.ticks (
    name bytea NOT NULL,
    at timestamp with time zone
);

CREATE TABLE titanic.turns (
    group_id uuid NOT NULL,
    priority bigint NOT NULL,
    turn bigint DEFAULT nextval('titanic.places'::regclass) NOT NULL,
    service bytea NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='20000');

CREATE TABLE titanic.version (
    version integer NOT NULL
);

ALTER TABLE ONLY titanic.version REPLICA IDENTITY FULL;

INSERT INTO titanic.closed_parents VALUES ('01a2972d-bf24-776c-b424-20cb909ba616', 1, 5, '\x737e36ce057265706c79');

INSERT INTO titanic.counts VALUES (1, 1, 935, 'running', '\x6563686f');
INSERT INTO titanic.counts VALUES (1, 1, 935, 'scheduled', '\x6563686f');
INSERT INTO titanic.counts VALUES (1, 4, 935, 'pending', '\x6563686f');
INSERT INTO titanic.counts VALUES (0, 0, 935, 'done', '\x6563686f');
INSERT INTO titanic.counts VALUES (1, 2, 936, 'pending', '\x6563686f');

INSERT INTO titanic.edges VALUES ('01a2972d-bf24-776c-b424-20cb909ba616', '01a2972d-bf24-7771-94bb-6c31b69e6e36', 1, '{0}');

INSERT INTO titanic.inbox VALUES ('01a2972d-c081-7792-9f51-53af12590ca6', 11, '\x6563686f', '\x696e626f78', '\x7b226b6579223a2022696e626f78227d', '\x62792053514c');

INSERT INTO titanic.jobs VALUES ('01a2972d-bdb8-77c7-ab19-cffd3825c0b5', NULL, NULL, 2, -1099511627771, 0, 0, 0, 0, 0, 1, 0, '2026-12-21 05:58:07.185704+00', NULL, NULL, NULL, NULL, DEFAULT, DEFAULT, 'scheduled', false, true, '\x6563686f', '\x6f726465726564', '\x', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '\x7b226f72646572223a223137227d', '{3817842628954589963}', '\x67', true, NULL, NULL, NULL, 'f55ca66e-49e4-7c5a-a52c-a305ebb7257c', 'c298f928-0267-ff24-2d5b-93e37963ca1b', NULL, 2, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, true, '2026-12-21 05:58:07.185704+00');
INSERT INTO titanic.jobs VALUES ('01a2972d-bdb8-77c4-b125-d969298ee16d', 'e50fded9-ccf5-400e-808e-3a23a16668a3', 4, 4, -1099511627771, 0, 0, 0, 2, 0, 1, 0, '2026-12-21 05:58:07.185704+00', '2026-12-21 05:58:07.362844+00', '2026-12-21 05:58:07.389167+00', NULL, NULL, DEFAULT, DEFAULT, 'running', false, true, '\x6563686f', '\x6f726465726564', '\x6f6e6365', NULL, NULL, NULL, -8300539186000816999, 43200000000000, '2026-12-21 17:58:07.396062+00', '2026-12-21 05:58:07.337552+00', '\x7365636f6e64', NULL, '\x726f772035', '2026-12-21 05:58:07.393607+00', '\x9bed8a91200000000000000001be6a9f0d85512dc50006631e8ab1c0500006631e8ab2231c056669727374057265747279046f6e6365', '\x7b226f72646572223a223137227d', '{3817842628954589963}', '\x67', true, NULL, NULL, NULL, 'f55ca66e-49e4-7c5a-a52c-a305ebb7257c', 'c298f928-0267-ff24-2d5b-93e37963ca1b', NULL, 1, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO titanic.jobs VALUES ('01a2972d-bf24-7771-94bb-6c31b69e6e36', NULL, NULL, 7, 0, 0, 0, 0, 0, 0, 4, 0, '2026-12-21 05:58:07.404626+00', '2026-12-21 05:58:07.450715+00', NULL, NULL, NULL, DEFAULT, DEFAULT, 'pending', false, false, '\x6563686f', '\x666c6f77', '\x', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '\x', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 7, NULL, true, NULL, 1, NULL, NULL, NULL, 8, NULL, NULL);
INSERT INTO titanic.jobs VALUES ('01a2972d-bf72-7748-b113-3081018265af', NULL, NULL, 10, 0, 0, 0, 0, 0, 0, 2, 0, '2026-12-21 05:58:07.502359+00', '2026-12-21 05:58:07.502359+00', NULL, NULL, NULL, DEFAULT, DEFAULT, 'pending', false, false, '\x6563686f', '\x6d6572676564', '\x', 60000000000, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, '\x', NULL, NULL, NULL, '\x63', true, 2, NULL, NULL, '99a2bb2a-af10-1857-97d6-ee8181f1727a', 10, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 8, NULL, NULL);

INSERT INTO titanic.key_holders VALUES ('01a2972d-bf24-7771-94bb-6c31b69e6e36', 1, '\x746974616e69632e666c6f77', '\x666c6f77');
INSERT INTO titanic.key_holders VALUES ('01a2972d-bf72-7748-b113-3081018265af', 2, '\x6563686f', '\x6d6572676564');

INSERT INTO titanic.keys VALUES (2, '\x6563686f', '\x6f726465726564', '\x68d2b0b601921697bc034e8bc351d75ea4be99b66a134f2daf352561c9fdd859', '\x01a2972dbdb877c4b125d969298ee16d01a2972dbdb877c7ab19cffd3825c0b5');
INSERT INTO titanic.keys VALUES (1, '\x746974616e69632e666c6f77', '\x666c6f77', '\x23021a8f50c634082f4a5f5fc4d994d4769792abbd0ebac37ea2fadb8c38898c', '\x01a2972dbf24776cb42420cb909ba61601a2972dbf24777194bb6c31b69e6e36');
INSERT INTO titanic.keys VALUES (2, '\x6563686f', '\x6d6572676564', '\x83a2854b518b4d63ffa99fc17fe9305d554fb4c2fb61601177adf8f99714deee', '\x01a2972dbf727748b1133081018265af01a2972dbf727748b1133081018265af');

INSERT INTO titanic.requests VALUES ('01a2972d-bdb8-77c4-b125-d969298ee16d', '\x88b1f8d00167');
INSERT INTO titanic.requests VALUES ('01a2972d-bdb8-77c7-ab19-cffd3825c0b5', '\xb73564b50167');
INSERT INTO titanic.requests VALUES ('01a2972d-bf24-7771-94bb-6c31b69e6e36', '\xaa355a09046c696e6b');
INSERT INTO titanic.requests VALUES ('01a2972d-bf72-7748-b113-3081018265af', '\xa7b6196401310132');

INSERT INTO titanic.server_values VALUES ('\x6e616d65', '\x76616c7565');

INSERT INTO titanic.version VALUES (2);

SELECT pg_catalog.setval('titanic.places', 11, true);

ALTER TABLE ONLY titanic.adopted
    ADD CONSTRAINT adopted_pkey PRIMARY KEY (id);

ALTER TABLE ONLY titanic.aliases
    ADD CONSTRAINT aliases_pkey PRIMARY KEY (id);

ALTER TABLE ONLY titanic.closed_parents
    ADD CONSTRAINT closed_parents_pkey PRIMARY KEY (id);

ALTER TABLE ONLY titanic.counts
    ADD CONSTRAINT counts_pkey PRIMARY KEY (service, state, slot);

ALTER TABLE ONLY titanic.edges
    ADD CONSTRAINT edges_pkey PRIMARY KEY (parent, child);

ALTER TABLE ONLY titanic.follow_ups
    ADD CONSTRAINT follow_ups_pkey PRIMARY KEY (cleanup, place);

ALTER TABLE ONLY titanic.inbox
    ADD CONSTRAINT inbox_pkey PRIMARY KEY (id);

ALTER TABLE ONLY titanic.inbox
    ADD CONSTRAINT inbox_place_key UNIQUE (place);

ALTER TABLE ONLY titanic.jobs
    ADD CONSTRAINT jobs_pkey PRIMARY KEY (id);

ALTER TABLE ONLY titanic.key_holders
    ADD CONSTRAINT key_holders_pkey PRIMARY KEY (job, service, key);

ALTER TABLE ONLY titanic.keys
    ADD CONSTRAINT keys_pkey PRIMARY KEY (service, key);

ALTER TABLE ONLY titanic.overdue
    ADD CONSTRAINT overdue_pkey PRIMARY KEY (service, server, group_id);

ALTER TABLE ONLY titanic.pauses
    ADD CONSTRAINT pauses_pkey PRIMARY KEY (service);

ALTER TABLE ONLY titanic.rates
    ADD CONSTRAINT rates_pkey PRIMARY KEY (service);

ALTER TABLE ONLY titanic.replies
    ADD CONSTRAINT replies_pkey PRIMARY KEY (id);

ALTER TABLE ONLY titanic.requests
    ADD CONSTRAINT requests_pkey PRIMARY KEY (id);

ALTER TABLE ONLY titanic.server_values
    ADD CONSTRAINT server_values_pkey PRIMARY KEY (name);

ALTER TABLE ONLY titanic.servers
    ADD CONSTRAINT servers_pkey PRIMARY KEY (id);

ALTER TABLE ONLY titanic.submit_limits
    ADD CONSTRAINT submit_limits_pkey PRIMARY KEY (service);

ALTER TABLE ONLY titanic.ticks
    ADD CONSTRAINT ticks_pkey PRIMARY KEY (name);

ALTER TABLE ONLY titanic.turns
    ADD CONSTRAINT turns_pkey PRIMARY KEY (group_id, priority, turn);

CREATE INDEX aliases_by_job ON titanic.aliases USING btree (job);

CREATE INDEX edges_by_child ON titanic.edges USING btree (child);

CREATE INDEX inbox_by_key ON titanic.inbox USING btree (service, key) WHERE (key IS NOT NULL);

CREATE INDEX jobs_by_meta ON titanic.jobs USING gin (meta_pairs) WHERE (meta_pairs IS NOT NULL);

CREATE INDEX jobs_by_unheld_key ON titanic.jobs USING btree (sha256(key), id) WHERE ((NOT holds_key) AND (key <> '\x'::bytea));

CREATE INDEX jobs_coalescing ON titanic.jobs USING btree (coalesce_id, ((blocked IS TRUE)), accepted) WHERE ((coalesce_id IS NOT NULL) AND (finished_at IS NULL));

CREATE INDEX jobs_due ON titanic.jobs USING btree (due_at) WHERE (due_at IS NOT NULL);

CREATE INDEX jobs_due_by_service ON titanic.jobs USING btree (service, due_at) WHERE (due_at IS NOT NULL);

CREATE INDEX jobs_failed ON titanic.jobs USING btree (place) WHERE ((state = 'failed'::titanic.state) IS TRUE);

CREATE INDEX jobs_in_group ON titanic.jobs USING btree (group_id, state, rank, place) WHERE (group_id IS NOT NULL);

CREATE INDEX jobs_in_line ON titanic.jobs USING btree (state, service, rank, place);

CREATE INDEX jobs_in_order ON titanic.jobs USING btree (order_id, ((blocked IS TRUE)), accepted) WHERE ((order_id IS NOT NULL) AND (finished_at IS NULL));

CREATE INDEX jobs_owned ON titanic.jobs USING btree (owner) WHERE (owner IS NOT NULL);

CREATE INDEX jobs_scheduled ON titanic.jobs USING btree (LEAST(run_at, expires_at), place) WHERE (((state = 'scheduled'::titanic.state) AND (blocked IS NOT TRUE)) IS TRUE);

CREATE INDEX jobs_scheduled_by_service ON titanic.jobs USING btree (service, LEAST(run_at, expires_at), place) WHERE (((state = 'scheduled'::titanic.state) AND (blocked IS NOT TRUE)) IS TRUE);

CREATE INDEX turns_in_line ON titanic.turns USING btree (service, priority DESC, turn);

CREATE TRIGGER deleted AFTER DELETE ON titanic.jobs REFERENCING OLD TABLE AS old_jobs FOR EACH STATEMENT EXECUTE FUNCTION titanic.jobs_deleted();

CREATE TRIGGER inserted AFTER INSERT ON titanic.jobs REFERENCING NEW TABLE AS new_jobs FOR EACH STATEMENT EXECUTE FUNCTION titanic.jobs_inserted();

CREATE TRIGGER updated AFTER UPDATE ON titanic.jobs REFERENCING OLD TABLE AS old_jobs NEW TABLE AS new_jobs FOR EACH STATEMENT EXECUTE FUNCTION titanic.jobs_updated();

REVOKE ALL ON FUNCTION titanic.submit(service text, body bytea, options jsonb) FROM PUBLIC;

