package postgres

import (
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// lockedJob is a job's row while a transaction changes it.
type lockedJob struct {
	store.Job
	owner uuid.UUID    // the server that runs it, or zero
	claim int64        // which of the owner's calls of Claim took it
	reply [][]byte     // set only if the job becomes Done
	move  storage.Move // the furthest so far
	turn  int          // orders the jobs that go to the back
}

// rule says what becomes of a job. It is one of package storage's, or calls one.
type rule func(j *lockedJob, now time.Time) (store.Job, storage.Move)

// byID selects jobs for lockJobs, in the order of locking that all writers keep.
const byID = `id = ANY ($1::uuid[]) ORDER BY id FOR UPDATE`

// lockJobs reads the jobs that a selection locks, the earliest due first.
func (tx *transaction) lockJobs(selection string, args ...any) (jobs []*lockedJob, err error) {
	tx.batch.Queue(`
		SELECT `+jobColumns+`, owner, coalesce(claim, 0)
		FROM (SELECT * FROM titanic.jobs WHERE `+selection+`) j ORDER BY due_at, place`, args...).Query(func(rows pgx.Rows) error {
		jobs, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (_ *lockedJob, err error) {
			j, owner := new(lockedJob), pgtype.UUID{}
			j.Job, err = scanJob(row, &owner, &j.claim)
			j.owner = owner.Bytes
			return j, err
		})
		return err
	})
	err = tx.flush()
	return jobs, err
}

// updateWhere applies a rule to each job that a selection locks.
func (tx *transaction) updateWhere(apply rule, selection string, args ...any) error {
	jobs, err := tx.lockJobs(selection, args...)
	if err != nil {
		return err
	}
	for turn, j := range jobs {
		j.apply(apply, turn, tx.now)
	}
	tx.save(jobs)
	return nil
}

// updateEach applies ruleFor(i) to the job ids[i], in order, if it exists. An ID may be repeated.
func (tx *transaction) updateEach(ids []uuid.UUID, ruleFor func(i int) rule) error {
	jobs, err := tx.lockJobs(byID, pgIDs(ids...))
	if err != nil {
		return err
	}
	found := make(map[uuid.UUID]*lockedJob, len(jobs))
	for _, j := range jobs {
		found[j.ID] = j
	}
	for i, id := range ids {
		if j := found[id]; j != nil {
			j.apply(ruleFor(i), i, tx.now)
		}
	}
	tx.save(jobs)
	return nil
}

// apply ends the job's claim if the rule changes anything.
func (j *lockedJob) apply(apply rule, turn int, now time.Time) {
	job, move := apply(j, now)
	if move == storage.ToBack {
		j.turn = turn
	}
	if move != storage.Ignore {
		j.Job, j.owner, j.move = job, uuid.Nil, max(j.move, move)
	}
}

// updateSQL writes every column that a rule can change. New places are drawn
// apart from the join, and so in the order of the arrays.
const updateSQL = `
	WITH given AS MATERIALIZED (
		SELECT *, CASE WHEN to_back THEN nextval('titanic.places') END AS place
		FROM unnest($1::uuid[], $2::boolean[], $3::text[]::titanic.state[], $4::bigint[], $5::bigint[], $6::bytea[], $7::bigint[],
			$8::timestamptz[], $9::timestamptz[], $10::timestamptz[], $11::timestamptz[])
			AS g (id, to_back, state, attempts, timeouts, last_error, reply_size, run_at, started_at, finished_at, expires_at)
	)
	UPDATE titanic.jobs j SET owner = NULL, claim = NULL, place = coalesce(g.place, j.place), state = g.state,
		attempts = g.attempts, timeouts = g.timeouts, last_error = g.last_error, reply_size = g.reply_size,
		run_at = g.run_at, started_at = g.started_at, finished_at = g.finished_at, expires_at = g.expires_at
	FROM given g WHERE j.id = ANY (ARRAY[g.id])`

// save queues the writing of the jobs that rules have changed.
func (tx *transaction) save(jobs []*lockedJob) {
	slices.SortFunc(jobs, func(a, b *lockedJob) int { return a.turn - b.turn })
	var changed []store.Record
	var toBack []bool
	var closed []uuid.UUID
	for _, j := range jobs {
		if j.move == storage.Remove {
			closed = append(closed, j.ID)
		} else if j.move != storage.Ignore {
			changed, toBack = append(changed, store.Record{Job: j.Job, Reply: j.reply}), append(toBack, j.move == storage.ToBack)
		}
	}
	if len(changed) > 0 {
		tx.batch.Queue(updateSQL, append([]any{column(changed, recordID), toBack}, changingColumns(changed)...)...)
		tx.stored(changed)
	}
	if len(closed) > 0 {
		tx.remove(closed)
	}
}

// remove queues the closing of jobs that are locked. A trigger removes their frames and keys.
func (tx *transaction) remove(ids []uuid.UUID) {
	var id uuid.UUID
	var service []byte
	tx.batch.Queue(`DELETE FROM titanic.jobs WHERE id = ANY ($1::uuid[]) RETURNING id, service`, pgIDs(ids...)).
		Query(eachRow(func() { tx.addEvent(&store.Job{ID: id, Service: string(service)}) }, (*[16]byte)(&id), &service))
}
