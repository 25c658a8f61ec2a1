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

// dueJobs selects the next thousand jobs that are due, for lockJobs.
const dueJobs = `due_at <= now() ORDER BY due_at LIMIT 1000 FOR UPDATE SKIP LOCKED`

func whenDue(j *lockedJob, now time.Time) (store.Job, storage.Move) {
	if storage.DueAt(&j.Job).After(now) { // the clock was set back since the job was selected
		return j.Job, storage.Ignore
	}
	return storage.WhenDue(j.Job, now)
}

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
	wait := contended
	err = s.commit(ctx, func(tx *transaction) error {
		err := tx.updateWhere(whenDue, dueJobs)
		if len(tx.events.changed) > 0 {
			wait = 0
		}
		return err
	})
	return wait, err
}
