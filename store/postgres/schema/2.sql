-- No statement here rewrites a table: new columns may be NULL, which stands for
-- zero or empty, and new indexes hold only the jobs that use a feature or have a timer.

-- Waiting for a long reader, such as pg_dump, would hold up every server.
SET LOCAL lock_timeout = '5s';

-- A server of schema 1 takes up to a second to notice the upgrade. This keeps it
-- from claiming or ending jobs meanwhile, as it knows nothing of their parents.
ALTER TABLE titanic.jobs RENAME claim TO owner_call;

ALTER TABLE titanic.jobs
    ADD time_limit     bigint,
    ADD recoveries     bigint,
    ADD cause          bigint,
    ADD token          bigint,
    ADD lease          bigint,
    ADD lease_end      timestamptz, -- by its last renewal
    ADD started_before timestamptz, -- started_at without the running claim
    ADD worker         bytea,
    ADD progress       bytea,
    ADD checkpoint     bytea,
    ADD progress_at    timestamptz, -- of the running claim's last progress or checkpoint
    ADD history        bytea,

    ADD meta           bytea,
    ADD meta_pairs     bigint[], -- a hash of each
    ADD group_name     bytea,
    ADD ordered        boolean,
    ADD coalesce_name  bytea,
    ADD gather         boolean,
    ADD frame_count    bigint,
    -- Hashes of the service and a name, which together may not fit in an index.
    -- A job with a group_id has 2^40 taken off its priority. That ranks it after all
    -- others, so that jobs_in_line finds those at once, however many have groups.
    ADD group_id       uuid,
    ADD order_id       uuid,
    ADD coalesce_id    uuid,
    ADD accepted       bigint, -- its first place

    ADD run_when       bigint,
    ADD inputs         boolean,
    ADD max_size       bigint,
    ADD parents        bigint,
    ADD awaited        bigint,
    ADD failed_parents bigint,
    ADD failed_parent  uuid,
    ADD links          bigint, -- bits that say which other tables name it
    ADD blocked        boolean,
    ADD blocked_run_at timestamptz; -- holds run_at while it is blocked, so that due_at ignores it

CREATE INDEX jobs_due_by_service ON titanic.jobs (service, due_at) WHERE due_at IS NOT NULL;
CREATE INDEX jobs_in_group ON titanic.jobs (group_id, state, rank, place) WHERE group_id IS NOT NULL;
CREATE INDEX jobs_in_order ON titanic.jobs (order_id, (blocked IS TRUE), accepted) WHERE order_id IS NOT NULL AND finished_at IS NULL;
CREATE INDEX jobs_coalescing ON titanic.jobs (coalesce_id, (blocked IS TRUE), accepted) WHERE coalesce_id IS NOT NULL AND finished_at IS NULL;
-- For searches. titanic.keys has the keys that are in force, and jobs_in_group the groups.
CREATE INDEX jobs_by_meta ON titanic.jobs USING gin (meta_pairs) WHERE meta_pairs IS NOT NULL;
CREATE INDEX jobs_by_unheld_key ON titanic.jobs (sha256(key), id) WHERE NOT holds_key AND key <> '';

-- The job of a series that is not blocked, or else the earliest accepted.
CREATE FUNCTION titanic.first_of(series uuid) RETURNS uuid LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    RETURN coalesce(
        (SELECT id FROM titanic.jobs WHERE order_id = series AND finished_at IS NULL ORDER BY blocked IS TRUE, accepted LIMIT 1),
        (SELECT id FROM titanic.jobs WHERE coalesce_id = series AND finished_at IS NULL ORDER BY blocked IS TRUE, accepted LIMIT 1));
END $$;

-- A job's request as it is now. The statement that has locked the job may have begun
-- before a body was merged into it, and only a VOLATILE function looks afresh.
CREATE FUNCTION titanic.latest_request(job uuid) RETURNS bytea LANGUAGE plpgsql VOLATILE AS $$
BEGIN
    RETURN (SELECT frames FROM titanic.requests WHERE id = job);
END $$;

-- The order in which groups are served. Each with a pending job has a row or two.
CREATE TABLE titanic.turns (
    group_id uuid,
    priority bigint,
    turn     bigint DEFAULT nextval('titanic.places'),
    service  bytea NOT NULL,
    PRIMARY KEY (group_id, priority, turn)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 20000);
CREATE INDEX turns_in_line ON titanic.turns (service, priority DESC, turn);

CREATE TABLE titanic.edges (
    parent uuid,
    child  uuid,
    ended  smallint NOT NULL,  -- a storage.End, as the child knows it
    nths   integer[] NOT NULL, -- where the child's "after" names the parent
    PRIMARY KEY (parent, child)
);
CREATE INDEX edges_by_child ON titanic.edges (child);

-- What its children still need of a job that has been closed.
CREATE TABLE titanic.closed_parents (id uuid PRIMARY KEY, ended smallint NOT NULL, reply_size bigint NOT NULL, reply bytea);

CREATE FUNCTION titanic.input_size(job uuid) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT coalesce(sum(cardinality(nths) * coalesce(
        (SELECT nullif(reply_size, 0) FROM titanic.jobs WHERE id = parent), (SELECT reply_size FROM titanic.closed_parents WHERE id = parent))), 0)
    FROM titanic.edges WHERE child = job AND ended = 1);
END $$;

-- For each parent in order: NULL unless it is done, or else its ID and then its stored reply.
CREATE FUNCTION titanic.inputs(job uuid) RETURNS bytea[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(SELECT CASE WHEN ended = 1 THEN uuid_send(parent) || coalesce(
        (SELECT frames FROM titanic.replies WHERE id = parent), (SELECT reply FROM titanic.closed_parents WHERE id = parent), '') END
    FROM titanic.edges, unnest(nths) nth WHERE child = job ORDER BY nth);
END $$;

-- Work that a commit has left for a later one.
CREATE TABLE titanic.follow_ups (
    cleanup     boolean, -- id is a closed job
    place       bigint DEFAULT nextval('titanic.places'),
    id          uuid NOT NULL,
    after       uuid,    -- id is a parent, whose children up to this one have been told
    series_lock integer, -- id is a series
    PRIMARY KEY (cleanup, place)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 20000);

-- Jobs that count towards a row of keys other than by holds_key: those of a flow, and those that coalesce.
CREATE TABLE titanic.key_holders (job uuid, jobs integer NOT NULL, service bytea, key bytea, PRIMARY KEY (job, service, key));

-- For limits that servers share: the token bucket of a rate, and attempts that timed out but still run.
CREATE TABLE titanic.rates (spent float8 NOT NULL, at timestamptz NOT NULL, full_in float8 NOT NULL, service bytea PRIMARY KEY) WITH (fillfactor = 50);
CREATE TABLE titanic.overdue (server uuid, group_id uuid, attempts bigint NOT NULL, service bytea, PRIMARY KEY (service, server, group_id));

CREATE OR REPLACE FUNCTION titanic.jobs_deleted() RETURNS trigger LANGUAGE plpgsql AS $$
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

CREATE TABLE titanic.server_values (name bytea PRIMARY KEY, value bytea NOT NULL);

-- A published table can be updated only if it has a key or this.
ALTER TABLE titanic.version REPLICA IDENTITY FULL;
ALTER TABLE titanic.reserve REPLICA IDENTITY FULL;
