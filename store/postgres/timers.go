package postgres

import (
	"context"
	"sync"
	"time"
)

// dueTimer wakes runTimers for a time that this server has set. Times that others
// set are found by the next poll, and those servers wake for them anyway.
type dueTimer struct {
	wake signal
	mu   sync.Mutex
	at   time.Time // zero when not set
}

func (a *dueTimer) fireIn(d time.Duration) {
	at := time.Now().Add(max(d, 0))
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.at.IsZero() || at.Before(a.at) {
		a.at = at
		a.wake.send()
	}
}

// wait returns when the timer fires, or false when ctx ends.
func (a *dueTimer) wait(ctx context.Context) bool {
	for ctx.Err() == nil {
		a.mu.Lock()
		left := time.Until(a.at)
		if left <= 0 {
			a.at = time.Time{}
		}
		a.mu.Unlock()
		if left <= 0 {
			return true
		}
		select {
		case <-time.After(left):
		case <-a.wake:
		case <-ctx.Done():
		}
	}
	return false
}

const nextDueSQL = `
	SELECT least((SELECT extract(epoch FROM due_at - now()) FROM titanic.jobs WHERE due_at IS NOT NULL ORDER BY due_at LIMIT 1), $1::float8)::float8`

// tickSQL does what is due to the next thousand jobs: it closes those that
// have been kept long enough, fails the expired and starts the scheduled.
const tickSQL = `
	WITH due AS (
		SELECT id, due_at, place, attempts, finished_at IS NOT NULL AS spent, coalesce(expires_at <= now(), false) AS expired
		FROM titanic.jobs WHERE due_at <= now() ORDER BY due_at LIMIT 1000 FOR UPDATE SKIP LOCKED
	), placed AS (
		SELECT id, expired, ` + newPlace + ` AS place FROM (SELECT * FROM due WHERE NOT spent ORDER BY due_at, place) ordered
	), moved AS (
		UPDATE titanic.jobs j SET owner = NULL, claim = NULL, place = placed.place,
			state = CASE WHEN expired THEN 'failed' ELSE 'pending' END::titanic.state,
			finished_at = CASE WHEN expired THEN now() END,
			last_error = CASE WHEN expired THEN 'the job expired: there was no reply within its ttl' ELSE last_error END
		FROM placed WHERE j.id = ANY (ARRAY[placed.id]) RETURNING ` + effectColumns + `
	), closed AS (
		DELETE FROM titanic.jobs j WHERE id = ANY (ARRAY(SELECT id FROM due WHERE spent)) RETURNING ` + closedColumns + `
	)
	SELECT * FROM moved UNION ALL SELECT * FROM closed`

// runTimers moves jobs along as their times come. Every server does.
func (s *Store) runTimers(ctx context.Context) {
	for s.timer.wait(ctx) {
		wait, err := s.applyDue(ctx)
		if err != nil {
			s.logFailure(ctx, "starting, expiring and closing jobs that are due", err)
			wait = s.timing.interval
		}
		s.timer.fireIn(wait)
	}
}

// applyDue does some of what is due, and says when to come back.
func (s *Store) applyDue(ctx context.Context) (time.Duration, error) {
	const (
		gather    = 2 * time.Millisecond  // so that jobs due close together share a commit
		contended = 50 * time.Millisecond // someone else holds the jobs that are due
	)
	seconds, err := readValue[float64](ctx, s, nextDueSQL, s.timing.interval.Seconds())
	if err != nil || seconds > 0 {
		return time.Duration(seconds*float64(time.Second)) + gather, err
	}
	moved, err := s.changeJobs(ctx, tickSQL)
	if moved == 0 {
		return contended, err
	}
	return 0, err
}

// changeJobs commits one statement that returns effectColumns, and counts them.
// It promises nobody anything, so it costs no write if it changes nothing.
func (s *Store) changeJobs(ctx context.Context, sql string, args ...any) (int, error) {
	var change *transaction
	err := s.call(func(se *session) error {
		return s.transact(ctx, se, func(tx *transaction) error {
			change = tx
			tx.change(sql, args...)
			return nil
		})
	})
	if err != nil {
		return 0, err
	}
	return change.changed, nil
}
