package postgres

import (
	"context"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// renewJobsSQL leaves a progress or a checkpoint as it is where it is given NULL.
const renewJobsSQL = `
	UPDATE titanic.jobs j SET owner = $1, owner_call = CASE WHEN owner = $1 AND owner_call > 0 THEN owner_call ELSE -$2::bigint END,
		worker = g.worker, lease = g.lease, started_at = g.started_at, progress_at = g.progress_at,
		lease_end = CASE WHEN extend THEN clock_timestamp() + g.lease / 1000 * interval '1 microsecond' ELSE lease_end END,
		progress = coalesce(g.progress, j.progress), checkpoint = coalesce(g.checkpoint, j.checkpoint)
	FROM unnest($3::uuid[], $4::bytea[], $5::bigint[], $6::boolean[], $7::bytea[], $8::bytea[], $9::timestamptz[], $10::timestamptz[])
		AS g (id, worker, lease, extend, progress, checkpoint, started_at, progress_at)
	WHERE j.id = ANY (ARRAY[g.id])`

// renewal is what one call's renewals change in a job.
type renewal struct {
	row                  *row
	extend               bool
	progress, checkpoint []byte
}

func (n *renewal) add(r *storage.Renewal) {
	n.extend = n.extend || r.Lease > 0
	if r.Progress != nil {
		n.progress = append([]byte{}, *r.Progress...)
	}
	if r.Checkpoint != nil {
		n.checkpoint = append([]byte{}, *r.Checkpoint...)
	}
}

// Renew takes two round trips, and accepts claims that any server made.
func (s *Store) Renew(ctx context.Context, renewals []storage.Renewal) ([]storage.Renewed, error) {
	if err := storage.CheckRenewals(renewals); err != nil {
		return nil, err
	}
	answers := make([]storage.Renewed, 0, len(renewals))
	sizeOf := func(r storage.Renewal) int64 {
		if r.Checkpoint != nil {
			return statementSize(nil) + int64(len(*r.Checkpoint))
		}
		return statementSize(nil)
	}
	err := inParts(renewals, sizeOf, func(part []storage.Renewal) error {
		return s.claims.track(func(number int64) (sent bool, _ error) {
			err := s.write(ctx, func(tx *transaction) error {
				renewed, err := tx.renew(part, number)
				answers, sent = append(answers, renewed...), err == nil
				return err
			})
			return sent, err
		})
	})
	if err != nil {
		return nil, err
	}
	return answers, nil
}

func (tx *transaction) renew(renewals []storage.Renewal, call int64) ([]storage.Renewed, error) {
	rows, err := tx.lockJobs(byID, pgIDs(column(renewals, func(r *storage.Renewal) uuid.UUID { return r.ID })...))
	if err != nil {
		return nil, err
	}
	found, answers := indexByID(rows), make([]storage.Renewed, len(renewals))
	var changes []renewal
	at := map[*row]int{} // in changes
	for i := range renewals {
		r := found[renewals[i].ID]
		if r == nil {
			continue
		}
		if answers[i] = storage.Renew(r.Job, &renewals[i], tx.now); answers[i].Status != storage.Current {
			continue
		}
		if r.Job != answers[i].Job {
			r.Job = answers[i].Job
			tx.addEvent(&r.Job)
		}
		if _, repeated := at[r]; !repeated {
			at[r], changes = len(changes), append(changes, renewal{row: r})
		}
		changes[at[r]].add(&renewals[i])
		if renewals[i].Progress != nil || renewals[i].Checkpoint != nil {
			r.progressAt = tx.now
		}
		answers[i].Quiet = min(tx.now.Sub(r.StartedAt), tx.now.Sub(r.progressAt))
	}
	if len(changes) > 0 {
		tx.batch.Queue(renewJobsSQL, pgID(tx.server), call,
			rowIDs(column(changes, func(n *renewal) *row { return n.row })),
			column(changes, func(n *renewal) []byte { return []byte(n.row.Worker) }),
			column(changes, func(n *renewal) int64 { return int64(n.row.Lease) }),
			column(changes, func(n *renewal) bool { return n.extend }),
			column(changes, func(n *renewal) []byte { return n.progress }),
			column(changes, func(n *renewal) []byte { return n.checkpoint }),
			column(changes, func(n *renewal) pgtype.Timestamptz { return pgTime(n.row.StartedAt) }),
			column(changes, func(n *renewal) pgtype.Timestamptz { return pgTime(n.row.progressAt) }))
	}
	return answers, nil
}

// abandonedJobs selects, for lockJobs, running jobs of the servers $1, unless those have
// a server lease again. A leased job must also have gone unrenewed for a whole
// lease during which this server had the database: the last $2 nanoseconds.
const abandonedJobs = `owner = ANY (ARRAY(SELECT unnest($1::uuid[]) EXCEPT SELECT id FROM titanic.servers))
	AND (coalesce(lease, 0) = 0 OR lease_end < now() AND lease <= $2) LIMIT 10000 FOR UPDATE SKIP LOCKED`

// recoverJobs ends the attempts that some servers left.
func (tx *transaction) recoverJobs(servers []uuid.UUID) error {
	return tx.updateWhere(func(r *row) { tx.apply(r, storage.Recover) }, abandonedJobs, pgIDs(servers...), int64(tx.connectedFor))
}

// releaseJobs returns to their places the jobs that a stopping server runs with no lease.
func (tx *transaction) releaseJobs() error {
	return tx.updateWhere(func(r *row) {
		tx.settle(r, &store.Outcome{Verdict: store.Release, Attempt: r.Attempts, Reason: storage.ReasonStopped})
	}, `owner = $1 AND coalesce(lease, 0) = 0 FOR UPDATE SKIP LOCKED`, pgID(tx.server))
}
