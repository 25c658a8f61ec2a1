package postgres

import (
	"context"
	"slices"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/store"
)

// Adoption is what Adopt did.
type Adoption struct {
	Jobs    int64 // copied
	Skipped int64 // in the database already, or copied before and closed since
	// Clashes counts the keys that belong to other jobs in the database. Their
	// jobs are copied, but the keys stay with those others.
	Clashes int64
}

// Adopt copies in all of a bbolt data directory or backup that no server has
// open: jobs with their IDs and order, keys, pauses and ticks. It leaves the
// source as it is. Calling it again finishes a copy that was interrupted, and
// undoes nothing that has happened in the database since.
func (s *Store) Adopt(ctx context.Context, path string, progress store.Progress) (done Adoption, err error) {
	if progress == nil {
		progress = func(string, int64, int64) {}
	}
	// Pauses go first, or a running server would start on a paused service's jobs.
	var total, keysDone int64
	err = store.Export(ctx, path, store.Exporter{
		Total: func(jobs int64) { total = jobs },
		Pause: func(service string) error { return s.adoptPause(ctx, service) },
		Tick: func(tick store.Tick) error {
			return s.write(ctx, statement(saveTickSQL, []byte(indexedKey("", tick.Name)), pgTime(tick.At)))
		},
	})
	if err != nil {
		return done, err
	}

	// No item counts as less than minSize, so a transaction takes 1,000 at most.
	const minSize, maxSize = 4 << 10, 1000 * 4 << 10
	sizeOfRecord := func(record store.Record) int64 { return max(recordSize(record), minSize) }
	sizeOfKey := func(key store.Key) int64 { return max(256*int64(len(key.IDs)), minSize) }
	records := splitter[store.Record]{maxSize: maxSize, sizeOf: sizeOfRecord, write: func(records []store.Record) error {
		stored, err := s.importRecords(ctx, records, true)
		if done.Jobs += int64(stored); err == nil {
			done.Skipped += int64(len(records) - stored)
			progress("copying jobs", done.Jobs+done.Skipped, total)
		}
		return err
	}}
	keys := splitter[store.Key]{maxSize: maxSize, sizeOf: sizeOfKey, write: func(keys []store.Key) error {
		clashes, err := s.adoptKeys(ctx, keys)
		done.Clashes, keysDone = done.Clashes+clashes, keysDone+int64(len(keys))
		progress("copying keys", keysDone, 0) // their total is not known
		return err
	}}
	err = store.Export(ctx, path, store.Exporter{Record: records.add, Key: func(key store.Key) error {
		if err := records.flush(); err != nil {
			return err
		}
		return keys.add(key)
	}})
	if err == nil {
		err = records.flush()
	}
	if err == nil {
		err = keys.flush()
	}
	return done, err
}

// adoptPause pauses a service only the first time, as it may have been resumed since.
func (s *Store) adoptPause(ctx context.Context, service string) error {
	return s.write(ctx, statement(`
		WITH first AS (INSERT INTO titanic.adopted VALUES ($1) ON CONFLICT DO NOTHING RETURNING id)
		INSERT INTO titanic.pauses SELECT $2::bytea FROM first ON CONFLICT DO NOTHING`,
		pgID(uuid.NewSHA1(uuid.Nil, []byte("pause "+service))), []byte(service)))
}

// adoptKeysSQL enforces keys for as long as those of their jobs last that
// are here, and returns the jobs that it could do so for.
const adoptKeysSQL = `
	WITH inserted AS (
		INSERT INTO titanic.keys (service, key, digest, ids, live)
		SELECT * FROM unnest($1::bytea[], $2::bytea[], $3::bytea[], $4::bytea[], $5::integer[]) ORDER BY 1, 2
		ON CONFLICT DO NOTHING RETURNING ids
	)
	SELECT encode(substring(ids FROM start FOR 16), 'hex')::uuid FROM inserted, generate_series(1, length(ids), 16) start`

func (s *Store) adoptKeys(ctx context.Context, keys []store.Key) (clashes int64, err error) {
	var ids []pgtype.UUID
	for _, key := range keys {
		ids = append(ids, pgIDs(key.IDs...)...)
	}
	err = s.write(ctx, func(tx *transaction) error {
		keyless := map[uuid.UUID]bool{}
		tx.batch.Queue(`SELECT id FROM titanic.jobs WHERE NOT holds_key AND `+byID, ids).Query(collectIDs(keyless))
		if err := tx.flush(); err != nil {
			return err
		}
		var needed []store.Key
		var live []int32
		for _, key := range keys {
			var jobs int32
			for _, id := range key.IDs {
				if keyless[id] {
					jobs++
				}
			}
			if jobs > 0 {
				needed, live = append(needed, key), append(live, jobs)
			}
		}
		enforced := map[uuid.UUID]bool{}
		tx.batch.Queue(adoptKeysSQL, append(keyColumns(needed), live)...).Query(collectIDs(enforced))
		if err := tx.flush(); err != nil {
			return err
		}
		var holders []uuid.UUID
		var names [][]byte
		for _, key := range needed {
			if enforced[key.IDs[0]] {
				holders = append(holders, key.IDs...)
				names = append(names, slices.Repeat([][]byte{[]byte(nameOf(&key).key)}, len(key.IDs))...)
			} else {
				clashes++
			}
		}
		tx.batch.Queue(`
			UPDATE titanic.jobs j SET holds_key = true, key = given.key
			FROM unnest($1::uuid[], $2::bytea[]) AS given (id, key) WHERE j.id = ANY (ARRAY[given.id])`, pgIDs(holders...), names)
		return nil
	})
	return clashes, err
}
