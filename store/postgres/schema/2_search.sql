-- The orders in which searches give failed and scheduled jobs. The conditions end in
-- IS TRUE, as the searches' do, so that the planner cannot take jobs_in_line instead.
CREATE INDEX jobs_failed ON titanic.jobs (place) WHERE (state = 'failed') IS TRUE;
CREATE INDEX jobs_scheduled ON titanic.jobs (least(run_at, expires_at), place)
    WHERE (state = 'scheduled' AND blocked IS NOT TRUE) IS TRUE;
CREATE INDEX jobs_scheduled_by_service ON titanic.jobs (service, least(run_at, expires_at), place)
    WHERE (state = 'scheduled' AND blocked IS NOT TRUE) IS TRUE;
