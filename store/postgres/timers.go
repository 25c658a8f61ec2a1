package postgres

import (
	"context"
	"sync"
	"time"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// dueTimer wakes runTimers for a time that this server has set. Times that others
// set are found by the next poll, and those servers wake for them anyway.
type dueTimer struct {
	timer *time.Timer
	mu    sync.Mutex
	at    time.Time // zero when not set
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

// dueJobs selects the next thousand jobs that are due, for lockJobs.
const dueJobs = `due_at <= now() ORDER BY due_at LIMIT 1000 FOR UPDATE SKIP LOCKED`

func whenDue(job store.Job, now time.Time) (store.Job, storage.Move) {
	if storage.DueAt(&job).After(now) { // the clock was set back since the job was selected
		return job, storage.Ignore
	}
	return storage.WhenDue(job, now)
}

func (tx *transaction) applyDue() error {
	return tx.updateWhere(func(r *row) { tx.apply(r, whenDue) }, dueJobs)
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
	err = s.commit(ctx, func(tx *transaction) error {
		err := tx.applyDue()
		if len(tx.events.changed) > 0 {
			wait = 0
		}
		return err
	})
	return wait, err
}
