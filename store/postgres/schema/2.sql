-- No statement here rewrites a table: new columns may be NULL, which stands for
-- zero or empty, and new indexes hold only the jobs that use a feature.

-- Waiting for a long reader, such as pg_dump, would hold up every server.
SET LOCAL lock_timeout = '5s';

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
    ADD history        bytea;

CREATE TABLE titanic.server_values (name bytea PRIMARY KEY, value bytea NOT NULL);

-- A published table can be updated only if it has a key or this.
ALTER TABLE titanic.version REPLICA IDENTITY FULL;
ALTER TABLE titanic.reserve REPLICA IDENTITY FULL;
