package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// claim is an attempt under way. The job stays pending in the file. Its fields
// change under mu.
type claim struct {
	storage.Attempt
	id        uuid.UUID
	key       queueKey
	madeAt    time.Time // by the monotonic clock
	persisted bool      // whether claimsTable has it as it now is
	progress  string
	lapsesAt  time.Time // set while it is an earlier process's, and nobody has adopted it
	lapsed    bool      // too late to adopt it
}

func (c *claim) owned() bool { return c.lapsesAt.IsZero() }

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
	byID      map[uuid.UUID]*claim
	cursors   map[queue]claimCursor
	running   map[string]int64 // by service
	ownerless map[string]int64 // likewise
}

func (s *claimSet) add(c *claim) {
	s.byID[c.id] = c
	if s.running[c.key.service]++; !c.owned() {
		s.ownerless[c.key.service]++
	}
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
	if decrement(s.running, c.key.service); !c.owned() {
		decrement(s.ownerless, c.key.service)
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

// adopt makes a claim this store's own.
func (s *claimSet) adopt(c *claim) {
	if !c.owned() {
		c.lapsesAt = time.Time{}
		decrement(s.ownerless, c.key.service)
	}
}

func decrement[K comparable](counts map[K]int64, key K) {
	if counts[key]--; counts[key] == 0 {
		delete(counts, key)
	}
}

// rewind has the next Claim start no later than a key.
func (s *claimSet) rewind(to queueKey) {
	if f, ok := s.cursors[to.queue()]; ok {
		s.cursors[to.queue()] = claimCursor{f.claims, min(f.through, to.seq-1)}
	}
}

// rewindAll has the next Claim start from the front of each queue.
func (s *claimSet) rewindAll() {
	for at, f := range s.cursors {
		s.cursors[at] = claimCursor{claims: f.claims}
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
	cursor := v.newCursor(queuesTable)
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

// Claim implements Store.
func (b *Bolt) Claim(ctx context.Context, service string, limit int, maxBytes int64) ([]Claim, error) {
	taken, err := b.Take(ctx, storage.ClaimRequest{Service: service, Limit: limit, MaxBytes: maxBytes})
	return taken.Claims, err
}

// Take is Claim with all that the server may ask for. It waits for a commit only
// if the claims are leased, or it meets jobs that it has to fail.
func (b *Bolt) Take(ctx context.Context, request storage.ClaimRequest) (storage.Taken, error) {
	for {
		claims, err := b.claimSound(ctx, &request)
		if len(claims) == 0 || request.Lease <= 0 {
			return storage.Taken{Claims: claims}, err
		}
		if claims, err = b.persistClaims(ctx, claims); len(claims) > 0 || err != nil {
			return storage.Taken{Claims: claims}, err
		}
	}
}

// claimSound claims in memory, and deals with the expired and damaged jobs in its way.
func (b *Bolt) claimSound(ctx context.Context, request *storage.ClaimRequest) ([]Claim, error) {
	for repaired := false; request.Limit > 0; {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		pass, err := b.claim(request)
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
func (b *Bolt) claim(request *storage.ClaimRequest) (pass claimPass, err error) {
	service, limit := request.Service, request.Limit
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return pass, ErrClosed
	}
	if request.Room > 0 {
		limit = min(limit, request.Room-int(b.claims.ownerless[service]))
	}
	if limit <= 0 || b.paused[service] || b.services[service].Pending <= b.claims.running[service] {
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
				b.claims.add(&claim{Attempt: storage.NextAttempt(&r.Job, request.Lease, now), id: r.ID, key: r.queueKey(), madeAt: madeAt})
				checkpoint, sound := v.checkpoint(r)
				if !sound {
					b.log.Error("a checkpoint is damaged, so its job starts afresh", "uuid", fmt.Sprintf("%x", r.ID[:]), "service", service)
				}
				pass.claims = append(pass.claims, Claim{Job: b.claims.withClaim(r), Body: body, Checkpoint: checkpoint})
				size += r.Size
			}
			if n := len(pass.claims); n == limit || n > 0 && size >= request.MaxBytes || len(pass.failures) == maxDueJobs {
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

// afterClaim has new or changed claims persisted in time, and tells the listeners. The caller holds mu.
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
