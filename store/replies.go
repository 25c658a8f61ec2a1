package store

import (
	"context"
	"errors"

	"github.com/google/uuid"

	"github.com/titanic/titanic/mdp"
)

// readSnapshot is read for what only ended jobs have, which claims do not change.
func (b *Bolt) readSnapshot(ctx context.Context, read func(*view) error) error {
	return b.read(ctx, func(*view) error { return nil }, read)
}

// Unfinished returns those of the jobs that exist and have not ended.
func (b *Bolt) Unfinished(ctx context.Context, ids []uuid.UUID) (unfinished []uuid.UUID, err error) {
	err = b.readSnapshot(ctx, func(v *view) error {
		unfinished = nil
		for _, id := range ids {
			switch r, err := v.record(id); {
			case errors.Is(err, ErrNotFound):
			case err != nil:
				return err
			case !r.State.Final():
				unfinished = append(unfinished, id)
			}
		}
		return nil
	})
	return unfinished, err
}

// Replies is Reply for the first of several jobs, until it has about maxBytes.
// A job that does not exist has no State.
func (b *Bolt) Replies(ctx context.Context, ids []uuid.UUID, maxBytes int64) (records []Record, err error) {
	var again []int // those whose claim or damage Reply must see to
	err = b.readSnapshot(ctx, func(v *view) error {
		records, again = make([]Record, 0, len(ids)), nil
		for left := maxBytes; left > 0 && len(records) < len(ids); {
			id := ids[len(records)]
			r, err := v.record(id)
			if err != nil && !errors.Is(err, ErrNotFound) {
				return err
			}
			var reply [][]byte
			var damaged error
			if r.State == Done {
				reply, damaged = v.frames(repliesTable, id)
			}
			if damaged != nil || r.State == Pending || r.State == Running {
				again = append(again, len(records))
			}
			records = append(records, Record{Job: r.Job, Reply: reply})
			left -= mdp.Size(reply) + int64(len(reply)+len(r.LastError))
		}
		return nil
	})
	for _, i := range again {
		if err != nil {
			return nil, err
		}
		if records[i].Job, records[i].Reply, err = b.Reply(ctx, ids[i]); errors.Is(err, ErrNotFound) {
			records[i], err = Record{}, nil
		}
	}
	return records, err
}
