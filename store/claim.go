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

// noteAfter is how long a claim runs before its attempt is written. Most are
// settled sooner, and so cost no write of their own.
const noteAfter = 100 * time.Millisecond

// claim is an attempt under way. The job stays pending in the file.
type claim struct {
	storage.Attempt
	id     uuid.UUID
	place  place
	madeAt time.Time // by the monotonic clock
	noted  bool      // whether the attempt is stored; the only field that changes
}

// line names the pending jobs of one service and priority.
type line struct {
	service  string
	priority int32
}

func (p place) line() line { return line{p.service, p.priority} }

// front is the claimed part of a line.
type front struct {
	claims  int
	through uint64 // no job up to this sequence number is free
}

// claimSet is all running claims. It holds nothing for a line without any.
type claimSet struct {
	byID    map[uuid.UUID]*claim
	fronts  map[line]front
	running map[string]int64 // by service
}

func (s *claimSet) add(c *claim) {
	s.byID[c.id] = c
	s.running[c.place.service]++
	s.fronts[c.place.line()] = front{s.fronts[c.place.line()].claims + 1, c.place.seq}
}

// remove ends a job's claim, if it has one. If the job keeps its place, the
// next Claim starts from there.
func (s *claimSet) remove(id uuid.UUID, keepsPlace bool) {
	c := s.byID[id]
	if c == nil {
		return
	}
	delete(s.byID, id)
	if s.running[c.place.service]--; s.running[c.place.service] == 0 {
		delete(s.running, c.place.service)
	}
	if keepsPlace {
		s.rewind(c.place)
	}
	f := s.fronts[c.place.line()]
	if f.claims--; f.claims == 0 {
		delete(s.fronts, c.place.line())
	} else {
		s.fronts[c.place.line()] = f
	}
}

// rewind has the next Claim start no later than a place.
func (s *claimSet) rewind(to place) {
	if f, ok := s.fronts[to.line()]; ok {
		s.fronts[to.line()] = front{f.claims, min(f.through, to.seq-1)}
	}
}

// overlay returns a job as callers see it.
func (s *claimSet) overlay(r *record) Job {
	if c := s.byID[r.ID]; c != nil {
		return storage.Claimed(r.Job, &c.Attempt)
	}
	return r.Job
}

// step is what eachFree does after a job.
type step int

const (
	nextJob step = iota
	nextPriority
	stopWalk
)

