-- Names, keys and reasons are bytea because text cannot hold every byte.
-- Durations are in nanoseconds.

CREATE TABLE titanic.version (version integer NOT NULL);
INSERT INTO titanic.version VALUES (0);

CREATE TYPE titanic.state AS ENUM ('scheduled', 'pending', 'running', 'done', 'failed');

CREATE SEQUENCE titanic.places;

CREATE TABLE titanic.jobs (
    id           uuid PRIMARY KEY,
    owner        uuid,   -- the server that runs it
    claim        bigint, -- which of the owner's calls took it
    place        bigint NOT NULL DEFAULT nextval('titanic.places'),
    priority     bigint NOT NULL,
    timeout      bigint NOT NULL,
    max_attempts bigint NOT NULL,
    keep         bigint NOT NULL,
    attempts     bigint NOT NULL,
    timeouts     bigint NOT NULL,
    request_size bigint NOT NULL,
    reply_size   bigint NOT NULL,
    created_at   timestamptz,
    run_at       timestamptz,
    started_at   timestamptz,
    finished_at  timestamptz,
    expires_at   timestamptz,
    -- A line is in the order of rank, then place.
    rank bigint NOT NULL GENERATED ALWAYS AS (CASE state WHEN 'pending' THEN -priority ELSE 0 END) STORED,
    -- When the clock next changes the job.
    due_at timestamptz GENERATED ALWAYS AS (CASE
        WHEN state = 'scheduled' THEN least(run_at, expires_at)
        WHEN finished_at IS NULL THEN expires_at
        WHEN keep > 0 THEN (finished_at AT TIME ZONE 'UTC' + keep / 1000 * interval '1 microsecond') AT TIME ZONE 'UTC'
    END) STORED,
    state      titanic.state NOT NULL,
    envelope   boolean NOT NULL,
    holds_key  boolean NOT NULL, -- it counts towards its row of keys; an imported job does not
    service    bytea NOT NULL,
    key        bytea NOT NULL,
    last_error bytea NOT NULL
);
CREATE INDEX jobs_in_line ON titanic.jobs (state, service, rank, place);
CREATE INDEX jobs_due ON titanic.jobs (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX jobs_owned ON titanic.jobs (owner) WHERE owner IS NOT NULL;

-- Claims step over the dead entries at the head of a line until a vacuum
-- removes them, so its turn must not depend on how large the backlog is.
ALTER TABLE titanic.jobs SET (
    autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 20000,
    autovacuum_vacuum_cost_limit = 2000, vacuum_index_cleanup = true
);

-- Frames are apart from jobs so that a change of state rewrites no body.
CREATE TABLE titanic.requests (id uuid PRIMARY KEY, frames bytea NOT NULL);
CREATE TABLE titanic.replies (id uuid PRIMARY KEY, frames bytea NOT NULL);
ALTER TABLE titanic.requests ALTER frames SET STORAGE EXTERNAL;
ALTER TABLE titanic.replies ALTER frames SET STORAGE EXTERNAL;

CREATE TABLE titanic.keys (
    live    integer NOT NULL, -- how many of the jobs still exist
    service bytea,
    key     bytea,
    digest  bytea NOT NULL,
    ids     bytea NOT NULL,   -- 16 bytes each
    PRIMARY KEY (service, key)
);

CREATE TABLE titanic.pauses (service bytea PRIMARY KEY);
CREATE TABLE titanic.ticks (name bytea PRIMARY KEY, at timestamptz);

-- What `titanic migrate` has brought in, so that repeating it reopens nothing.
CREATE TABLE titanic.adopted (id uuid PRIMARY KEY);

-- A megabyte, to give up when the disk is full.
CREATE TABLE titanic.reserve (filler integer) WITH (fillfactor = 10);
CREATE FUNCTION titanic.fill_reserve() RETURNS void LANGUAGE sql AS $$
    INSERT INTO titanic.reserve SELECT generate_series(1, 2800)
$$;
SELECT titanic.fill_reserve();

CREATE TABLE titanic.servers (
    id         uuid PRIMARY KEY,
    expires_at timestamptz NOT NULL,
    watching   boolean NOT NULL -- it wants to hear of every change
) WITH (fillfactor = 50);

-- A count is the sum over all slots. Each connection adds to a slot of its
-- own, so no two writers wait for one row. Servers fold the slots into slot 0.
CREATE TABLE titanic.counts (
    jobs    bigint NOT NULL,
    bytes   bigint NOT NULL,
    slot    integer DEFAULT pg_backend_pid(),
    state   titanic.state,
    service bytea,
    PRIMARY KEY (service, state, slot)
) WITH (fillfactor = 50);

CREATE FUNCTION titanic.jobs_inserted() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO titanic.counts AS c (service, state, jobs, bytes)
    SELECT service, state, count(*), sum(request_size + reply_size) FROM new_jobs GROUP BY service, state
    ON CONFLICT (service, state, slot) DO UPDATE SET jobs = c.jobs + excluded.jobs, bytes = c.bytes + excluded.bytes;
    RETURN NULL;
END $$;

CREATE FUNCTION titanic.jobs_updated() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO titanic.counts AS c (service, state, jobs, bytes)
    SELECT service, state, sum(sign), sum(sign * (request_size + reply_size)) FROM (
        SELECT service, state, request_size, reply_size, 1 AS sign FROM new_jobs UNION ALL
        SELECT service, state, request_size, reply_size, -1 FROM old_jobs
    ) changes GROUP BY service, state
    ON CONFLICT (service, state, slot) DO UPDATE SET jobs = c.jobs + excluded.jobs, bytes = c.bytes + excluded.bytes;
    RETURN NULL;
END $$;

CREATE FUNCTION titanic.jobs_deleted() RETURNS trigger LANGUAGE plpgsql AS $$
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

CREATE TRIGGER inserted AFTER INSERT ON titanic.jobs REFERENCING NEW TABLE AS new_jobs
    FOR EACH STATEMENT EXECUTE FUNCTION titanic.jobs_inserted();
CREATE TRIGGER updated AFTER UPDATE ON titanic.jobs REFERENCING OLD TABLE AS old_jobs NEW TABLE AS new_jobs
    FOR EACH STATEMENT EXECUTE FUNCTION titanic.jobs_updated();
CREATE TRIGGER deleted AFTER DELETE ON titanic.jobs REFERENCING OLD TABLE AS old_jobs
    FOR EACH STATEMENT EXECUTE FUNCTION titanic.jobs_deleted();
