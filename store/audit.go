package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// audit checks each value of a file whose pages are sound, and that the tables
// agree. What it keeps grows with the damage, not with the jobs.
type audit struct {
	*view
	ctx    context.Context
	report *Report

	told, released map[uuid.UUID]storage.End // the jobs with tasks of each kind

	failures    []jobFailure       // jobs that cannot be served
	badRequests []uuid.UUID        // done jobs whose requests are damaged
	badDetails  []uuid.UUID        // jobs whose histories or checkpoints are damaged
	orphans     map[uuid.UUID]bool // frames with no job
	badKeys     [][]byte
}

// each visits a table's values, until ctx ends.
func (v *view) each(ctx context.Context, in table, visit func(key, value []byte) error) error {
	cursor := v.newCursor(in)
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		if err := errors.Join(ctx.Err(), visit(key, value)); err != nil {
			return err
		}
	}
	return nil
}

func (a *audit) run(progress Progress) error {
	stored, counted := map[string]totals{}, map[string]totals{}
	var total int64
	a.orphans = map[uuid.UUID]bool{}
	a.told, a.released = a.pendingTasks(tellChildren), a.pendingTasks(releaseLinks)
	h, err := get(a.view, headerTable, headKey, decodeHead)
	if err != nil {
		a.report.fault(errors.New("the file's head is damaged"))
	}
	checks := []struct {
		in    table
		sound func(key, value []byte) bool
	}{
		{totalsTable, func(key, _ []byte) bool {
			service, _ := decodeNameKey(key)
			t, err := get(a.view, totalsTable, key, decodeTotals)
			stored[service], total = t, total+t.Total()
			return err == nil
		}},
		{jobsTable, func(key, value []byte) bool {
			r, ok := openRecord(key, value)
			if a.report.Jobs++; ok {
				t := counted[r.Service]
				t.count(&r, +1)
				counted[r.Service] = t
				a.job(&r, h)
			}
			if a.report.Jobs%1024 == 0 {
				progress.report(StageChecking, a.report.Jobs, max(total, a.report.Jobs))
			}
			return ok
		}},
		{queuesTable, a.entryIn(queuesTable)},
		{timersTable, a.entryIn(timersTable)},
		{serviceTimersTable, a.entryIn(serviceTimersTable)},
		{requestsTable, a.owned},
		{repliesTable, func(key, value []byte) bool {
			if id := (&decoder{rest: key}).id(); !a.exists(id) && a.isInput(id) {
				return sealedIn(repliesTable)(key, value)
			}
			return a.owned(key, value)
		}},
		{gatheredTable, a.owned},
		{groupsTable, a.groupEntry},
		{turnsTable, a.turnEntry},
		{seriesTable, a.entryIn(seriesTable)},
		{labelsTable, a.entryIn(labelsTable)},
		{parentsTable, a.linked(parentsTable)},
		{mergedKeysTable, a.linked(mergedKeysTable)},
		{edgesTable, a.edge},
		{tasksTable, func(key, value []byte) bool {
			_, ok := openTask(key, value)
			return ok
		}},
		{historiesTable, a.owned},
		{checkpointsTable, a.owned},
		{claimsTable, func(key, value []byte) bool {
			_, ok := a.claimAt(key, value)
			return ok
		}},
		{valuesTable, sealedIn(valuesTable)},
		{keysTable, a.keyRecord},
		{pausesTable, sealedIn(pausesTable)},
		{ticksTable, sealedIn(ticksTable)},
	}
	for _, check := range checks {
		err := a.each(a.ctx, check.in, func(key, value []byte) error {
			if !check.sound(key, value) {
				a.report.fault(fmt.Errorf("the entry %.32x among the %v is damaged, or belongs to no job", key, check.in))
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	if !maps.Equal(stored, counted) {
		a.report.fault(errors.New("the counts of jobs are wrong"))
	}
	return nil
}

func (a *audit) job(r *record, h head) {
	fault := func(what string) { a.report.fault(fmt.Errorf("job %x of %q: %s", r.ID[:], r.Service, what)) }
	indexed := h.seq == 0 || r.seq <= h.seq
	r.eachKey(func(in table, key []byte) { indexed = indexed && (in == serviceTimersTable || a.find(in, key) != nil) })
	if !indexed {
		fault("it is missing from an index")
	}
	if !a.linksAreSound(r) {
		fault("its parents or its group's turn are damaged")
	}
	_, soundHistory := a.history(r)
	if _, soundCheckpoint := a.checkpoint(r); !soundHistory || !soundCheckpoint {
		fault("its history or checkpoint is damaged")
		a.badDetails = append(a.badDetails, r.ID)
	}
	if r.State == Done {
		if _, err := a.frames(repliesTable, r.ID); err != nil {
			fault("its reply is damaged")
			a.failures = append(a.failures, jobFailure{r.ID, r.seq, err})
			return
		}
	}
	// A damaged request has been dealt with once its job has failed, or it is gone from a job that is done.
	if r.State == Failed || r.State == Done && a.find(requestsTable, r.ID[:]) == nil {
		return
	}
	if _, err := a.request(r); err != nil {
		if fault("its request is damaged"); r.State == Done {
			a.badRequests = append(a.badRequests, r.ID)
		} else {
			a.failures = append(a.failures, jobFailure{r.ID, r.seq, err})
		}
	}
}

func (a *audit) entryIn(in table) func(key, value []byte) bool {
	return func(key, value []byte) bool {
		_, err := a.recordOf(in, key, value)
		return err == nil
	}
}

// owned reports frames with no job, at their first chunk met.
func (a *audit) owned(key, _ []byte) bool {
	var id uuid.UUID
	if copy(id[:], key); a.orphans[id] || a.exists(id) {
		return true
	}
	a.orphans[id] = true
	return false
}

func (a *audit) keyRecord(key, _ []byte) bool {
	k, err := get(a.view, keysTable, key, decodeKeyRecord)
	if err == nil {
		_, err = a.keyIDs(k)
	}
	if err != nil {
		a.badKeys = append(a.badKeys, bytes.Clone(key))
	}
	return err == nil
}

func sealedIn(in table) func(key, value []byte) bool {
	return func(key, value []byte) bool {
		_, ok := unseal(in, key, value)
		return ok
	}
}
