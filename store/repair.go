package store

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/mdp"
)

const (
	// repairPause spaces repairs, since each reads every job.
	repairPause = 10 * time.Second
	// unknownService holds a job whose record and queue entry are both lost.
	unknownService = "titanic.damaged"
)

// requestRepair has the writer repair the file, as a read has met damage.
func (b *Bolt) requestRepair(ctx context.Context) error {
	asked := time.Now()
	return b.writeOne(ctx, op{run: func(*txn) error {
		if b.repairedAt.Before(asked) || b.repairErr != nil {
			return errInconsistent // The writer repairs the file and runs this again.
		}
		return nil
	}})
}

// repairNow builds the derived tables anew. It is the one answer to every bad
// record, entry or sum, and the only work whose cost grows with the backlog.
func (b *Bolt) repairNow() error {
	if time.Since(b.repairedAt) < repairPause {
		return cmp.Or(b.repairErr, errInconsistent) // It has just failed, or been done and not helped.
	}
	b.log.Error("the data file is damaged; rebuilding its indexes")
	if b.repairErr = b.findRoom(cost{jobs: int(b.total.Jobs / 2)}, frees); b.repairErr == nil {
		b.repairErr = b.commitOne((*txn).rebuildIndexes)
	}
	if b.repairedAt = time.Now(); b.repairErr != nil {
		b.log.Error("the data file cannot be repaired while in use; "+salvageAdvice, "error", b.repairErr)
	}
	return b.repairErr
}

func (t *txn) rebuildIndexes() error {
	lost := t.queuedWithoutRecords()
	t.repaired, t.total, t.nextDue = true, Quota{}, time.Time{}
	for service := range t.store.services {
		t.services[service] = new(totals)
	}
	var rows [tableCount][]row
	var children []uuid.UUID
	firsts := map[queue]uint64{} // of the groups
	var unsound [][]byte
	cursor := t.newCursor(jobsTable)
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		r, ok := openRecord(key, value)
		if !ok {
			unsound = append(unsound, bytes.Clone(key))
			continue
		}
		delete(lost, r.ID)
		id := bytes.Clone(key)
		r.eachKey(func(in table, key []byte) { rows[in] = append(rows[in], row{bytes.Clone(key), id}) })
		t.nextDue = earliest(t.nextDue, storage.DueAt(&r.Job))
		t.head.seq = max(t.head.seq, r.seq, r.keySeq)
		if q := r.queueKey().queue(); q.group != "" {
			firsts[q] = min(cmp.Or(firsts[q], r.seq), r.seq)
		}
		if r.Parents > 0 {
			children = append(children, r.ID)
		}
		if storage.WaitsForTurn(&r.Job) {
			t.touchSeries(&r.Job)
		}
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
	t.clear(totalsTable)
	for q, seq := range firsts {
		rows[groupsTable] = append(rows[groupsTable], row{appendGroupKey(nil, q, turnSlot), turn{seq: seq}.append(nil)})
		rows[turnsTable] = append(rows[turnsTable], row{appendTurnKey(nil, q.service, q.priority, turn{seq: seq}), []byte(q.group)})
	}
	for _, in := range []table{queuesTable, timersTable, serviceTimersTable, groupsTable, turnsTable, seriesTable, labelsTable} {
		t.refill(in, rows[in])
	}
	for id, service := range lost {
		t.unclaimed[id] = false
		t.replaceRecord(id, service)
	}
	t.deleteWhere(claimsTable, func(key, value []byte) bool {
		_, ok := t.claimAt(key, value)
		return !ok
	})
	return t.rebuildEdges(children)
}

// deleteWhere reads a whole table.
func (t *txn) deleteWhere(in table, unwanted func(key, value []byte) bool) {
	var keys [][]byte
	cursor := t.newCursor(in)
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		if unwanted(key, value) {
			keys = append(keys, bytes.Clone(key))
		}
	}
	for _, key := range keys {
		t.delete(in, key)
	}
}

// queuedWithoutRecords returns the services of the jobs that the queues name
// but that cannot be read.
func (t *txn) queuedWithoutRecords() map[uuid.UUID]string {
	lost := map[uuid.UUID]string{}
	cursor := t.newCursor(queuesTable)
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		id, sound := decodeEntry(queuesTable, key, value)
		if at, ok := decodeQueueKey(key); sound && ok {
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
	t.deleteFrames(historiesTable, id)
	t.deleteFrames(checkpointsTable, id)
	t.deleteFrames(parentsTable, id)
	if t.find(requestsTable, id[:]) == nil {
		t.deleteFrames(gatheredTable, id)
		return false
	}
	var parts int
	for t.find(gatheredTable, partKey(id, parts)) != nil {
		parts++
	}
	request, unreadable := t.request(&record{Job: Job{ID: id}, parts: parts})
	r := record{parts: parts, Job: Job{
		ID: id, Service: service, State: Failed, LastError: damage(jobsTable).Error(),
		Size: mdp.Size(request), CreatedAt: t.now, RunAt: t.now, FinishedAt: t.now,
	}}
	if reply, err := t.frames(repliesTable, id); err != nil {
		t.deleteFrames(repliesTable, id)
	} else if r.State, r.Size = Done, r.Size+mdp.Size(reply); unreadable != nil {
		t.deleteRequest(&r)
	}
	t.store.log.Error("a job's record is damaged", "uuid", fmt.Sprintf("%x", id[:]), "service", service, "state", r.State)
	t.enqueue(&r)
	t.endChanged(&r.Job, storage.EndOf(&r.Job))
	return true
}

type row struct{ key, payload []byte }

// refill replaces a table. It sorts first, because bbolt splits nothing until
// the commit, and so would move all later entries for each one put out of order.
func (t *txn) refill(in table, rows []row) {
	t.clear(in)
	slices.SortFunc(rows, func(a, b row) int { return bytes.Compare(a.key, b.key) })
	for _, r := range rows {
		t.put(in, r.key, r.payload)
	}
}
