package store

import (
	"time"

	"github.com/titanic/titanic/internal/storage"
)

const (
	// maxSleep bounds how late a timed move is after the wall clock jumps. It
	// also spaces the tries to recover from a fault.
	maxSleep = time.Second
	// maxDueJobs bounds the timed moves in one commit, so that they delay no client long.
	maxDueJobs = 512
)

// timerState is the writer's state for timed moves.
type timerState struct {
	op        *op // the one in the current commit, if any
	shrink    int // how often maxDueJobs is halved, after failures
	notBefore time.Time
}

// untilDue is the time until the writer has timed moves to make, if it has any.
func (b *Bolt) untilDue() (wait time.Duration, exists bool) {
	wait, exists = b.untilLapse()
	if b.nextDue.IsZero() {
		return wait, exists
	}
	if due := b.nextDue.Sub(b.now()); !exists || due < wait {
		wait = due
	}
	return wait, true
}

// timerOp returns the op that makes the timed moves now due, if there are any.
func (b *Bolt) timerOp() *op {
	s := &b.timers
	if wait, exists := b.untilDue(); !exists || wait > 0 || time.Now().Before(s.notBefore) {
		return nil
	}
	limit := maxDueJobs >> s.shrink
	s.op = &op{class: frees, cost: cost{lookups: limit, jobs: limit}, run: func(t *txn) error {
		if err := t.recoverLapsed(limit); err != nil {
			return err
		}
		due, err := t.dueJobs(limit)
		for i := range due {
			t.findClaim(&due[i])
			job, move := storage.WhenDue(due[i].current(), t.now)
			t.apply(&due[i], job, move)
		}
		return err
	}}
	return s.op
}

// afterTimerOp makes a timerOp that failed smaller, as a full disk needs, and at
// last makes it wait.
func (b *Bolt) afterTimerOp() {
	s := &b.timers
	switch {
	case s.op == nil:
	case s.op.err == nil:
		s.shrink = max(s.shrink-1, 0)
	case maxDueJobs>>s.shrink > 1:
		s.shrink++
	default:
		b.log.Error("jobs cannot be moved on by the clock", "error", s.op.err)
		s.notBefore = time.Now().Add(5 * maxSleep)
	}
	s.op = nil
}

// dueJobs reads before anything is changed, since a change upsets bbolt's cursors.
func (t *txn) dueJobs(limit int) (due []record, err error) {
	t.nextDue = time.Time{}
	var size int64
	cursor := t.cursor(timersTable)
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		r, err := t.recordAt(timersTable, key, value)
		if err != nil {
			return nil, err
		}
		at, _, ok := decodeTimerKey(key)
		if !ok || !at.Equal(storage.DueAt(&r.Job)) {
			return nil, errInconsistent
		}
		if at.After(t.now) || len(due) == limit || size >= commitRemoves {
			t.nextDue = at
			break
		}
		due, size = append(due, r), size+r.Size
	}
	return due, nil
}
