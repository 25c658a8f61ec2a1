package store

import (
	"bytes"
	"context"
	"errors"
	"math"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// persistAfter is how long a claim runs before its attempt is written. Most are
// settled sooner, and so cost no write of their own.
const persistAfter = 100 * time.Millisecond

// claim is an attempt under way. The job stays pending in the file.
type claim struct {
	storage.Attempt
	id        uuid.UUID
	key       queueKey
	madeAt    time.Time // by the monotonic clock
	persisted bool      // whether the attempt is stored; the only field that changes
}

// queue names the pending jobs of one service and priority.
type queue struct {
	service  string
	priority int32
}

func (p queueKey) queue() queue { return queue{p.service, p.priority} }

// claimCursor is the claimed part of a queue.
type claimCursor struct {
	claims  int
	through uint64 // no job up to this sequence number is free
}

// claimSet is all running claims. It holds nothing for a queue without any.
type claimSet struct {
	byID    map[uuid.UUID]*claim
	cursors map[queue]claimCursor
	running map[string]int64 // by service
}

func (s *claimSet) add(c *claim) {
	s.byID[c.id] = c
	s.running[c.key.service]++
	s.cursors[c.key.queue()] = claimCursor{s.cursors[c.key.queue()].claims + 1, c.key.seq}
}

// remove ends a job's claim, if it has one. If the job keeps its place, the
// next Claim starts from there.
func (s *claimSet) remove(id uuid.UUID, keepsPlace bool) {
	c := s.byID[id]
	if c == nil {
		return
	}
	delete(s.byID, id)
	if s.running[c.key.service]--; s.running[c.key.service] == 0 {
		delete(s.running, c.key.service)
	}
	if keepsPlace {
		s.rewind(c.key)
	}
	f := s.cursors[c.key.queue()]
	if f.claims--; f.claims == 0 {
		delete(s.cursors, c.key.queue())
	} else {
		s.cursors[c.key.queue()] = f
	}
}

// rewind has the next Claim start no later than a key.
func (s *claimSet) rewind(to queueKey) {
	if f, ok := s.cursors[to.queue()]; ok {
		s.cursors[to.queue()] = claimCursor{f.claims, min(f.through, to.seq-1)}
	}
}

// withClaim returns a job as callers see it.
func (s *claimSet) withClaim(r *record) Job {
	if c := s.byID[r.ID]; c != nil {
		return storage.Claimed(r.Job, &c.Attempt)
	}
	return r.Job
}

// step is what eachUnclaimed does after a job.
type step int

const (
	nextJob step = iota
	nextPriority
	stopWalk
)

// eachUnclaimed visits a service's unclaimed pending jobs in the order of claiming,
// or the damage met in their stead. It leaves out jobs that are not yet synced.
// The caller holds mu.
func (b *Bolt) eachUnclaimed(v *view, service string, visit func(*record, error) step) {
	prefix := queuePrefix(nil, service, Pending)
	cursor := v.bucket(queuesTable).Cursor()
	key, value := cursor.Seek(prefix)
	// skipTo never goes back, whatever order damaged keys are in.
	skipTo := func(priority int32, seq uint64) {
		from := key
		v.key = queueKey{service, Pending, priority, seq}.append(v.key[:0])
		if key, value = cursor.Seek(v.key); key != nil && bytes.Compare(key, from) <= 0 {
			visit(nil, errInconsistent)
			key = nil
		}
	}
	for key != nil {
		id, sound := decodeEntry(queuesTable, key, value)
		if sound && (!bytes.HasPrefix(key, prefix) || len(key) != len(prefix)+rankSize) {
			return
		}
		next, priority := nextJob, int32(0)
		if !sound {
			next = visit(nil, errInconsistent)
		} else {
			var seq uint64
			priority, seq = (&decoder{rest: key[len(prefix):]}).rank()
			f := b.claims.cursors[queue{service, priority}]
			switch {
			case seq <= f.through:
				skipTo(priority, f.through+1)
				continue
			case seq > b.head.seq || b.waking[id].seq == seq:
				next = nextPriority
			case b.claims.byID[id] != nil: // Met again after a release, but only this once.
				b.claims.cursors[queue{service, priority}] = claimCursor{f.claims, seq}
			default:
				var r record
				err := catchDamage(func() (err error) {
					r, err = v.recordAt(queuesTable, key, value)
					return err
				})
				next = visit(&r, err)
			}
		}
		switch {
		case next == stopWalk:
			return
		case next == nextPriority && sound:
			skipTo(priority, math.MaxUint64)
		default:
			key, value = cursor.Next()
		}
	}
}

// claimPass is one pass of Claim over a queue.
type claimPass struct {
	claims   []Claim
	failures []jobFailure
	damage   error // met in a job record or an index
}

// Claim implements Store. It does not wait for a commit, unless it meets jobs
// that it has to fail.
func (b *Bolt) Claim(ctx context.Context, service string, limit int, maxBytes int64) ([]Claim, error) {
	for repaired := false; limit > 0; {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		pass, err := b.claim(service, limit, maxBytes)
		if err == nil && pass.damage == nil && len(pass.failures) == 0 {
			return pass.claims, nil
		}
		err = errors.Join(err, b.failJobs(ctx, pass.failures))
		if pass.damage != nil && repaired {
			err = errors.Join(err, pass.damage)
		} else if pass.damage != nil {
			err, repaired = errors.Join(err, b.requestRepair(ctx)), true
		}
		if len(pass.claims) > 0 {
			return pass.claims, nil // What is wrong with other jobs does not hold these up.
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// claim holds mu from before its snapshot is taken, so the snapshot is at most
// one commit ahead of memory, and that commit's end will see the new claims.
func (b *Bolt) claim(service string, limit int, maxBytes int64) (pass claimPass, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return pass, ErrClosed
	}
	if b.paused[service] || b.services[service].Pending <= b.claims.running[service] {
		return pass, nil
	}
	tx, err := b.db.Begin(false)
	if err != nil {
		return pass, err
	}
	defer release(tx)
	v, now, madeAt := &view{tx: tx}, b.now(), time.Now()
	var size int64
	err = catchDamage(func() error {
		b.eachUnclaimed(v, service, func(r *record, err error) step {
			if err != nil {
				pass.damage = err
			} else if storage.Expired(&r.Job, now) {
				pass.failures = append(pass.failures, jobFailure{r.ID, r.seq, storage.ReasonExpired})
			} else if body, err := v.frames(requestsTable, r.ID); err != nil {
				pass.failures = append(pass.failures, jobFailure{r.ID, r.seq, err.Error()})
			} else {
				b.claims.add(&claim{Attempt: storage.NextAttempt(&r.Job, 0, now), id: r.ID, key: r.queueKey(), madeAt: madeAt})
				pass.claims = append(pass.claims, Claim{Job: b.claims.withClaim(r), Body: body})
				size += r.Size
			}
			if n := len(pass.claims); n == limit || n > 0 && size >= maxBytes || len(pass.failures) == maxDueJobs {
				return stopWalk
			}
			return nextJob
		})
		return nil
	})
	if err == nil && len(pass.claims)+len(pass.failures) == 0 && tx.ID() == b.txID && b.claims.running[service] == 0 {
		pass.damage = errInconsistent // The totals count jobs that the queue lacks.
	}
	b.afterClaim(pass.claims)
	return pass, err
}

// afterClaim has new claims persisted in time, and tells the listeners. The caller holds mu.
func (b *Bolt) afterClaim(claims []Claim) {
	if len(claims) == 0 {
		return
	}
	if !b.persistTimerSet {
		b.persistTimerSet = true
		b.persistTimer.Reset(persistAfter)
	}
	if b.watched.Load() {
		changes := make([]Change, len(claims))
		for i := range claims {
			changes[i].Job = claims[i].Job
		}
		b.notify(events{changes: changes})
	}
}

// persistAttemptOps writes the attempts of claims made before a time, so that they
// count after a restart. A write that fails is left to the next try.
func (b *Bolt) persistAttemptOps(before time.Time) (ops []op) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.persistTimerSet = false
	for _, c := range b.claims.byID {
		if c.persisted {
			continue
		}
		b.persistTimerSet = true
		if c.madeAt.After(before) {
			continue
		}
		ops = append(ops, op{class: updates, cost: cost{lookups: 1, jobs: 1}, run: func(t *txn) error {
			_, err := t.change(c.id, func(r *record, held *storage.Attempt) bool {
				if held == &c.Attempt {
					t.putRecord(r)
					t.persisted = append(t.persisted, c)
				}
				return true
			})
			return err
		}})
	}
	if b.persistTimerSet {
		b.persistTimer.Reset(persistAfter)
	}
	return ops
}
