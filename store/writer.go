package store

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/google/uuid"
	"go.etcd.io/bbolt"
)

// Bounds on one commit. An op is never split, so a single one may pass them.
const (
	commitJobs  = 4096
	commitBytes = 8 << 20
	// Deleting writes little, but takes time and memory by the size of the frames.
	commitRemoves = 16 << 20

	queuedRequests = 1024 // further callers wait their turn
)

// op is one all-or-nothing change.
type op struct {
	class class
	cost  cost
	// run is called again, in a new transaction, if a neighbour fails. It
	// reports an error to have all that it did undone.
	run func(*txn) error
	err error
	ran bool // in the latest transaction
}

// request is ops to apply in order.
type request struct {
	ops  []op
	done chan struct{}
}

// write applies ops and sets their errors. Once they are queued it waits
// whatever becomes of ctx, as the writer reads the caller's frames.
func (b *Bolt) write(ctx context.Context, ops []op) {
	r := request{ops: ops, done: make(chan struct{})}
	if err := b.sendRequest(ctx, r); err != nil {
		for i := range ops {
			ops[i].err = err
		}
		return
	}
	<-r.done
}

func (b *Bolt) writeOne(ctx context.Context, o op) error {
	ops := []op{o}
	b.write(ctx, ops)
	return ops[0].err
}

func (b *Bolt) sendRequest(ctx context.Context, r request) error {
	b.requestsMu.RLock()
	defer b.requestsMu.RUnlock()
	if b.requestsClosed {
		return ErrClosed
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case b.requests <- r:
	case <-ctx.Done():
		return ctx.Err()
	}
	// If no commit is running, the caller commits, which saves two wake-ups.
	if b.writeMu.TryLock() {
		defer b.writeMu.Unlock()
		b.commitWaiting(nil)
	} else {
		b.wakeup.Send()
	}
	return nil
}

// writeEach applies items in order and counts those that apply reports. It
// takes as many to a commit as fit, down to one at a time on a full disk. An
// item that fails does not stop those after it; the first error is returned.
func writeEach[T any](ctx context.Context, b *Bolt, kind class, items []T,
	size func(*T) int64, apply func(*txn, *T) (bool, error),
) (total int, first error) {
	for stride := commitJobs; len(items) > 0; {
		var c cost
		for c.jobs < min(stride, len(items)) && c.bytes < commitBytes {
			c.add(cost{lookups: 1, jobs: 1, bytes: size(&items[c.jobs])})
		}
		piece, reached, applied := items[:c.jobs], 0, 0
		err := b.writeOne(ctx, op{class: kind, cost: c, run: func(t *txn) error {
			for reached, applied = 0, 0; reached < len(piece) && t.removed < commitRemoves; reached++ {
				if ok, err := apply(t, &piece[reached]); err != nil {
					return err
				} else if ok {
					applied++
				}
			}
			return nil
		}})
		itemsFault := errors.Is(err, ErrFull) || errors.Is(err, ErrDamaged)
		switch {
		case err == nil:
			total, piece = total+applied, piece[:reached]
		case itemsFault && len(piece) > 1:
			stride = max(len(piece)/4, 1)
			continue
		case !itemsFault || kind == adds: // Later jobs must not be queued before this one.
			return total, err
		case first == nil:
			first = err
		}
		items = items[len(piece):]
	}
	return total, first
}

// runWriter commits for callers that came during a commit, and on the store's own behalf.
func (b *Bolt) runWriter() {
	defer close(b.stopped)
	defer b.dueTimer.Stop()
	for open := true; open || len(b.requests) > 0; {
		var persist bool
		select {
		case <-b.stopping:
			open, persist = false, true
		case <-b.persistTimer.C:
			persist = true
		case <-b.wakeup:
		case <-b.dueTimer.C:
		}
		var attempts []op
		b.writeMu.Lock()
		if persist {
			attempts = b.persistOps(!open)
		}
		b.commitWaiting(attempts)
		b.writeMu.Unlock()
	}
}

// commitWaiting commits attempts, the writer's own work, and the requests that
// came during the last commit, so nobody waits on a timer: a delay would fill commits,
// but keep them from overlapping the network. The caller holds writeMu.
func (b *Bolt) commitWaiting(attempts []op) {
	taken := b.takeRequests()
	b.recheckSpace()
	b.recoverFromFault()
	var ops []*op
	for _, own := range []*op{b.timerOp(), b.taskOp(tellChildren), b.taskOp(releaseLinks)} {
		if own != nil {
			ops = append(ops, own)
		}
	}
	for i := range attempts {
		ops = append(ops, &attempts[i])
	}
	for _, r := range taken {
		ops = slices.Grow(ops, len(r.ops))
		for i := range r.ops {
			ops = append(ops, &r.ops[i])
		}
	}
	b.commitAll(ops)
	for _, r := range taken {
		close(r.done)
	}
	b.timers.after(b.log, "jobs cannot be moved on by the clock")
	b.tasks[tellChildren].after(b.log, "jobs cannot be told that their parents have ended")
	b.tasks[releaseLinks].after(b.log, "what closed jobs leave cannot be removed")
	b.resetDueTimer()
}

