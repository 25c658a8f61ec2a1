package postgres

import (
	"context"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// Import stores records under their own IDs.
func (s *Store) Import(ctx context.Context, records []store.Record) (int, error) {
	return s.importRecords(ctx, records, false)
}

// importRecords, if once is set, also skips each job that an earlier such call
// has seen, even if it has been closed since.
func (s *Store) importRecords(ctx context.Context, records []store.Record, once bool) (stored int, _ error) {
	if err := storage.CheckRecords(records); err != nil {
		return 0, err
	}
	err := inParts(records, recordSize, func(part []store.Record) error {
		var fresh []*row
		err := s.write(ctx, func(tx *transaction) error {
			ids, skip := column(part, func(r *store.Record) pgtype.UUID { return pgID(r.Job.ID) }), map[uuid.UUID]bool{}
			tx.batch.Queue(`SELECT pg_advisory_xact_lock(` + importLock + `)`)
			tx.batch.Queue(`
				SELECT id FROM titanic.jobs WHERE id = ANY ($1::uuid[]) UNION ALL
				SELECT id FROM titanic.adopted WHERE id = ANY ($1::uuid[]) AND $2`, ids, once).Query(collectIDs(skip))
			if err := tx.flush(); err != nil {
				return err
			}
			for _, record := range part {
				if !skip[record.Job.ID] {
					skip[record.Job.ID] = true
					fresh = append(fresh, newRow(new(storage.Imported(record, tx.now))))
				}
			}
			tx.insert(fresh)
			if once {
				tx.batch.Queue(`INSERT INTO titanic.adopted SELECT unnest($1::uuid[]) ON CONFLICT DO NOTHING`, ids)
			}
			return nil
		})
		if err == nil {
			stored += len(fresh)
		}
		return err
	})
	return stored, err
}

func recordSize(record store.Record) int64 {
	return statementSize(record.Request) + statementSize(record.Reply) +
		statementSize(storage.HistoryFrames(record.History)) + int64(len(record.Checkpoint))
}
