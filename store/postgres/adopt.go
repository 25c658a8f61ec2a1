package postgres

import (
	"context"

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
// open: jobs with their IDs, order and parents, keys, pauses and ticks. It leaves the
// source as it is. Calling it again finishes a copy that was interrupted, and
// undoes nothing that has happened in the database since.
func (s *Store) Adopt(ctx context.Context, path string, progress store.Progress) (done Adoption, err error) {
	if progress == nil {
		progress = func(string, int64, int64) {}
	}
	var total, keysDone int64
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
	only := func(finished bool) func(store.Record) error {
		return func(record store.Record) error {
			if finished != (record.Job.State == store.Done) {
				return nil
			}
			return records.add(record)
		}
	}
	// Pauses and replies go first, or a running server would start on a paused
	// service's jobs, or on a job whose inputs have not come.
	err = store.Export(ctx, path, store.Exporter{
		Total:  func(jobs int64) { total = jobs },
		Record: only(true),
		Pause:  func(service string) error { return s.adoptPause(ctx, service) },
		Tick: func(tick store.Tick) error {
			return s.write(ctx, statement(saveTickSQL, []byte(indexedKey("", tick.Name)), pgTime(tick.At)))
		},
	})
	if err != nil {
		return done, err
	}
	err = store.Export(ctx, path, store.Exporter{Record: only(false), Key: func(key store.Key) error {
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

// adoptKeysSQL enforces keys for as long as those of their jobs last that are
// here. It returns the keys that it could do so for, and those that other jobs have.
const adoptKeysSQL = `
	WITH given AS (
		SELECT * FROM unnest($1::bytea[], $2::bytea[], $3::bytea[], $4::bytea[], $5::integer[]) AS g (service, key, digest, ids, live)
	), inserted AS (
		INSERT INTO titanic.keys (service, key, digest, ids, live) SELECT * FROM given ORDER BY 1, 2 ON CONFLICT DO NOTHING RETURNING service, key
	)
	SELECT *, true FROM inserted UNION ALL
	SELECT service, key, false FROM given g WHERE ids <> (SELECT ids FROM titanic.keys k WHERE k.service = g.service AND k.key = g.key)`

func (s *Store) adoptKeys(ctx context.Context, keys []store.Key) (clashes int64, err error) {
	var ids []pgtype.UUID
	for _, key := range keys {
		ids = append(ids, pgIDs(key.IDs...)...)
	}
	err = s.write(ctx, func(tx *transaction) error {
		locked, err := tx.lockJobs(byID, ids)
		if err != nil {
			return err
		}
		found := indexByID(locked)
		here := func(key *store.Key) []uuid.UUID {
			return where(key.IDs, func(id uuid.UUID) bool { return found[id] != nil })
		}
		needed := where(keys, func(key store.Key) bool { return len(here(&key)) > 0 })
		live := column(needed, func(key *store.Key) int32 { return int32(len(here(key))) })
		enforced := map[keyName]bool{}
		var service, name []byte
		var inserted bool
		tx.batch.Queue(adoptKeysSQL, append(keyColumns(needed), live)...).Query(eachRow(func() {
			if enforced[keyName{string(service), string(name)}] = inserted; !inserted {
				clashes++
			}
		}, &service, &name, &inserted))
		if err := tx.flush(); err != nil {
			return err
		}
		var own []*row
		var holders []keyHolder
		for _, key := range where(needed, func(key store.Key) bool { return enforced[nameOf(&key)] }) {
			for _, id := range here(&key) {
				if r := found[id]; r.Service == key.Service && r.Key == key.Key && r.Coalesce == "" {
					r.holdsKey, own = true, append(own, r)
				} else {
					r.link(sharesKeys)
					holders = append(holders, keyHolder{id, nameOf(&key)})
				}
			}
		}
		held := fields{idField, keyField}
		tx.batch.Queue(`UPDATE titanic.jobs j SET holds_key = true, key = g.key FROM `+held.unnest()+` WHERE j.id = ANY (ARRAY[g.id])`, held.arguments(own)...)
		tx.insertKeyHolders(holders)
		tx.amend(locked)
		return nil
	})
	return clashes, err
}
