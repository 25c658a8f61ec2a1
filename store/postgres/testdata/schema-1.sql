-- A database of schema version 1, from pg_dump --column-inserts --no-owner.
-- The server that was running one of its jobs is gone, and the reserve is empty.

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

CREATE FUNCTION titanic.fill_reserve() RETURNS void LANGUAGE sql AS $$
    INSERT INTO titanic.reserve SELECT generate_series(1, 2800)
$$;

CREATE FUNCTION titanic.jobs_deleted() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
DECLARE
    held record;
    remaining integer;
BEGIN
    -- In order, as everyone locks keys.
    FOR held IN SELECT service, key, count(*) AS jobs FROM old_jobs WHERE holds_key GROUP BY service, key ORDER BY service, key LOOP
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

SET default_tablespace = '';

SET default_table_access_method = heap;

CREATE TABLE titanic.adopted (
    id uuid NOT NULL
);

CREATE TABLE titanic.counts (
    jobs bigint NOT NULL,
    bytes bigint NOT NULL,
    slot integer DEFAULT pg_backend_pid() NOT NULL,
    state titanic.state NOT NULL,
    service bytea NOT NULL
)
WITH (fillfactor='50');

CREATE SEQUENCE titanic.places
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;

CREATE TABLE titanic.jobs (
    id uuid NOT NULL,
    owner uuid,
    claim bigint,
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
    last_error bytea NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='20000', autovacuum_vacuum_cost_limit='2000', vacuum_index_cleanup='true');

CREATE TABLE titanic.keys (
    live integer NOT NULL,
    service bytea NOT NULL,
    key bytea NOT NULL,
    digest bytea NOT NULL,
    ids bytea NOT NULL
);

CREATE TABLE titanic.pauses (
    service bytea NOT NULL
);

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

CREATE TABLE titanic.servers (
    id uuid NOT NULL,
    expires_at timestamp with time zone NOT NULL,
    watching boolean NOT NULL
)
WITH (fillfactor='50');

CREATE TABLE titanic.ticks (
    name bytea NOT NULL,
    at timestamp with time zone
);

CREATE TABLE titanic.version (
    version integer NOT NULL
);

INSERT INTO titanic.counts (jobs, bytes, slot, state, service) VALUES (1, 7, 0, 'running', '\x6563686f');
INSERT INTO titanic.counts (jobs, bytes, slot, state, service) VALUES (1, 7, 0, 'pending', '\x6563686f');
INSERT INTO titanic.counts (jobs, bytes, slot, state, service) VALUES (1, 6, 0, 'failed', '\x6563686f');
INSERT INTO titanic.counts (jobs, bytes, slot, state, service) VALUES (1, 9, 0, 'scheduled', '\x6c61746572ff');
INSERT INTO titanic.counts (jobs, bytes, slot, state, service) VALUES (1, 11, 0, 'done', '\x6563686f');

INSERT INTO titanic.jobs (id, owner, claim, place, priority, timeout, max_attempts, keep, attempts, timeouts, request_size, reply_size, created_at, run_at, started_at, finished_at, expires_at, state, envelope, holds_key, service, key, last_error) VALUES ('01a29214-b262-722b-8a61-2d08638f19d9', NULL, NULL, 4, 0, 0, 0, 0, 0, 0, 7, 0, '2026-12-20 06:12:39.682324+00', '2026-12-20 06:12:39.682324+00', NULL, NULL, NULL, 'pending', false, true, '\x6563686f', '\x6261746368', '\x');
INSERT INTO titanic.jobs (id, owner, claim, place, priority, timeout, max_attempts, keep, attempts, timeouts, request_size, reply_size, created_at, run_at, started_at, finished_at, expires_at, state, envelope, holds_key, service, key, last_error) VALUES ('01a29214-b262-722a-abd2-e43149c8df43', '1609f899-158a-4d09-be4f-e2d72016a9c5', 1, 3, 0, 0, 0, 0, 1, 0, 7, 0, '2026-12-20 06:12:39.682324+00', '2026-12-20 06:12:39.682324+00', '2026-12-20 06:12:39.707045+00', NULL, NULL, 'running', false, true, '\x6563686f', '\x6261746368', '\x');
INSERT INTO titanic.jobs (id, owner, claim, place, priority, timeout, max_attempts, keep, attempts, timeouts, request_size, reply_size, created_at, run_at, started_at, finished_at, expires_at, state, envelope, holds_key, service, key, last_error) VALUES ('01a29214-b262-7227-8e99-0140a2f20780', NULL, NULL, 1, 0, 0, 0, 0, 1, 0, 4, 7, '2026-12-20 06:12:39.682324+00', '2026-12-20 06:12:39.682324+00', '2026-12-20 06:12:39.707045+00', '2026-12-20 06:12:39.74941+00', NULL, 'done', false, true, '\x6563686f', '\x6261746368', '\x');
INSERT INTO titanic.jobs (id, owner, claim, place, priority, timeout, max_attempts, keep, attempts, timeouts, request_size, reply_size, created_at, run_at, started_at, finished_at, expires_at, state, envelope, holds_key, service, key, last_error) VALUES ('01a29214-b262-7229-b164-6afa6481f28d', NULL, NULL, 2, 0, 0, 0, 0, 1, 0, 6, 0, '2026-12-20 06:12:39.682324+00', '2026-12-20 06:12:39.682324+00', '2026-12-20 06:12:39.707045+00', '2026-12-20 06:12:39.74941+00', NULL, 'failed', false, true, '\x6563686f', '\x6261746368', '\x62726f6b656e00ff');
INSERT INTO titanic.jobs (id, owner, claim, place, priority, timeout, max_attempts, keep, attempts, timeouts, request_size, reply_size, created_at, run_at, started_at, finished_at, expires_at, state, envelope, holds_key, service, key, last_error) VALUES ('01a29214-b2ce-793c-8224-a6ea2f01624c', NULL, NULL, 6, -5, 60000000000, 3, 3600000000000, 0, 0, 9, 0, '2026-12-20 06:12:39.759033+00', '2999-01-01 00:00:00+00', NULL, NULL, NULL, 'scheduled', true, false, '\x6c61746572ff', '\x', '\x');

