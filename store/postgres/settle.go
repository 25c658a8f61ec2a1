package postgres

import (
	"context"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// Settle takes two round trips. An outcome for one attempt counts only while
// this server holds that attempt.
func (s *Store) Settle(ctx context.Context, outcomes []store.Outcome) error {
	if err := storage.CheckOutcomes(outcomes); err != nil {
		return err
	}
	sizeOf := func(o store.Outcome) int64 { return statementSize(o.Reply) + int64(len(o.Reason)) }
	return inParts(outcomes, sizeOf, func(part []store.Outcome) error {
		return s.write(ctx, func(tx *transaction) error {
			ids := column(part, func(o *store.Outcome) uuid.UUID { return o.ID })
			return tx.updateEach(ids, func(i int, r *row) { tx.settle(r, &part[i]) })
		})
	})
}

// concernsOthers holds for a job whose closing may let another go on, or leave rows elsewhere.
const concernsOthers = `((links > 0 OR parents > 0 OR state = 'running' OR
	finished_at IS NULL AND coalesce(order_id, coalesce_id) IS NOT NULL) IS TRUE)`

// Forget takes one round trip, unless other jobs depend on those that it closes.
func (s *Store) Forget(ctx context.Context, ids []uuid.UUID) error {
	ids, err := s.resolve(ctx, ids)
	if err != nil {
		return err
	}
	var rest []uuid.UUID
	err = s.write(ctx, func(tx *transaction) error {
		tx.batch.Queue(`SELECT array_agg(id) FILTER (WHERE rest) FROM (SELECT id, `+concernsOthers+` AS rest FROM titanic.jobs WHERE `+byID+`) locked`,
			pgIDs(ids...)).QueryRow(func(row pgx.Row) error { return row.Scan(&rest) })
		tx.remove(pgIDs(ids...), `NOT `+concernsOthers)
		return nil
	})
	if err != nil || len(rest) == 0 {
		return err
	}
	return s.write(ctx, func(tx *transaction) error {
		return tx.updateWhere(func(r *row) { tx.change(r, &r.Job, storage.Remove, nil) }, byID, pgIDs(rest...))
	})
}

// changeEach is a call that changes the jobs that a user names.
func (s *Store) changeEach(ctx context.Context, ids []uuid.UUID, change func(tx *transaction, i int, r *row)) error {
	ids, err := s.resolve(ctx, ids)
	if err != nil {
		return err
	}
	return s.write(ctx, func(tx *transaction) error {
		return tx.updateEach(ids, func(i int, r *row) { change(tx, i, r) })
	})
}

// RetryNow makes scheduled and failed jobs pending.
func (s *Store) RetryNow(ctx context.Context, ids []uuid.UUID) (retried int, _ error) {
	err := s.changeEach(ctx, ids, func(tx *transaction, _ int, r *row) {
		if tx.apply(r, storage.RetryNow) {
			retried++
		}
	})
	if err != nil {
		return 0, err
	}
	return retried, nil
}

// Cancel fails the jobs that have not ended, and tells every server.
func (s *Store) Cancel(ctx context.Context, ids []uuid.UUID) ([]bool, error) {
	found := make([]bool, len(ids))
	err := s.changeEach(ctx, ids, func(tx *transaction, i int, r *row) {
		if found[i] = true; tx.apply(r, storage.Cancel) {
			tx.events.cancelled = append(tx.events.cancelled, r.ID)
		}
	})
	if err != nil {
		return nil, err
	}
	return found, nil
}

// SetValue stores a piece of the servers' own state, which they all share.
func (s *Store) SetValue(ctx context.Context, name string, value []byte) error {
	if err := storage.CheckValue(name, value); err != nil {
		return err
	}
	key := []byte(indexedKey("", name))
	if len(value) == 0 {
		return s.write(ctx, statement(`DELETE FROM titanic.server_values WHERE name = $1`, key))
	}
	return s.write(ctx, statement(`
		INSERT INTO titanic.server_values VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = excluded.value`, key, value))
}

// SetPaused stops or resumes a service's claims on all servers.
func (s *Store) SetPaused(ctx context.Context, service string, paused bool) error {
	if err := storage.CheckNames(service); err != nil {
		return err
	}
	return s.write(ctx, func(tx *transaction) error {
		if paused {
			tx.batch.Queue(`INSERT INTO titanic.pauses VALUES ($1) ON CONFLICT DO NOTHING`, []byte(service))
		} else {
			tx.batch.Queue(`DELETE FROM titanic.pauses WHERE service = $1`, []byte(service))
			tx.events.addReady(service)
		}
		return nil
	})
}
