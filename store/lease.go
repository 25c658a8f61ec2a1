package store

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// persistAfter is how long a claim with no lease runs before it is written. Most
// are settled sooner, and so cost no write of their own.
const persistAfter = 100 * time.Millisecond

// writtenClaim is a claim, and what a transaction has stored of it.
type writtenClaim struct {
	claim   *claim
	attempt storage.Attempt
}

// persist writes a claim as it now is, and reports whether it still runs.
func (t *txn) persist(id uuid.UUID, token uint64) bool {
	c, now := t.runningClaim(id)
	if c == nil || now.Token != token {
		return false
	}
	if !now.persisted {
		t.key, t.payload = append(t.key[:0], id[:]...), claimRecord{now.Attempt, now.key.seq}.append(t.payload[:0])
		t.put(claimsTable, t.key, t.payload)
		t.persisted = append(t.persisted, writtenClaim{c, now.Attempt})
	}
	return true
}

// persistClaims syncs new leased claims, and returns those whose jobs have not
// ended meanwhile. If it fails, the claims are undone.
func (b *Bolt) persistClaims(ctx context.Context, claims []Claim) (running []Claim, err error) {
	err = b.writeOne(ctx, op{class: updates, cost: cost{lookups: 1, jobs: len(claims)}, run: func(t *txn) error {
		running = make([]Claim, 0, len(claims))
		for i := range claims {
			if t.persist(claims[i].Job.ID, claims[i].Job.Token) {
				running = append(running, claims[i])
			}
		}
		return nil
	}})
	if err == nil {
		return running, nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	var undone events
	for i := range claims {
		job := claims[i].Job
		if c := b.claims.byID[job.ID]; c != nil && c.Token == job.Token {
			b.claims.remove(job.ID, true)
			job, _ = storage.Settle(job, &c.Attempt, &Outcome{Verdict: Unclaim, Token: c.Token}, b.now())
			undone.changes = append(undone.changes, Change{Job: job})
		}
	}
	b.notify(undone)
	return nil, err
}

// persistOps writes the claims that have run for persistAfter, so that they count
// after a crash. A write that fails is left to the next try. When the store
// stops, it writes all leased claims and releases the others.
func (b *Bolt) persistOps(stopping bool) (ops []op) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.persistTimerSet = false
	for _, c := range b.claims.byID {
		id, token := c.id, c.Token
		o := op{class: updates, cost: cost{lookups: 1, jobs: 1}}
		switch {
		case stopping && c.Lease == 0 && c.owned():
			o.run = func(t *txn) error {
				_, err := t.settle(&Outcome{ID: id, Token: token, Verdict: Release, Reason: storage.ReasonStopped})
				return err
			}
		case c.persisted:
			continue
		default:
			if b.persistTimerSet = true; !stopping && time.Since(c.madeAt) < persistAfter {
				continue
			}
			o.run = func(t *txn) error {
				t.persist(id, token)
				return nil
			}
		}
		ops = append(ops, o)
	}
	if b.persistTimerSet {
		b.persistTimer.Reset(persistAfter)
	}
	return ops
}

// Renew tells the server which of its workers' claims still run, and adopts those. It writes
// only if a worker, a lease's length or a checkpoint has changed.
func (b *Bolt) Renew(ctx context.Context, renewals []storage.Renewal) ([]storage.Renewed, error) {
	if err := storage.CheckRenewals(renewals); err != nil {
		return nil, err
	}
	renewed := make([]storage.Renewed, len(renewals))
	var toWrite []int
	var checkpoints bool
	err := b.read(ctx, func(v *view) error {
		toWrite = nil
		for i := range renewals {
			r, err := v.record(renewals[i].ID)
			if errors.Is(err, ErrNotFound) {
				continue
			} else if err != nil {
				return err
			}
			var write bool
			if renewed[i], write = b.renewClaim(&r, &renewals[i]); write {
				toWrite, checkpoints = append(toWrite, i), checkpoints || renewals[i].Checkpoint != nil
			}
		}
		return nil
	}, nil)
	if err != nil {
		return nil, err
	}
	size := func(i *int) int64 {
		if checkpoint := renewals[*i].Checkpoint; checkpoint != nil {
			return int64(len(*checkpoint))
		}
		return 0
	}
	_, err = writeEach(ctx, b, updates, toWrite, size, func(t *txn, i *int) (bool, error) {
		renewal := new(renewals[*i])
		renewal.Ran = 0 // or it would be refused for the name that it has just given
		renewed[*i] = storage.Renewed{}
		return t.change(renewal.ID, func(r *record) bool {
			renewed[*i] = storage.Renew(r.current(), renewal, t.now)
			if t.persist(r.ID, renewal.Token) && renewal.Checkpoint != nil {
				t.saveCheckpoint(r, *renewal.Checkpoint)
			}
			return true
		})
	})
	if err != nil && (checkpoints || !errors.Is(err, ErrFull)) { // A full disk must not end leases.
		return nil, err
	}
	return renewed, nil
}