INSERT INTO titanic.keys (live, service, key, digest, ids) VALUES (4, '\x6563686f', '\x6261746368', '\x1810b3a04d9adb9805592795f59bac8a75a66707f715269455d4bae0388d90f5', '\x01a29214b26272278e990140a2f2078001a29214b2627229b1646afa6481f28d01a29214b262722aabd2e43149c8df4301a29214b262722b8a612d08638f19d901a29214b262722d802c9f6164e134fc');

INSERT INTO titanic.pauses (service) VALUES ('\x6c61746572ff');

INSERT INTO titanic.replies (id, frames) VALUES ('01a29214-b262-7227-8e99-0140a2f20780', '\xb1f20ad4057265706c79000200ff');

INSERT INTO titanic.requests (id, frames) VALUES ('01a29214-b262-7227-8e99-0140a2f20780', '\x5264ba4204646f6e65');
INSERT INTO titanic.requests (id, frames) VALUES ('01a29214-b262-7229-b164-6afa6481f28d', '\xf9cb05a2066661696c6564');
INSERT INTO titanic.requests (id, frames) VALUES ('01a29214-b262-722a-abd2-e43149c8df43', '\xa6fbcd850772756e6e696e67');
INSERT INTO titanic.requests (id, frames) VALUES ('01a29214-b262-722b-8a61-2d08638f19d9', '\xf96f6b150770656e64696e67');
INSERT INTO titanic.requests (id, frames) VALUES ('01a29214-b2ce-793c-8224-a6ea2f01624c', '\x63d5b4e7097363686564756c6564');

INSERT INTO titanic.ticks (name, at) VALUES ('\x6e696768746c79', '2026-01-02 03:04:05+00');

INSERT INTO titanic.version (version) VALUES (1);

SELECT pg_catalog.setval('titanic.places', 6, true);

ALTER TABLE ONLY titanic.adopted
    ADD CONSTRAINT adopted_pkey PRIMARY KEY (id);

ALTER TABLE ONLY titanic.counts
    ADD CONSTRAINT counts_pkey PRIMARY KEY (service, state, slot);

ALTER TABLE ONLY titanic.jobs
    ADD CONSTRAINT jobs_pkey PRIMARY KEY (id);

ALTER TABLE ONLY titanic.keys
    ADD CONSTRAINT keys_pkey PRIMARY KEY (service, key);

ALTER TABLE ONLY titanic.pauses
    ADD CONSTRAINT pauses_pkey PRIMARY KEY (service);

ALTER TABLE ONLY titanic.replies
    ADD CONSTRAINT replies_pkey PRIMARY KEY (id);

ALTER TABLE ONLY titanic.requests
    ADD CONSTRAINT requests_pkey PRIMARY KEY (id);

ALTER TABLE ONLY titanic.servers
    ADD CONSTRAINT servers_pkey PRIMARY KEY (id);

ALTER TABLE ONLY titanic.ticks
    ADD CONSTRAINT ticks_pkey PRIMARY KEY (name);

CREATE INDEX jobs_due ON titanic.jobs USING btree (due_at) WHERE (due_at IS NOT NULL);

CREATE INDEX jobs_in_line ON titanic.jobs USING btree (state, service, rank, place);

CREATE INDEX jobs_owned ON titanic.jobs USING btree (owner) WHERE (owner IS NOT NULL);

CREATE TRIGGER deleted AFTER DELETE ON titanic.jobs REFERENCING OLD TABLE AS old_jobs FOR EACH STATEMENT EXECUTE FUNCTION titanic.jobs_deleted();

CREATE TRIGGER inserted AFTER INSERT ON titanic.jobs REFERENCING NEW TABLE AS new_jobs FOR EACH STATEMENT EXECUTE FUNCTION titanic.jobs_inserted();

CREATE TRIGGER updated AFTER UPDATE ON titanic.jobs REFERENCING OLD TABLE AS old_jobs NEW TABLE AS new_jobs FOR EACH STATEMENT EXECUTE FUNCTION titanic.jobs_updated();
