package postgres

import (
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// rule says what becomes of a job. It is one of package storage's.
type rule func(job store.Job, now time.Time) (store.Job, storage.Move)

// byID selects jobs for lockJobs, in the order of locking that all writers keep.
const byID = `id = ANY ($1::uuid[]) ORDER BY id FOR UPDATE`

var (
	lockedFields = slices.Concat(jobFields, fields{
		identifier("owner", func(r *row) *uuid.UUID { return &r.owner }),
		timestamp("started_before", func(r *row) *time.Time { return &r.startedBefore }),
		timestamp("progress_at", func(r *row) *time.Time { return &r.progressAt }),
		number("accepted", func(r *row) *int64 { return &r.accepted }),
		historyField,
	})
	lockSQL = `SELECT ` + lockedFields.reads() + ` FROM (SELECT * FROM titanic.jobs WHERE `
)

// queueLock queues the reading of the jobs that a selection locks, the earliest due first.
func (tx *transaction) queueLock(into *[]*row, selection string, args ...any) {
	tx.batch.Queue(lockSQL+selection+`) j ORDER BY due_at, place`, args...).
		Query(lockedFields.eachJob(func(r *row) { *into = append(*into, new(*r)) }))
}

func (tx *transaction) lockJobs(selection string, args ...any) (rows []*row, err error) {
	tx.queueLock(&rows, selection, args...)
	err = tx.flush()
	return rows, err
}

// remindOfLocked makes up for the claims that pass over these jobs while they are locked.
func (tx *transaction) remindOfLocked(rows []*row) {
	for _, r := range rows {
		if r.State == store.Pending {
			tx.events.addReady(r.Service)
		}
	}
}

func indexByID(rows []*row) map[uuid.UUID]*row {
	found := make(map[uuid.UUID]*row, len(rows))
	for _, r := range rows {
		found[r.ID] = r
	}
	return found
}

// updateWhere calls change, which applies rules, for each job that a selection locks.
func (tx *transaction) updateWhere(change func(*row), selection string, args ...any) error {
	rows, err := tx.lockJobs(selection, args...)
	if err != nil {
		return err
	}
	for _, r := range rows {
		change(r)
	}
	tx.save(rows)
	return nil
}

// updateEach calls change for each job ids[i] that exists, in order. An ID may be repeated.
func (tx *transaction) updateEach(ids []uuid.UUID, change func(i int, r *row)) error {
	rows, err := tx.lockJobs(byID, pgIDs(ids...))
	if err != nil {
		return err
	}
	found := indexByID(rows)
	for i, id := range ids {
		if r := found[id]; r != nil {
			change(i, r)
		}
	}
	tx.save(rows)
	return nil
}

// apply reports whether a rule changed the job.
func (tx *transaction) apply(r *row, apply rule) bool {
	job, move := apply(r.Job, tx.now)
	return tx.change(r, &job, move, nil)
}

func (tx *transaction) settle(r *row, outcome *store.Outcome) {
	var held *storage.Attempt
	if r.State == store.Running && r.owner == tx.server {
		held = &storage.Attempt{Number: r.Attempts, StartedBefore: r.startedBefore}
	}
	if outcome.Verdict == store.Succeed && r.history != "" && storage.FromCancelled(r.pastAttempts(), outcome) {
		return
	}
	job, move := storage.Settle(r.Job, held, outcome, tx.now)
	if tx.change(r, &job, move, outcome) && job.State == store.Done {
		r.reply, r.replied, r.replySize = outcome.Reply, true, job.Size-r.requestSize
	}
}

// change takes what a rule returned. outcome is what the rule applied, or nil.
func (tx *transaction) change(r *row, job *store.Job, move storage.Move, outcome *store.Outcome) bool {
	if move == storage.Ignore {
		return false
	}
	if storage.AddsHistory(&r.Job, job, outcome) {
		r.setPastAttempts(storage.AddHistory(r.pastAttempts(), &r.Job, job, outcome, tx.now))
	}
	if r.State == store.Running && (r.owner != tx.server || tx.limited.has(r.Service)) {
		tx.events.addReady(r.Service) // it may have held a limit
	}
	if r.links != 0 || r.hasRelatives() {
		tx.followUps.note(r, job, move)
	}
	if move == storage.ToBack {
		tx.sentBack++
		r.toBack, r.sequence = true, tx.sentBack
	}
	r.Job, r.move = *job, max(r.move, move)
	return true
}

var (
	updatePlain = newUpdate(changingFields)
	updateFlows = newUpdate(slices.Concat(changingFields, changingFlowFields, fields{blockedRunAtField}))
)

// newUpdate writes the columns that a rule can change, and ends the claim. New
// places are drawn apart from the join, and so in the order of the arrays.
func newUpdate(changing fields) rowsSQL {
	changing = slices.Concat(changing, fields{historyField})
	all := slices.Concat(fields{idField, boolean("to_back", func(r *row) *bool { return &r.toBack })}, changing)
	return rowsSQL{all, `
		WITH given AS MATERIALIZED (SELECT *, CASE WHEN to_back THEN nextval('titanic.places') END AS place FROM ` + all.unnest() + `)
		UPDATE titanic.jobs j SET owner = NULL, owner_call = NULL, lease_end = NULL, started_before = NULL, progress = NULL, progress_at = NULL,
			place = coalesce(g.place, j.place), ` + changing.assignments() + `
		FROM given g WHERE j.id = ANY (ARRAY[g.id])`}
}

// save queues the writing of the jobs that rules have changed.
func (tx *transaction) save(rows []*row) {
	slices.SortStableFunc(rows, func(a, b *row) int { return a.sequence - b.sequence })
	var changed, closed []*row
	for _, r := range rows {
		if r.move == storage.Remove {
			closed = append(closed, r)
		} else if r.move != storage.Ignore {
			changed = append(changed, r)
		}
	}
	if slices.ContainsFunc(changed, (*row).hasRelatives) {
		updateFlows.queue(tx, changed)
	} else if len(changed) > 0 {
		updatePlain.queue(tx, changed)
	}
	tx.stored(changed)
	tx.endAliases(rows)
	if len(closed) > 0 {
		tx.keepForChildren(closed)
		tx.remove(rowIDs(closed), `true`)
	}
}

// remove queues the closing of those locked jobs that meet a condition. A trigger removes their frames and keys.
func (tx *transaction) remove(ids []pgtype.UUID, condition string) {
	var id uuid.UUID
	var service []byte
	tx.batch.Queue(`DELETE FROM titanic.jobs WHERE id = ANY ($1::uuid[]) AND `+condition+` RETURNING id, service`, ids).
		Query(eachRow(func() { tx.addEvent(&store.Job{ID: id, Service: string(service)}) }, (*[16]byte)(&id), &service))
}

// link records that another table names a job, which is new or locked.
func (r *row) link(more links) {
	r.links, r.amended = r.links|more, r.amended || r.links&more != more
}

var (
	amendedFields = fields{linksField, requestSizeField, frameCountField}
	amendFields   = slices.Concat(fields{idField}, amendedFields)
	amendSQL      = rowsSQL{amendFields, `
		UPDATE titanic.jobs j SET ` + amendedFields.assignments() + ` FROM ` + amendFields.unnest() + ` WHERE j.id = ANY (ARRAY[g.id])`}
)

// amend queues the writing of what has changed in locked jobs other than by a rule.
func (tx *transaction) amend(locked []*row) {
	tx.remindOfLocked(locked)
	if amended := where(locked, func(r *row) bool { return r.amended }); len(amended) > 0 {
		amendSQL.queue(tx, amended)
	}
}

func where[T any](items []T, wanted func(T) bool) (found []T) {
	for _, item := range items {
		if wanted(item) {
			found = append(found, item)
		}
	}
	return found
}
