package store

import (
	"context"
	"slices"

	"github.com/titanic/titanic/internal/storage"
)

// Import implements Store.
func (b *Bolt) Import(ctx context.Context, records []Record) (int, error) {
	if err := storage.CheckRecords(records); err != nil {
		return 0, err
	}
	return writeEach(ctx, b, adds, records, func(r *Record) int64 {
		size := storedSize(r.Request, r.Job.Service, r.Job.Key) + storedSize(r.Reply, r.Job.LastError) +
			storedSize(storage.HistoryFrames(r.History), r.Checkpoint) + linkCost(&r.Job, len(r.After)).bytes
		for _, e := range r.After {
			size += storedSize(e.Reply)
		}
		return size
	}, (*txn).importRecord)
}

// importRecord stores a whole job at the back of its queue, unless it exists.
func (t *txn) importRecord(given *Record) (bool, error) {
	if t.exists(given.Job.ID) {
		return false, nil
	}
	if t.noRoom != nil {
		return false, t.noRoom
	}
	whole := *given
	whole.After = slices.Clone(whole.After)
	for i := range whole.After {
		if err := t.importEdge(&whole.After[i], whole.Job.Inputs); err != nil {
			return false, err
		}
	}
	whole = storage.Imported(whole, t.now)
	r := record{Job: whole.Job}
	t.deleteFrames(repliesTable, r.ID) // These may have outlived the same job.
	t.deleteFrames(parentsTable, r.ID)
	if r.State == Done {
		t.putFrames(repliesTable, r.ID, whole.Reply)
	}
	t.putHistory(&r, whole.History)
	t.putCheckpoint(&r, whole.Checkpoint)
	t.insert(&r, whole.Request, whole.After)
	t.endChanged(&r.Job, storage.EndOf(&r.Job))
	return true, nil
}

// importEdge brings an edge up to date with its parent, or keeps the reply of one that is not here.
func (t *txn) importEdge(e *storage.Edge, inputs bool) error {
	parent, err := t.record(e.Parent)
	switch {
	case err == nil:
		e.End = storage.NextEnd(e.End, storage.EndOf(&parent.Job))
	case !isNotFound(err):
		return err
	case inputs && e.End == storage.EndDone && t.find(repliesTable, e.Parent[:]) == nil:
		t.putFrames(repliesTable, e.Parent, e.Reply)
	}
	return nil
}
