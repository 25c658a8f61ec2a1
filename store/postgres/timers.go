package postgres

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// dueTimer wakes runTimers for a time that this server has set. Times that others
// set are found by the next poll, and those servers wake for them anyway.
type dueTimer struct {
	timer      *time.Timer
	lastServed []byte // runTimers' own; see applyDueInTurns

	mu sync.Mutex
	at time.Time // zero when not set
}

// fireIn can only make the timer earlier.
func (t *dueTimer) fireIn(d time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if at := time.Now().Add(d); t.at.IsZero() || at.Before(t.at) {
		t.at = at
		t.timer.Reset(d)
	}
}

const nextDueSQL = `
	SELECT least((SELECT extract(epoch FROM due_at - now()) FROM titanic.jobs WHERE due_at IS NOT NULL ORDER BY due_at LIMIT 1), $1::float8)::float8`

// maxDueJobs bounds the timed moves in one commit.
const maxDueJobs = 1000

const (
	// dueJobs selects the first $1 jobs that are due, for lockJobs.
	dueJobs = `due_at <= now() ORDER BY due_at LIMIT $1 FOR UPDATE SKIP LOCKED`
	// dueJobsOf selects the first $2 of each of the services $1. With a plain "=" the
	// planner might walk the jobs of all services.
	dueJobsOf = `id = ANY (ARRAY(SELECT j.id FROM unnest($1::bytea[]) AS s (name), LATERAL (
		SELECT id FROM titanic.jobs WHERE service = ANY (ARRAY[name]) AND due_at <= now() ORDER BY service, due_at LIMIT $2) j)) FOR UPDATE SKIP LOCKED`
	// timerServicesSQL hops through the services with timers after $1, and says whether each has
	// one due. It ends with a NULL if it reaches the last before it has seen $2 that do.
	timerServicesSQL = `
		WITH RECURSIVE services (service, due, seen, seen_due) AS (
			SELECT $1::bytea, false, 0, 0
			UNION ALL
			SELECT j.service, j.due IS TRUE, seen + 1, seen_due + (j.due IS TRUE)::integer FROM services s LEFT JOIN LATERAL (
				SELECT service, due_at <= now() AS due FROM titanic.jobs WHERE due_at IS NOT NULL AND service > s.service ORDER BY service, due_at LIMIT 1
			) j ON true WHERE s.service IS NOT NULL AND seen < 4096 AND seen_due < $2
		)
		SELECT service, due FROM services ORDER BY seen`
)

func whenDue(job store.Job, now time.Time) (store.Job, storage.Move) {
	if storage.DueAt(&job).After(now) { // the clock was set back since the job was selected
		return job, storage.Ignore
	}
	return storage.WhenDue(job, now)
}

func (tx *transaction) applyDue() error {
	return tx.updateWhere(func(r *row) { tx.apply(r, whenDue) }, dueJobs, maxDueJobs)
}

// applyDueInTurns gives equal shares to the services after one that have jobs due, so that
// one with very many makes no other's late. It returns where to go on, which is nil for the first.
func (tx *transaction) applyDueInTurns(after []byte) (last []byte, err error) {
	var services [][]byte
	var due bool
	tx.batch.Queue(timerServicesSQL, append([]byte{}, after...), maxDueJobs).Query(eachRow(func() {
		if due {
			services = append(services, bytes.Clone(last))
		}
	}, &last, &due))
	if err := tx.flush(); err != nil || len(services) == 0 {
		return last, err
	}
	return last, tx.updateWhere(func(r *row) { tx.apply(r, whenDue) }, dueJobsOf, services, maxDueJobs/len(services))
}

// runTimers moves jobs along as their times come. Every server does.
func (s *Store) runTimers(ctx context.Context) {
	for receive(ctx, s.due.timer.C) {
		s.due.mu.Lock()
		s.due.at = time.Time{}
		s.due.mu.Unlock()
		wait, err := s.applyDue(ctx)
		if err != nil {
			s.logFailure(ctx, "starting, expiring and closing jobs that are due", err)
			wait = s.timing.interval
		}
		s.due.fireIn(wait)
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
	wait := contended
	var moved int
	err = s.commit(ctx, func(tx *transaction) error {
		err := tx.applyDue()
		if moved = len(tx.events.changed); moved > 0 {
			wait = 0
		}
		return err
	})
	if err != nil || moved < maxDueJobs {
		return wait, err
	}
	return 0, s.commit(ctx, func(tx *transaction) (err error) {
		s.due.lastServed, err = tx.applyDueInTurns(s.due.lastServed)
		return err
	})
}
