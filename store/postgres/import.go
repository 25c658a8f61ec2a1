package postgres

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/store"
)

// Import stores records under their own IDs.
func (s *Store) Import(ctx context.Context, records []store.Record) (int, error) {
	return s.importRecords(ctx, records, false)
}

// importRecords, if once is set, also skips each job that an earlier such call
// has seen, even if it has been closed since.
func (s *Store) importRecords(ctx context.Context, records []store.Record, once bool) (stored int, _ error) {
	for _, record := range records {
		if !slices.Contains(store.States(), record.Job.State) {
			return 0, fmt.Errorf("job %s has the unknown state %q", record.Job.ID, record.Job.State)
		}
	}
	for part := range splitBySize(records, recordSize) {
		var fresh []store.Record
		err := s.write(ctx, func(tx *transaction) error {
			ids := column(part, func(r *store.Record) pgtype.UUID { return pgID(r.Job.ID) })
			var now time.Time
			skip := map[uuid.UUID]bool{}
			tx.batch.Queue(`SELECT pg_advisory_xact_lock(` + importLock + `)`)
			tx.batch.Queue(`
				SELECT id FROM titanic.jobs WHERE id = ANY ($1::uuid[]) UNION ALL
				SELECT id FROM titanic.adopted WHERE id = ANY ($1::uuid[]) AND $2`, ids, once).Query(collectIDs(skip))
			tx.batch.Queue(`SELECT clock_timestamp()`).QueryRow(func(row pgx.Row) error { return row.Scan(&now) })
			if err := tx.flush(); err != nil {
				return err
			}
			for _, record := range part {
				if !skip[record.Job.ID] {
					skip[record.Job.ID] = true
					fresh = append(fresh, normalized(record, now))
				}
			}
			tx.insert(fresh, now, false)
			if once {
				tx.batch.Queue(`INSERT INTO titanic.adopted SELECT unnest($1::uuid[]) ON CONFLICT DO NOTHING`, ids)
			}
			return nil
		})
		if err != nil {
			return stored, err
		}
		stored += len(fresh)
	}
	return stored, nil
}

func recordSize(record store.Record) int64 {
	return statementSize(record.Request) + statementSize(record.Reply)
}

func collectIDs(into map[uuid.UUID]bool) func(pgx.Rows) error {
	return func(rows pgx.Rows) error {
		var id [16]byte
		_, err := pgx.ForEachRow(rows, []any{&id}, func() error {
			into[id] = true
			return nil
		})
		return err
	}
}

// normalized makes a record keep the rules of the jobs table: above all, that a
// job has a FinishedAt exactly when it is final.
func normalized(record store.Record, now time.Time) store.Record {
	job := &record.Job
	if job.State == store.Running {
		job.State = store.Pending
	}
	if job.State != store.Done {
		record.Reply = nil
	}
	if job.CreatedAt.IsZero() {
		job.CreatedAt = now
	}
	if job.RunAt.IsZero() {
		job.RunAt = job.CreatedAt
	}
	if !job.State.Final() {
		job.FinishedAt = time.Time{}
	} else if job.FinishedAt.IsZero() {
		job.FinishedAt = now
	}
	return record
}