// renewClaim applies a renewal in memory, and says whether it has anything to write. The caller holds mu.
func (b *Bolt) renewClaim(r *record, renewal *storage.Renewal) (_ storage.Renewed, write bool) {
	renewed, c := storage.Renew(b.claims.withClaim(r), renewal, b.now()), b.claims.byID[r.ID]
	if renewed.Status != storage.Current {
		return renewed, false
	}
	if c.lapsed {
		return storage.Renewed{Job: renewed.Job, Status: storage.Lost}, false
	}
	if b.claims.adopt(c); renewal.Progress != nil {
		c.progress = *renewal.Progress
	}
	changed := c.Worker != renewed.Job.Worker || c.Lease != renewed.Job.Lease
	if changed {
		c.Worker, c.Lease, c.StartedAt, c.persisted = renewed.Job.Worker, renewed.Job.Lease, renewed.Job.StartedAt, false
		b.afterClaim([]Claim{{Job: renewed.Job}})
	}
	return renewed, changed || c.Lease > 0 && !c.persisted || renewal.Checkpoint != nil
}

// claimAt reads an entry of claimsTable with its job, if both are sound and agree.
func (v *view) claimAt(key, value []byte) (r record, ok bool) {
	payload, sealed := unseal(claimsTable, key, value)
	stored, decoded := decodeClaimRecord(payload)
	id, err := uuid.FromBytes(key)
	if !sealed || !decoded || err != nil {
		return r, false
	}
	err = catchDamage(func() (err error) {
		r, err = v.record(id)
		return err
	})
	r.claim = &claim{Attempt: stored.Attempt, id: id, key: r.queueKey(), persisted: true}
	return r, err == nil && r.State == Pending && r.seq == stored.seq
}

// loadClaims takes in the claims that the last process left. They have no owner,
// and those with no lease have lapsed already. A damaged one leaves its job pending.
func (b *Bolt) loadClaims(v *view) (sound bool) {
	sound = true
	now, cursor := b.hooks.now(), v.cursor(claimsTable)
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		r, ok := v.claimAt(key, value)
		if sound = sound && ok; ok {
			r.claim.lapsesAt = now.Add(r.claim.Lease)
			b.claims.add(r.claim, b.head.seq)
			b.ownerless = append(b.ownerless, r.claim)
		}
	}
	b.claims.rewindAll() // Free jobs may lie between them.
	slices.SortFunc(b.ownerless, func(x, y *claim) int {
		return cmp.Or(cmp.Compare(x.Lease, y.Lease), cmp.Compare(x.key.seq, y.key.seq))
	})
	return sound
}

// untilLapse is the time until a claim with no owner lapses, if there is such a claim.
func (b *Bolt) untilLapse() (wait time.Duration, exists bool) {
	if len(b.ownerless) == 0 {
		return 0, false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for ; len(b.ownerless) > 0; b.ownerless = b.ownerless[1:] {
		if c := b.ownerless[0]; b.claims.byID[c.id] == c && !c.owned() {
			return c.lapsesAt.Sub(b.hooks.now()), true
		}
	}
	b.ownerless = nil
	return 0, false
}

func (b *Bolt) lapseIsDue() bool {
	wait, exists := b.untilLapse()
	return exists && wait <= 0
}

// lapse returns up to limit jobs whose claims nobody adopted in time, and from now on nobody can.
func (b *Bolt) lapse(limit int) (ids []uuid.UUID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.hooks.now()
	for _, c := range b.ownerless {
		if b.claims.byID[c.id] != c || c.owned() {
			continue
		}
		if len(ids) == limit || c.lapsesAt.After(now) {
			break
		}
		c.lapsed, ids = true, append(ids, c.id)
	}
	return ids
}

// recoverLapsed recovers up to limit jobs whose claims have lapsed.
func (t *txn) recoverLapsed(limit int) error {
	for _, id := range t.store.lapse(limit) {
		_, err := t.change(id, func(r *record) bool {
			job, move := storage.Recover(r.current(), t.now)
			return t.apply(r, job, move)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// recoverAtStart recovers the claims with no lease before anyone can see them.
// What a failing disk does not allow is left to the writer.
func (b *Bolt) recoverAtStart() {
	b.writeMu.Lock()
	defer b.writeMu.Unlock()
	for b.lapseIsDue() && b.timers.notBefore.IsZero() {
		b.commitWaiting(nil)
	}
}
