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

// step is what eachUnclaimed does after a job.
type step int

const (
	nextJob step = iota
	nextPriority
	stopWalk
)

// eachUnclaimed visits a service's unclaimed pending jobs with no group in the order
// of claiming, or the damage met in their stead. It leaves out jobs that are not yet synced.
// The caller holds mu.
func (b *Bolt) eachUnclaimed(v *view, service string, visit func(*record, error) step) {
	prefix := queuePrefix(nil, service, Pending)
	cursor := v.newCursor(queuesTable)
	key, value := cursor.Seek(prefix)
	// skipTo never goes back, whatever order damaged keys are in.
	skipTo := func(priority int32, seq uint64) {
		from := key
		v.key = queueKey{service: service, state: Pending, priority: priority, seq: seq}.append(v.key[:0])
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
			q := queue{service: service, priority: priority}
			f := b.claims.cursors[q]
			switch {
			case seq <= f.through:
				skipTo(priority, f.through+1)
				continue
			case !b.claimable(id, seq):
				next = nextPriority
			case b.claims.byID[id] != nil:
				b.claims.passOver(q, seq)
			default:
				next = visit(v.queuedRecord(queuesTable, key, value))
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

// claimable reports whether a job's place in its queue is synced. The caller holds mu.
func (b *Bolt) claimable(id uuid.UUID, seq uint64) bool {
	return seq <= b.head.seq && b.waking[id].seq != seq
}

// claimPass is one pass of Take over a service's queues, under mu.
type claimPass struct {
	store       *Bolt
	view        *view
	request     *storage.ClaimRequest
	limit       int
	now, madeAt time.Time
	size        int64 // of the frames read

	claims   []Claim
	failures []jobFailure
	damage   error // met in a job record or an index
	reserved bool  // it stopped at a job that the commit under way may merge a body into
	limited  bool  // it passed over a group at its limit
}

func (p *claimPass) full() bool {
	n := len(p.claims)
	return n == p.limit || n+len(p.failures) > 0 && p.size >= p.request.MaxBytes || len(p.failures) == maxDueJobs || p.reserved
}

func (p *claimPass) atLimit(group string) bool {
	limit := p.request.GroupConcurrency
	at := limit > 0 && p.store.claims.runningIn(p.request.Service, group)+p.request.Overdue[group] >= limit
	p.limited = p.limited || at
	return at
}

var errExpired = errors.New(storage.ReasonExpired)

// take claims a job, or notes why it cannot.
func (p *claimPass) take(r *record, err error) bool {
	b := p.store
	if err != nil {
		p.damage = err
		return false
	}
	if _, p.reserved = b.reserved[r.ID]; p.reserved {
		return false
	}
	var body [][]byte
	var size int64
	if err = errExpired; !storage.Expired(&r.Job, p.now) {
		body, size, err = p.view.body(r)
	}
	if errors.Is(err, errInconsistent) {
		p.damage = err
		return false
	} else if p.size += size; err != nil {
		p.failures = append(p.failures, jobFailure{r.ID, r.seq, err})
		return false
	}
	checkpoint, sound := p.view.checkpoint(r)
	if !sound {
		b.log.Error("a checkpoint is damaged, so its job starts afresh", "uuid", fmt.Sprintf("%x", r.ID[:]), "service", r.Service)
	}
	c := &claim{Attempt: storage.NextAttempt(&r.Job, p.request, p.now), id: r.ID, key: r.queueKey(), madeAt: p.madeAt}
	b.claims.add(c, b.head.seq)
	p.claims = append(p.claims, Claim{Job: storage.Claimed(r.Job, &c.Attempt), Body: body, Checkpoint: checkpoint})
	return true
}

// run walks the jobs with no group, and lets the groups in between them.
func (p *claimPass) run() error {
	groups := groupWalk{claimPass: p, cursor: p.view.cursor(turnsTable)}
	defer groups.leave()
	groups.enter(math.MaxInt32)
	p.store.eachUnclaimed(p.view, p.request.Service, func(r *record, err error) step {
		if err == nil {
			groups.serveBefore(r)
		}
		if p.full() || p.atLimit("") {
			return stopWalk
		}
		if p.take(r, err) {
			groups.servedPlain(r)
		}
		if p.full() {
			return stopWalk
		}
		return nextJob
	})
	groups.serveBefore(nil)
	return nil
}

// Claim implements Store.
func (b *Bolt) Claim(ctx context.Context, service string, limit int, maxBytes int64) ([]Claim, error) {
	taken, err := b.Take(ctx, storage.ClaimRequest{Service: service, Limit: limit, MaxBytes: maxBytes})
	return taken.Claims, err
}

// Take is Claim with all that the server may ask for. It waits for a commit only
// if the claims are leased, or it meets jobs that it has to fail or that are being merged into.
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
		if pass.reserved && len(pass.claims) == 0 && err == nil {
			// Waiting for Ready would not do: each commit may reserve the job anew.
			b.writeMu.Lock()
			pass, err = b.claim(request)
			b.writeMu.Unlock()
		}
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
	pass = claimPass{store: b, view: &view{tx: tx}, request: request, limit: limit, now: b.now(), madeAt: time.Now()}
	err = catchDamage(pass.run)
	if request.GroupConcurrency > 0 && b.claims.running[service] > 0 {
		b.claims.limited[service] = true
	}
	if err == nil && len(pass.failures) == 0 && !pass.reserved && !pass.limited && tx.ID() == b.txID && b.claims.running[service] == 0 {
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
