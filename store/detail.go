package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// Inspect returns a job with its history, checkpoint, progress and relatives, for the server.
func (b *Bolt) Inspect(ctx context.Context, id uuid.UUID) (detail storage.Detail, err error) {
	var r record
	err = b.read(ctx, func(v *view) (err error) {
		r, err = v.record(id)
		detail = storage.Detail{Job: b.claims.withClaim(&r)}
		if c := b.claims.byID[id]; c != nil {
			detail.Progress = c.progress
		}
		return err
	}, func(v *view) error {
		history, _ := v.history(&r)
		detail.History = storage.FullHistory(history, &detail.Job)
		detail.Checkpoint, _ = v.checkpoint(&r)
		return v.relatives(&detail)
	})
	if err != nil {
		return storage.Detail{}, err
	}
	return detail, nil
}

// history is empty if it is damaged, which is no reason to hold a job up.
func (v *view) history(r *record) (history []storage.PastAttempt, sound bool) {
	if !r.hasHistory {
		return nil, true
	}
	frames, err := v.frames(historiesTable, r.ID)
	history, ok := storage.ParseHistory(frames)
	return history, ok && err == nil
}

// putHistory leaves it to the caller to store the record.
func (t *txn) putHistory(r *record, history []storage.PastAttempt) {
	t.replaceFrames(historiesTable, r.ID, &r.hasHistory, storage.HistoryFrames(history))
}

// checkpoint is empty if it is damaged, so that the job starts afresh.
func (v *view) checkpoint(r *record) (checkpoint string, sound bool) {
	if !r.hasCheckpoint {
		return "", true
	}
	frames, err := v.frames(checkpointsTable, r.ID)
	if err != nil || len(frames) != 1 {
		return "", false
	}
	return string(frames[0]), true
}

// putCheckpoint leaves it to the caller to store the record.
func (t *txn) putCheckpoint(r *record, checkpoint string) {
	var frames [][]byte
	if checkpoint != "" {
		frames = [][]byte{[]byte(checkpoint)}
	}
	t.replaceFrames(checkpointsTable, r.ID, &r.hasCheckpoint, frames)
}

// saveCheckpoint writes nothing that is stored already.
func (t *txn) saveCheckpoint(r *record, checkpoint string) {
	if stored, sound := t.checkpoint(r); sound && stored == checkpoint {
		return
	}
	had := r.hasCheckpoint
	if t.putCheckpoint(r, checkpoint); r.hasCheckpoint != had {
		t.putRecord(r)
	}
}

// Value returns a piece of the server's own state, or nil. One that is damaged counts as unset.
func (b *Bolt) Value(ctx context.Context, name string) (value []byte, err error) {
	err = b.read(ctx, func(v *view) (err error) {
		value, err = get(v, valuesTable, nameKey(name), func(payload []byte) ([]byte, bool) { return bytes.Clone(payload), true })
		if errors.Is(err, ErrDamaged) {
			b.log.Error("a piece of the server's state is damaged, and counts as unset", "name", name)
		}
		return nil
	}, nil)
	return value, err
}

// SetValue stores a piece of the server's own state.
func (b *Bolt) SetValue(ctx context.Context, name string, value []byte) error {
	if err := storage.CheckValue(name, value); err != nil {
		return fmt.Errorf("storing %.64q: %w", name, err)
	}
	return b.writeOne(ctx, op{class: updates, cost: cost{lookups: 1, bytes: int64(len(value))}, run: func(t *txn) error {
		if len(value) == 0 {
			t.delete(valuesTable, nameKey(name))
		} else {
			t.put(valuesTable, nameKey(name), value)
		}
		return nil
	}})
}
