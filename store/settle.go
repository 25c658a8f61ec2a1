package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/mdp"
)

// change runs apply on a job, with its claim. An unknown job is ignored.
func (t *txn) change(id uuid.UUID, apply func(r *record) bool) (bool, error) {
	r, err := t.record(id)
	if errors.Is(err, ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	t.findClaim(&r)
	return apply(&r), nil
}

// findClaim sets r.claim if the job is running.
func (t *txn) findClaim(r *record) {
	if r.State != Pending {
		return
	}
	if c, now := t.runningClaim(r.ID); c != nil {
		r.claim = new(now)
	}
}

// runningClaim returns a job's claim, if this transaction has not ended it, and
// a copy that can be read without mu.
func (t *txn) runningClaim(id uuid.UUID) (c *claim, now claim) {
	if _, over := t.unclaimed[id]; over {
		return nil, now
	}
	t.store.mu.Lock()
	defer t.store.mu.Unlock()
	if c = t.store.claims.byID[id]; c != nil {
		now = *c
	}
	return c, now
}

// Settle implements Store.
func (b *Bolt) Settle(ctx context.Context, outcomes []Outcome) error {
	if err := storage.CheckOutcomes(outcomes); err != nil {
		return err
	}
	size := func(o *Outcome) int64 { return storedSize(o.Reply, o.Reason) }
	_, err := writeEach(ctx, b, updates, outcomes, size, (*txn).settle)
	return err
}

func (t *txn) settle(o *Outcome) (bool, error) {
	return t.change(o.ID, func(r *record) bool {
		if o.Verdict == Succeed && r.hasHistory {
			if history, _ := t.history(r); storage.FromCancelled(history, o) {
				return false
			}
		}
		var held *storage.Attempt
		if r.claim != nil && r.claim.owned() {
			held = &r.claim.Attempt
		}
		job, move := storage.Settle(r.current(), held, o, t.now)
		if move != storage.Ignore && job.State == Done {
			t.putFrames(repliesTable, r.ID, o.Reply)
		}
		return t.applyOutcome(r, job, move, o)
	})
}

// Forget implements Store.
func (b *Bolt) Forget(ctx context.Context, ids []uuid.UUID) error {
	_, err := changeEach(ctx, b, frees, ids, func(t *txn, r *record) bool {
		t.remove(r)
		return true
	})
	return err
}

// RetryNow implements Store.
func (b *Bolt) RetryNow(ctx context.Context, ids []uuid.UUID) (int, error) {
	return changeEach(ctx, b, updates, ids, func(t *txn, r *record) bool {
		job, move := storage.RetryNow(r.Job, t.now)
		return t.apply(r, job, move)
	})
}

// Cancel fails the jobs that have not ended, and says which of the IDs are known.
func (b *Bolt) Cancel(ctx context.Context, ids []uuid.UUID) ([]bool, error) {
	known := map[uuid.UUID]bool{}
	_, err := changeEach(ctx, b, updates, ids, func(t *txn, r *record) bool {
		known[r.ID] = true
		job, move := storage.Cancel(r.current(), t.now)
		if move != storage.Ignore {
			t.cancelled = append(t.cancelled, r.ID)
		}
		return t.apply(r, job, move)
	})
	if err != nil {
		return nil, err
	}
	found := make([]bool, len(ids))
	for i, id := range ids {
		found[i] = known[id]
	}
	return found, nil
}

// changeEach applies a change to those of the jobs that exist, and counts those that took it.
func changeEach(ctx context.Context, b *Bolt, kind class, ids []uuid.UUID, apply func(*txn, *record) bool) (int, error) {
	return writeEach(ctx, b, kind, ids, func(*uuid.UUID) int64 { return 0 }, func(t *txn, id *uuid.UUID) (bool, error) {
		return t.change(*id, func(r *record) bool { return apply(t, r) })
	})
}

// SetPaused implements Store.
func (b *Bolt) SetPaused(ctx context.Context, service string, paused bool) error {
	if err := storage.CheckNames(service); err != nil {
		return err
	}
	return b.writeOne(ctx, op{class: updates, cost: cost{lookups: 1}, run: func(t *txn) error {
		t.setPaused(service, paused)
		return nil
	}})
}

func (t *txn) setPaused(service string, paused bool) {
	t.pauses[service] = paused
	if paused {
		t.put(pausesTable, nameKey(service), nil)
	} else {
		t.delete(pausesTable, nameKey(service))
		t.ready[service] = struct{}{}
	}
}

// jobFailure is a job that must be failed instead of served.
type jobFailure struct {
	id     uuid.UUID
	seq    uint64
	reason error
}

func (b *Bolt) failJobs(ctx context.Context, failures []jobFailure) error {
	_, err := writeEach(ctx, b, updates, failures, func(*jobFailure) int64 { return 0 }, (*txn).failJob)
	return err
}

// failJob fails a job, unless it has moved on since it was read.
func (t *txn) failJob(d *jobFailure) (bool, error) {
	return t.change(d.id, func(r *record) bool {
		if r.seq != d.seq {
			return false
		}
		if errors.Is(d.reason, ErrDamaged) {
			t.store.log.Error("a damaged job has failed", "uuid", fmt.Sprintf("%x", r.ID[:]), "service", r.Service, "error", d.reason)
		}
		if r.State == Done { // It is the reply that is damaged.
			t.deleteFrames(repliesTable, r.ID)
			if request, err := t.request(r); err == nil {
				t.count(r, -1)
				r.Size = mdp.Size(request)
				t.count(r, +1)
			}
		}
		return t.apply(r, storage.Failure(r.current(), d.reason.Error(), t.now), storage.ToBack)
	})
}
