package store

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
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
		b.mendErr = b.apply((*txn).rebuildIndexes)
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
		if due := storage.DueAt(&r.Job); !due.IsZero() {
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
		t.replaceRecord(id, service)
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

// replaceRecord stands in for a job's lost record. The job has failed, unless it
// has a sound reply. If it has no request either, there is no such job.
func (t *txn) replaceRecord(id uuid.UUID, service string) bool {
	if t.find(requestsTable, id[:]) == nil {
		return false
	}
	request, unreadable := t.frames(requestsTable, id)
	r := record{Job: Job{
		ID: id, Service: service, State: Failed, LastError: damage(jobsTable).Error(),
		Size: storage.FramesSize(request), CreatedAt: t.now, RunAt: t.now, FinishedAt: t.now,
	}}
	if reply, err := t.frames(repliesTable, id); err != nil {
		t.deleteFrames(repliesTable, id)
	} else if r.State, r.Size = Done, r.Size+storage.FramesSize(reply); unreadable != nil {
		t.deleteFrames(requestsTable, id)
	}
	t.store.log.Error("a job's record is damaged", "uuid", fmt.Sprintf("%x", id[:]), "service", service, "state", r.State)
	t.enter(&r)
	return true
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
