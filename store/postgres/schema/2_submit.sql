-- titanic.submit() runs in an application's transaction, which may stay open for
-- long. So it locks nothing that is shared: it checks the job and adds a row to
-- the inbox. A server stores the job after the commit (inbox.go).

CREATE TABLE titanic.inbox (
    id      uuid PRIMARY KEY,
    place   bigint NOT NULL DEFAULT nextval('titanic.places') UNIQUE,
    service bytea NOT NULL,
    key     bytea,
    options bytea NOT NULL, -- as on the wire
    body    bytea NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000);
CREATE INDEX inbox_by_key ON titanic.inbox (service, key) WHERE key IS NOT NULL;

-- UUIDs that submit() returned for what then became part of another job, by its key or coalesce name.
CREATE TABLE titanic.aliases (id uuid PRIMARY KEY, job uuid NOT NULL);
CREATE INDEX aliases_by_job ON titanic.aliases (job);

-- The settings of the server that started or reloaded last. The empty service is all of them,
-- a zero byte is each that has no row, and a limit of 0 is none.
CREATE TABLE titanic.submit_limits (
    service   bytea PRIMARY KEY,
    max_size  bigint NOT NULL,
    max_jobs  bigint NOT NULL,
    max_bytes bigint NOT NULL
);

CREATE FUNCTION titanic.refuse(message text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    RAISE invalid_parameter_value USING MESSAGE = message;
END $$;

-- wire.ParseDuration, in nanoseconds. NULL if that would refuse it.
CREATE FUNCTION titanic.parse_duration(value jsonb) RETURNS numeric LANGUAGE plpgsql IMMUTABLE AS $$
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
END $$;

CREATE FUNCTION titanic.is_run_at(value jsonb) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    day integer[] := regexp_match(value #>> '{}',
        '^([0-9]{4})-(0[1-9]|1[0-2])-([0-9]{2})T(?:[01][0-9]|2[0-3])(?::[0-5][0-9]){2}(?:\.[0-9]+)?(?:Z|[+-](?:[01][0-9]|2[0-3]):[0-5][0-9])$');
BEGIN
    -- The calendar repeats every 400 years, and PostgreSQL has no year 0.
    RETURN day[1] <= 2200 AND extract(month FROM make_date(day[1] + 400, day[2], 1) + (day[3] - 1)) = day[2];
END $$;

-- What an option must be, or NULL if it is that. A test holds this to wire.Options.
CREATE FUNCTION titanic.option_fault(name text, value jsonb) RETURNS text LANGUAGE plpgsql AS $$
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
END $$;

CREATE FUNCTION titanic.check_options(options jsonb) RETURNS void LANGUAGE plpgsql AS $$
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

-- storage.Submission.Digest of one job of one frame.
CREATE FUNCTION titanic.digest(body bytea) RETURNS bytea LANGUAGE plpgsql IMMUTABLE AS $$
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

CREATE FUNCTION titanic.submit(service text, body bytea, options jsonb DEFAULT '{}') RETURNS uuid
LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET standard_conforming_strings = on SET enable_seqscan = off SET jit = off AS $$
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

REVOKE ALL ON FUNCTION titanic.submit FROM PUBLIC;
