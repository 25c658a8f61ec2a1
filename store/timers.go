package store

import (
	"bytes"
	"log/slog"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

const (
	// maxSleep bounds how late a timed move is after the wall clock jumps. It
	// also spaces the tries to recover from a fault.
	maxSleep = time.Second
	// maxDueJobs bounds the timed moves in one commit, so that they delay no client long.
	maxDueJobs = 512
	// maxTimerServices bounds the services whose timers one commit looks at.
	maxTimerServices = 4096
	timerKeySize     = 16
)

// ownWork paces one kind of work that the writer does on its own behalf.
type ownWork struct {
	op        *op // the one in the current commit, if any
	limit     int // of that op
	shrink    int // how often the limit is halved, after failures
	notBefore time.Time
}

// next returns an op that changes at most limit jobs, or nil if the work must wait.
func (w *ownWork) next(kind class, limit int, run func(t *txn, limit int) error) *op {
	if time.Now().Before(w.notBefore) {
		return nil
	}
	w.limit = limit >> w.shrink
	w.op = &op{class: kind, cost: cost{lookups: w.limit, jobs: w.limit}, run: func(t *txn) error { return run(t, w.limit) }}
	return w.op
}

// after makes work that failed smaller, as a full disk needs, and at last makes it wait.
func (w *ownWork) after(log *slog.Logger, complaint string) {
	switch {
	case w.op == nil:
	case w.op.err == nil:
		w.shrink = max(w.shrink-1, 0)
	case w.limit > 1:
		w.shrink++
	default:
		log.Error(complaint, "error", w.op.err)
		w.notBefore = time.Now().Add(5 * maxSleep)
	}
	w.op = nil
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
	if wait, exists := b.untilDue(); !exists || wait > 0 {
		return nil
	}
	return b.timers.next(frees, maxDueJobs, func(t *txn, limit int) error {
		if err := t.recoverLapsed(limit); err != nil {
			return err
		}
		due, err := t.dueJobs((limit + 1) / 2)
		if err == nil && !t.nextDue.IsZero() && !t.nextDue.After(t.now) {
			due, err = t.addDueInTurns(due, limit)
		}
		for i := range due {
			t.findClaim(&due[i])
			job, move := storage.WhenDue(due[i].current(), t.now)
			t.apply(&due[i], job, move)
		}
		return err
	})
}

// dueJobs returns the earliest. It reads before anything is changed, since a change upsets bbolt's cursors.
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

// addDueInTurns fills a commit with equal shares of each service's due jobs, so that
// one with very many makes no other's late.
func (t *txn) addDueInTurns(due []record, limit int) ([]record, error) {
	room := limit - len(due)
	services, err := t.servicesWithDueJobs(room)
	if err != nil {
		return nil, err
	}
	taken := make(map[uuid.UUID]bool, len(due))
	for i := range due {
		taken[due[i].ID] = true
	}
	var size int64
	cursor := t.cursor(serviceTimersTable)
	for _, service := range services {
		if size >= commitRemoves {
			t.store.timerTurn = service
			break
		}
		end := len(due) + room/len(services)
		for key, value := cursor.Seek(service); bytes.HasPrefix(key, service) && len(due) < end && size < commitRemoves; key, value = cursor.Next() {
			if id, _ := decodeEntry(serviceTimersTable, key, value); taken[id] {
				continue
			}
			r, err := t.recordAt(serviceTimersTable, key, value)
			at, _, ok := decodeTimerKey(key[len(service):])
			if err != nil || !ok || !at.Equal(storage.DueAt(&r.Job)) {
				return nil, errInconsistent
			}
			if at.After(t.now) {
				break
			}
			due, size, taken[r.ID] = append(due, r), size+r.Size, true
		}
	}
	return due, nil
}

// servicesWithDueJobs returns the prefixes of their keys. It goes on from where the last call stopped.
func (t *txn) servicesWithDueJobs(most int) (services [][]byte, _ error) {
	b, cursor := t.store, t.cursor(serviceTimersTable)
	for looked := 0; looked < maxTimerServices && len(services) < most; looked++ {
		key, _ := cursor.Seek(b.timerTurn)
		if key == nil {
			b.timerTurn = nil
			break
		} else if len(key) <= timerKeySize {
			return nil, errInconsistent
		}
		service := bytes.Clone(key[:len(key)-timerKeySize])
		if at, _, _ := decodeTimerKey(key[len(service):]); !at.After(t.now) {
			services = append(services, service)
		}
		b.timerTurn = append(slices.Clip(service), 0xff) // No time starts with that.
	}
	return services, nil
}
