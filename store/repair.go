package store

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"
)

const (
	// repairPause spaces repairs, since each reads every job.
	repairPause = 10 * time.Second
	// unknownService holds a job whose record and place are both lost.
	unknownService = "titanic.damaged"
)

// repair has the writer mend the file, as a read has met damage.
func (b *Bolt) repair(ctx context.Context) error {
	asked := time.Now()
	return b.writeOne(ctx, op{run: func(*txn) error {
		if b.mendedAt.Before(asked) || b.mendErr != nil {
			return errInconsistent // The writer mends the file and runs this again.
		}
		return nil
	}})
}

// mend builds the derived tables anew. It is the one answer to every bad
// record, entry or sum, and the only work whose cost grows with the backlog.
func (b *Bolt) mend() error {
	if b.mendErr == nil && time.Since(b.mendedAt) < repairPause {
		return errInconsistent // It has just been done, and did not help.
	}
	if time.Since(b.mendedAt) < repairPause {
		return b.mendErr
	}
	b.log.Error("the data file is damaged; rebuilding its indexes")
	if b.mendErr = b.findRoom(cost{jobs: int(b.total.Jobs / 2)}, frees); b.mendErr == nil {
		_, b.mendErr = b.transact([]*op{{run: (*txn).rebuildIndexes}}, nil)
	}
	if b.mendedAt = time.Now(); b.mendErr != nil {
		b.log.Error("the data file cannot be repaired while in use; "+salvageAdvice, "error", b.mendErr)
	}
	return b.mendErr
}

// entry is a key of linesTable or timersTable with its job.
type entry struct {
	key []byte
	id  uuid.UUID
}

func (t *txn) rebuildIndexes() error {
	lost := t.placesWithoutRecords()
	t.repaired, t.total, t.nextDue = true, Quota{}, time.Time{}
	for service := range t.store.tallies {
		t.tallies[service] = new(tally)
	}
	var lines, timers []entry
	var unsound [][]byte
	cursor := t.bucket(jobsTable).Cursor()
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		r, ok := openRecord(key, value)
		if !ok {
			unsound = append(unsound, bytes.Clone(key))
			continue
		}
		delete(lost, r.ID)
		lines = append(lines, entry{r.place().append(nil), r.ID})
		if due := r.due(); !due.IsZero() {
			timers = append(timers, entry{appendTimerKey(nil, due, r.seq), r.ID})
			t.nextDue = earliest(t.nextDue, due)
		}
		t.head.seq = max(t.head.seq, r.seq)
		t.count(&r, +1)
		if r.State == Pending {
			t.ready[r.Service] = struct{}{}
		}
	}
	for _, key := range unsound {
		t.delete(jobsTable, key)
		if id, err := uuid.FromBytes(key); err == nil && lost[id] == "" {
			lost[id] = unknownService
		}
	}
	t.refill(linesTable, lines)
	t.refill(timersTable, timers)
	t.refill(talliesTable, nil)
	for id, service := range lost {
		t.unclaimed[id] = false
		if r, ok := t.standIn(id, service, t.now); ok {
			t.store.log.Error("a job's record is damaged", "uuid", fmt.Sprintf("%x", id[:]), "service", service, "state", r.State)
			if r.State != Done {
				t.deleteFrames(repliesTable, id)
			}
			t.enter(&r)
		}
	}
	return nil
}

// placesWithoutRecords returns the services of the jobs that the lines name
// but that cannot be read.
func (t *txn) placesWithoutRecords() map[uuid.UUID]string {
	lost := map[uuid.UUID]string{}
	cursor := t.bucket(linesTable).Cursor()
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		id, sound := decodeEntry(linesTable, key, value)
		if at, ok := decodePlace(key); sound && ok {
			if _, err := t.record(id); err != nil {
				lost[id] = at.service
			}
		}
	}
	return lost
}

// standIn makes the record of a job that has lost its own. The job has failed,
// unless it has a sound reply. If it has no request either, there is no such job.
func (v *view) standIn(id uuid.UUID, service string, now time.Time) (record, bool) {
	if v.find(requestsTable, id[:]) == nil {
		return record{}, false
	}
	request, _ := v.frames(requestsTable, id) // Damage shows again when it is read.
	r := record{Job: Job{
		ID: id, Service: service, State: Failed, LastError: damage(jobsTable).Error(),
		Size: framesSize(request), CreatedAt: now, RunAt: now, FinishedAt: now,
	}}
	if reply, err := v.frames(repliesTable, id); err == nil {
		r.State, r.Size = Done, r.Size+framesSize(reply)
	}
	return r, true
}

// refill replaces a table. It sorts first, because bbolt splits nothing until
// the commit, and so would move all later entries for each one put out of order.
func (t *txn) refill(in table, entries []entry) {
	t.note(t.tx.DeleteBucket(tableNames[in]))
	_, err := t.tx.CreateBucket(tableNames[in])
	t.note(err)
	t.buckets[in], t.cursors[in] = nil, nil
	slices.SortFunc(entries, func(a, b entry) int { return bytes.Compare(a.key, b.key) })
	for i := range entries {
		t.put(in, entries[i].key, entries[i].id[:])
	}
}
