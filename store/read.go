package store

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/google/uuid"
	"go.etcd.io/bbolt"
)

// beginSynced returns holding mu, with a snapshot that is on disk and that the
// state in memory matches. bbolt shows a commit once its meta page is written,
// one sync before it is safe; a read that meets such a commit waits for it.
func (b *Bolt) beginSynced(ctx context.Context) (*bbolt.Tx, error) {
	for {
		if err := b.lockOpen(ctx); err != nil {
			return nil, err
		}
		tx, err := b.db.Begin(false)
		if err == nil {
			if tx.ID() == b.txID {
				return tx, nil
			}
			release(tx)
			err = b.fault
		}
		if b.synced == nil {
			b.synced = make(chan struct{})
		}
		synced := b.synced
		b.mu.Unlock()
		if err != nil {
			return nil, err
		}
		select {
		case <-synced:
		case <-ctx.Done():
		}
	}
}

// lockOpen takes mu, unless it returns an error.
func (b *Bolt) lockOpen(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	b.mu.Lock()
	if b.closed {
		b.mu.Unlock()
		return ErrClosed
	}
	return nil
}

// read runs locked under mu and then unlocked, if it is not nil, on the same
// snapshot. If they meet damage that a repair removes, they run again after it.
func (b *Bolt) read(ctx context.Context, locked, unlocked func(*view) error) error {
	for repaired := false; ; repaired = true {
		tx, err := b.beginSynced(ctx)
		if err != nil {
			return err
		}
		v := &view{tx: tx}
		err = catchDamage(func() error { return locked(v) })
		b.mu.Unlock()
		if err == nil && unlocked != nil {
			err = catchDamage(func() error { return unlocked(v) })
		}
		release(tx)
		if repaired || !errors.Is(err, errInconsistent) || b.requestRepair(ctx) != nil {
			return err
		}
	}
}

// readJob reads a job into r, and then whatever more needs.
func (b *Bolt) readJob(ctx context.Context, id uuid.UUID, r *record, more func(*view) error) error {
	return b.read(ctx, func(v *view) (err error) {
		*r, err = v.record(id)
		r.Job = b.claims.withClaim(r)
		return err
	}, more)
}

// Job implements Store.
func (b *Bolt) Job(ctx context.Context, id uuid.UUID) (Job, error) {
	var r record
	err := b.readJob(ctx, id, &r, nil)
	return r.Job, err
}

// Request implements Store.
func (b *Bolt) Request(ctx context.Context, id uuid.UUID) (frames [][]byte, err error) {
	var r record
	err = b.readJob(ctx, id, &r, func(v *view) (err error) {
		frames, err = v.request(&r)
		return err
	})
	return frames, err
}

// Reply implements Store.
func (b *Bolt) Reply(ctx context.Context, id uuid.UUID) (Job, [][]byte, error) {
	var r record
	var frames [][]byte
	var damaged error
	err := b.readJob(ctx, id, &r, func(v *view) error {
		if r.State == Done {
			frames, damaged = v.frames(repliesTable, id)
		}
		return nil
	})
	if damaged == nil {
		return r.Job, frames, err
	}
	if b.failJobs(ctx, []jobFailure{{id, r.seq, damaged}}) != nil {
		// The failure cannot be stored, but every read will come to the same.
		r.State, r.LastError = Failed, damaged.Error()
		return r.Job, nil, nil //nolint:nilerr // The job carries the reason.
	}
	return b.Reply(ctx, id)
}

// agedPriorities bounds the queues of one service that WaitingSince looks at,
// in case each job has a priority of its own.
const agedPriorities = 256

// Services implements Store.
func (b *Bolt) Services(ctx context.Context) (services []Service, err error) {
	err = b.read(ctx, func(v *view) error {
		services = make([]Service, 0, len(b.services))
		for name, t := range b.services {
			s := Service{Name: name, Paused: b.paused[name], Counts: t.Counts, Bytes: t.bytes}
			s.Counts.Running = b.claims.running[name]
			if s.Counts.Pending -= s.Counts.Running; s.Counts.Pending > 0 {
				s.WaitingSince = b.waitingSince(v, name)
			}
			services = append(services, s)
		}
		for name := range b.paused {
			if _, listed := b.services[name]; !listed {
				services = append(services, Service{Name: name, Paused: true})
			}
		}
		return nil
	}, nil)
	slices.SortFunc(services, func(a, b Service) int { return cmp.Compare(a.Name, b.Name) })
	return services, err
}

// waitingSince passes over damage, so that one service's cannot hide the others.
func (b *Bolt) waitingSince(v *view, service string) (since time.Time) {
	type place struct {
		seq   uint64
		runAt time.Time
	}
	firsts, left := map[int]place{}, 0 // by priority
	visit := func(r *record, err error) step {
		if err == nil && (firsts[r.Priority].seq == 0 || r.seq < firsts[r.Priority].seq) {
			firsts[r.Priority] = place{r.seq, r.RunAt}
		}
		if left--; left == 0 {
			return stopWalk
		}
		return nextPriority
	}
	for _, walk := range []func(*view, string, func(*record, error) step){b.eachUnclaimed, b.eachFirstGrouped} {
		left = agedPriorities
		_ = catchDamage(func() error {
			walk(v, service, visit)
			return nil
		})
	}
	for _, first := range firsts {
		since = earliest(since, first.runAt)
	}
	return since
}

// eachFirstGrouped visits the first unclaimed job with a group at each priority, until stopWalk.
func (b *Bolt) eachFirstGrouped(v *view, service string, visit func(*record, error) step) {
	prefix, cursor := append(nameKey(service), groupedCode), v.newCursor(queuesTable)
	for key, value := cursor.Seek(prefix); bytes.HasPrefix(key, prefix); {
		if id, _ := decodeEntry(queuesTable, key, value); b.claims.byID[id] != nil {
			key, value = cursor.Next()
			continue
		}
		if visit(v.queuedRecord(queuesTable, key, value)) == stopWalk {
			return
		}
		priority := (&decoder{rest: key[len(prefix):]}).priority()
		key, value = cursor.Seek(binary.BigEndian.AppendUint64(appendPriority(slices.Clip(prefix), priority), math.MaxUint64))
	}
}

// LastTick implements Store.
func (b *Bolt) LastTick(ctx context.Context, name string) (last time.Time, err error) {
	err = b.read(ctx, func(v *view) error {
		last = v.lastTick(name)
		return nil
	}, nil)
	return last, err
}

// lastTick takes a damaged tick for none: a repeat is better than a periodic
// job that never runs again.
func (v *view) lastTick(name string) time.Time {
	last, _ := get(v, ticksTable, nameKey(name), decodeTick)
	return last
}

// Now implements Store.
func (b *Bolt) Now(ctx context.Context) (time.Time, error) {
	if err := b.lockOpen(ctx); err != nil {
		return time.Time{}, err
	}
	defer b.mu.Unlock()
	return b.now(), nil
}

// Usage implements Store.
func (b *Bolt) Usage(ctx context.Context) (Usage, error) {
	if err := b.lockOpen(ctx); err != nil {
		return Usage{}, err
	}
	defer b.mu.Unlock()
	return Usage{Allocated: b.space.size, Reusable: b.space.size - b.space.used()*pageSize}, nil
}

// Writable implements Store.
func (b *Bolt) Writable(ctx context.Context) error {
	if err := b.lockOpen(ctx); err != nil {
		return err
	}
	defer b.mu.Unlock()
	return cmp.Or(b.fault, b.full)
}
