package store

import (
	"errors"
	"fmt"
	"time"

	"go.etcd.io/bbolt"
)

// rollBack ends a write transaction, if it has not ended. In a damaged tree even
// that can fail, and bbolt then keeps its lock for good.
func (b *Bolt) rollBack(tx *bbolt.Tx) {
	err := catchDamage(func() error {
		_ = b.hooks.rollback(tx) // Its only error is that the transaction has ended.
		return nil
	})
	if err != nil {
		b.log.Error("nothing more can be written", "error", err)
		b.mu.Lock()
		defer b.mu.Unlock()
		b.stuck, b.fault = true, err
	}
}

// commitFailed finds out how far a commit got. If its meta page was written,
// bbolt now shows it although the disk may not have it.
func (b *Bolt) commitFailed(t *txn, err error) error {
	visible := false
	if tx, err := b.db.Begin(false); err == nil {
		visible = tx.ID() == t.id
		release(tx)
	}
	if !visible {
		b.setWaking(nil)
		b.dropReservations()
	}
	switch {
	case visible:
		b.unsynced = t
	case errors.Is(err, ErrDamaged):
		return err
	case isDiskFull(err):
		return b.setFull(diskFull(err), cost{})
	}
	b.log.Error("a commit has failed; writes are refused until the disk takes them again", "error", err)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.fault = fmt.Errorf("writing to the data file failed: %w; check the disk", withoutPath(err))
	b.wakeReaders()
	return b.fault
}

// recoverFromFault resumes after a failed commit, if the disk allows. A failed sync
// marks its pages clean, so a second sync would prove nothing: the meta page
// is written again. The pages under it were synced before it was first written.
func (b *Bolt) recoverFromFault() {
	if b.fault == nil || time.Now().Before(b.nextRecovery) {
		return
	}
	b.nextRecovery = time.Now().Add(maxSleep / 2)
	if b.unsynced == nil {
		_ = b.commitOne(touch) // The result is in b.fault.
	} else if b.hooks.resyncMeta(b.file) == nil {
		t := b.unsynced
		b.unsynced = nil
		b.publish(t)
	}
}