// eachFree visits a service's unclaimed pending jobs in the order of claiming,
// or the damage met in their stead. It leaves out jobs that are not yet synced.
// The caller holds mu.
func (b *Bolt) eachFree(v *view, service string, visit func(*record, error) step) {
	prefix := linePrefix(nil, service, Pending)
	cursor := v.bucket(linesTable).Cursor()
	key, value := cursor.Seek(prefix)
	// skipTo never goes back, whatever order damaged keys are in.
	skipTo := func(priority int32, seq uint64) {
		from := key
		v.key = place{service, Pending, priority, seq}.append(v.key[:0])
		if key, value = cursor.Seek(v.key); key != nil && bytes.Compare(key, from) <= 0 {
			visit(nil, errInconsistent)
			key = nil
		}
	}
	for key != nil {
		id, sound := decodeEntry(linesTable, key, value)
		if sound && (!bytes.HasPrefix(key, prefix) || len(key) != len(prefix)+rankSize) {
			return
		}
		next, priority := nextJob, int32(0)
		if !sound {
			next = visit(nil, errInconsistent)
		} else {
			var seq uint64
			priority, seq = (&decoder{rest: key[len(prefix):]}).rank()
			f := b.claims.fronts[line{service, priority}]
			switch {
			case seq <= f.through:
				skipTo(priority, f.through+1)
				continue
			case seq > b.head.seq || b.waking[id].seq == seq:
				next = nextPriority
			case b.claims.byID[id] != nil: // Met again after a release, but only this once.
				b.claims.fronts[line{service, priority}] = front{f.claims, seq}
			default:
				var r record
				err := guard(func() (err error) {
					r, err = v.recordAt(linesTable, key, value)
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

// claiming is one pass of Claim over a line.
type claiming struct {
	claims []Claim
	doomed []doom
	damage error // met in a job record or an index
}

// Claim implements Store. It does not wait for a commit, unless it meets jobs
// that it has to fail.
func (b *Bolt) Claim(ctx context.Context, service string, limit int, maxBytes int64) ([]Claim, error) {
	for repaired := false; limit > 0; {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		pass, err := b.claim(service, limit, maxBytes)
		if err == nil && pass.damage == nil && len(pass.doomed) == 0 {
			return pass.claims, nil
		}
		err = errors.Join(err, b.condemn(ctx, pass.doomed))
		if pass.damage != nil && repaired {
			err = errors.Join(err, pass.damage)
		} else if pass.damage != nil {
			err, repaired = errors.Join(err, b.repair(ctx)), true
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
func (b *Bolt) claim(service string, limit int, maxBytes int64) (pass claiming, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return pass, ErrClosed
	}
	if b.paused[service] || b.tallies[service].Pending <= b.claims.running[service] {
		return pass, nil
	}
	tx, err := b.db.Begin(false)
	if err != nil {
		return pass, err
	}
	defer release(tx)
	v, now, madeAt := &view{tx: tx}, b.now(), time.Now()
	var size int64
	err = guard(func() error {
		b.eachFree(v, service, func(r *record, err error) step {
			if err != nil {
				pass.damage = err
			} else if storage.Expired(&r.Job, now) {
				pass.doomed = append(pass.doomed, doom{r.ID, r.seq, storage.ReasonExpired})
			} else if body, err := v.frames(requestsTable, r.ID); err != nil {
				pass.doomed = append(pass.doomed, doom{r.ID, r.seq, err.Error()})
			} else {
				b.claims.add(&claim{Attempt: storage.NextAttempt(&r.Job, now), id: r.ID, place: r.place(), madeAt: madeAt})
				pass.claims = append(pass.claims, Claim{Job: b.claims.overlay(r), Body: body})
				size += r.Size
			}
			if n := len(pass.claims); n == limit || n > 0 && size >= maxBytes || len(pass.doomed) == sweepJobs {
				return stopWalk
			}
			return nextJob
		})
		return nil
	})
	if err == nil && len(pass.claims)+len(pass.doomed) == 0 && tx.ID() == b.txID && b.claims.running[service] == 0 {
		pass.damage = errInconsistent // The tally counts jobs that the line lacks.
	}
	b.claimed(pass.claims)
	return pass, err
}

// claimed follows up new claims. The caller holds mu.
func (b *Bolt) claimed(claims []Claim) {
	if len(claims) == 0 {
		return
	}
	if !b.noting {
		b.noting = true
		b.noteTimer.Reset(noteAfter)
	}
	if b.watched.Load() {
		changes := make([]Change, len(claims))
		for i := range claims {
			changes[i].Job = claims[i].Job
		}
		b.tell(news{changes: changes})
	}
}

// noteOps writes the attempts of claims made before a time, so that they
// count after a restart. A write that fails is left to the next round.
func (b *Bolt) noteOps(before time.Time) (ops []op) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.noting = false
	for _, c := range b.claims.byID {
		if c.noted {
			continue
		}
		b.noting = true
		if c.madeAt.After(before) {
			continue
		}
		ops = append(ops, op{class: updates, cost: cost{places: 1, jobs: 1}, run: func(t *txn) error {
			_, err := t.change(c.id, func(r *record, held *claim) bool {
				if held == c {
					t.putRecord(r)
					t.noted = append(t.noted, c)
				}
				return true
			})
			return err
		}})
	}
	if b.noting {
		b.noteTimer.Reset(noteAfter)
	}
	return ops
}