// takeRequests takes the requests that are waiting, up to about one commit's worth.
func (b *Bolt) takeRequests() (taken []request) {
	for sum := (cost{}); len(b.requests) > 0; {
		if sum.fillsCommit() {
			b.wakeup.Send()
			break
		}
		r := <-b.requests
		for i := range r.ops {
			sum.add(r.ops[i].cost)
		}
		taken = append(taken, r)
	}
	return taken
}

func (c cost) fillsCommit() bool {
	return max(c.jobs, c.lookups) >= commitJobs || c.bytes >= commitBytes
}

// commitAll commits ops in order, in as few transactions as the bounds and the disk allow.
func (b *Bolt) commitAll(ops []*op) {
	for len(ops) > 0 {
		var sum cost
		n, kind := 0, frees
		for ; n < len(ops) && !sum.fillsCommit(); n++ {
			sum.add(ops[n].cost)
			kind = max(kind, ops[n].class)
		}
		if b.findRoom(sum, kind) == nil {
			b.commitGroup(append(ops[:n:n], b.followUpOp(sum)), nil)
		} else {
			for i := range n {
				b.commitWithoutRoom(ops[i : i+1])
			}
		}
		ops = ops[n:]
	}
}

// commitWithoutRoom commits one op on a disk that had no room for its group.
func (b *Bolt) commitWithoutRoom(one []*op) {
	o := one[0]
	noRoom := b.findRoom(o.cost, o.class)
	switch {
	case noRoom == nil, o.class == frees && o.cost.lookups <= 1: // The estimate is generous, and this is the way out.
		b.commitGroup(one, nil)
	case o.class == adds: // It may have nothing to store, as with a repeated key.
		b.commitGroup(one, noRoom)
	default:
		o.err = noRoom
	}
}

// commitGroup commits ops together, leaving out any that fails.
func (b *Bolt) commitGroup(ops []*op, noRoom error) {
	for repaired := false; len(ops) > 0; {
		culprit, err := b.transact(ops, noRoom)
		if errors.Is(err, errInconsistent) && !repaired {
			if repaired = true; b.repairNow() == nil {
				continue
			}
		}
		if culprit < 0 && errors.Is(err, ErrDamaged) && len(ops) > 1 {
			// bbolt met a bad page while committing, on behalf of an unknown op.
			b.commitGroup(ops[:len(ops)/2], noRoom)
			ops = ops[len(ops)/2:]
			continue
		}
		if err == nil {
			for len(ops) > 0 && ops[0].ran {
				ops = ops[1:]
			}
			continue
		}
		if culprit < 0 {
			for _, o := range ops {
				o.err = err
			}
			return
		}
		ops[culprit].err = err
		ops = slices.Concat(ops[:culprit], ops[culprit+1:])
	}
}

// transact runs ops in one transaction, until it has removed enough. culprit is
// the op that failed, or -1.
func (b *Bolt) transact(ops []*op, noRoom error) (culprit int, err error) {
	if b.unsynced != nil || b.stuck {
		return -1, b.fault
	}
	began := time.Now()
	tx, err := b.db.Begin(true)
	if err != nil {
		return -1, err
	}
	t := b.newTxn(tx)
	t.noRoom = noRoom
	// Not DB.Update: after a panic it reloads the free list, which walks into
	// the same bad page on a goroutine where nothing can recover.
	err = catchDamage(func() error {
		for i, o := range ops {
			if culprit, o.ran = i, t.removed < commitRemoves; !o.ran {
				continue
			}
			if err := o.run(t); err != nil || t.err != nil {
				return errors.Join(err, t.err)
			}
		}
		if culprit = -1; t.dirty {
			t.head.fileSize = b.space.size
			return t.finish()
		}
		return t.err
	})
	if err != nil || !t.dirty {
		b.rollBack(tx)
		if b.dropReservations(); err == nil {
			b.nextDue = t.nextDue
		}
		return culprit, err
	}
	if len(t.woken) > 0 {
		b.setWaking(t.woken)
	}
	b.db.NoFreelistSync = !b.closing && !b.space.freeListPays()
	err = catchDamage(func() error { return b.hooks.commit(tx) })
	if err != nil {
		b.rollBack(tx)
		return -1, b.commitFailed(t, err)
	}
	b.publish(t)
	if b.options.OnCommit != nil {
		b.options.OnCommit(time.Since(began))
	}
	return -1, nil
}

func (b *Bolt) setWaking(jobs map[uuid.UUID]queueKey) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.waking = jobs
}

// commitOne commits one change on the writer's own behalf.
func (b *Bolt) commitOne(run func(*txn) error) error {
	_, err := b.transact([]*op{{run: run}}, nil)
	return err
}

// release ends a read transaction.
func release(tx *bbolt.Tx) { _ = tx.Rollback() }

// touch makes a transaction commit although it changes nothing.
func touch(t *txn) error {
	t.dirty = true
	return nil
}

// resetDueTimer wakes the writer when it next has work of its own, which may be never.
func (b *Bolt) resetDueTimer() {
	sleep, wakes := maxSleep, b.fault != nil || b.full != nil
	if wait, exists := b.untilDue(); exists && b.fault == nil {
		sleep, wakes = min(sleep, max(wait, time.Until(b.timers.notBefore))), true
	}
	for kind, has := range b.hasTasks {
		if has && b.fault == nil {
			sleep, wakes = min(sleep, time.Until(b.tasks[kind].notBefore)), true
		}
	}
	if wakes {
		b.dueTimer.Reset(sleep)
	} else {
		b.dueTimer.Stop()
	}
}
