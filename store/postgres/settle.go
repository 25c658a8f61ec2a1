package postgres

import (
	"context"
	"fmt"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/store"
)

var stateAfter = map[store.Verdict]store.State{
	store.Succeed: store.Done, store.Fail: store.Failed, store.Retry: store.Scheduled,
	store.Release: store.Pending, store.Unclaim: store.Pending,
}

// The conditions are the fence: a job that has ended never changes, and an
// outcome for one attempt counts only while this server ($1) holds that attempt.
const settleSQL = `
	WITH settled AS (
		UPDATE titanic.jobs j SET state = o.state, owner = NULL, claim = NULL,
			attempts = j.attempts - o.unseen::integer,
			timeouts = j.timeouts + (o.timed_out AND o.state IN ('failed', 'scheduled'))::integer,
			last_error = CASE WHEN o.state IN ('failed', 'scheduled') THEN o.reason ELSE j.last_error END,
			reply_size = CASE WHEN o.state = 'done' THEN o.size ELSE 0 END,
			run_at = CASE WHEN o.state = 'scheduled' THEN now() + o.delay * interval '1 microsecond' ELSE j.run_at END,
			finished_at = CASE WHEN o.state IN ('done', 'failed') THEN now() END
		FROM unnest($2::uuid[], $3::text[]::titanic.state[], $4::bigint[], $5::boolean[], $6::boolean[],
			$7::bytea[], $8::bigint[], $9::bigint[], $10::bytea[])
			AS o (id, state, attempt, unseen, timed_out, reason, delay, size, reply)
		WHERE j.id = ANY (ARRAY[o.id]) AND j.finished_at IS NULL
			AND (o.attempt = 0 AND o.state IN ('done', 'failed') OR j.owner = $1 AND j.attempts = o.attempt)
		RETURNING ` + effectColumns + `, o.reply
	), replies AS (
		INSERT INTO titanic.replies SELECT id, reply FROM settled WHERE state = 'done'
	)
	SELECT id, service, state, due_in FROM settled`

// Settle takes one round trip.
func (s *Store) Settle(ctx context.Context, outcomes []store.Outcome) error {
	type outcome = store.Outcome
	for _, o := range outcomes {
		if stateAfter[o.Verdict] == "" {
			return fmt.Errorf("unknown verdict %d", o.Verdict)
		}
	}
	idOf := func(o *outcome) pgtype.UUID { return pgID(o.ID) }
	for part := range splitBySize(outcomes, func(o outcome) int64 { return statementSize(o.Reply) + int64(len(o.Reason)) }) {
		err := s.write(ctx, func(tx *transaction) error {
			tx.lock(column(part, idOf))
			for _, round := range rounds(part) {
				tx.change(settleSQL, pgID(s.id), column(round, idOf),
					column(round, func(o *outcome) string { return string(stateAfter[o.Verdict]) }),
					column(round, func(o *outcome) int64 { return int64(o.Attempt) }),
					column(round, func(o *outcome) bool { return o.Verdict == store.Unclaim }),
					column(round, func(o *outcome) bool { return o.TimedOut }),
					column(round, func(o *outcome) []byte { return []byte(o.Reason) }),
					column(round, func(o *outcome) int64 { return max(o.Delay, 0).Microseconds() }),
					column(round, func(o *outcome) int64 { return sizeOf(o.Reply) }),
					column(round, func(o *outcome) []byte { return encodeFrames(o.ID, o.Reply) }))
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// rounds puts each job's first outcome in the first round, its second in the
// next and so on, because one statement changes a row only once.
func rounds(outcomes []store.Outcome) (all [][]store.Outcome) {
	seen := make(map[uuid.UUID]int, len(outcomes))
	for _, outcome := range outcomes {
		round := seen[outcome.ID]
		seen[outcome.ID]++
		if round == len(all) {
			all = append(all, nil)
		}
		all[round] = append(all[round], outcome)
	}
	return all
}

// Forget takes one round trip. A trigger removes the jobs' frames and keys.
func (s *Store) Forget(ctx context.Context, ids []uuid.UUID) error {
	jobs := pgIDs(ids...)
	return s.write(ctx, func(tx *transaction) error {
		tx.lock(jobs)
		tx.change(`DELETE FROM titanic.jobs j WHERE id = ANY ($1::uuid[]) RETURNING `+closedColumns, jobs)
		return nil
	})
}

// newPlace sends a job that has been tried to the back of its line. One that
// has only waited keeps the place that it was accepted with.
const newPlace = `CASE WHEN attempts > 0 THEN nextval('titanic.places') ELSE place END`

// The state is compared as text to keep the planner off its index.
const retryNowSQL = `
	UPDATE titanic.jobs j SET state = 'pending', run_at = now(), finished_at = NULL, place = ` + newPlace + `,
		expires_at = CASE WHEN state = 'scheduled' THEN expires_at END
	WHERE id = ANY ($1::uuid[]) AND state::text IN ('scheduled', 'failed')
	RETURNING ` + effectColumns

// RetryNow makes scheduled and failed jobs pending.
func (s *Store) RetryNow(ctx context.Context, ids []uuid.UUID) (int, error) {
	jobs := pgIDs(ids...)
	var revival *transaction
	err := s.write(ctx, func(tx *transaction) error {
		revival = tx
		tx.lock(jobs)
		tx.change(retryNowSQL, jobs)
		return nil
	})
	if err != nil {
		return 0, err
	}
	return revival.changed, nil
}

// SetPaused stops or resumes a service's claims on all servers.
func (s *Store) SetPaused(ctx context.Context, service string, paused bool) error {
	return s.write(ctx, func(tx *transaction) error {
		if paused {
			tx.batch.Queue(`INSERT INTO titanic.pauses VALUES ($1) ON CONFLICT DO NOTHING`, []byte(service))
		} else {
			tx.batch.Queue(`DELETE FROM titanic.pauses WHERE service = $1`, []byte(service))
			tx.events.addReady(service)
		}
		return nil
	})
}
