package postgres

import (
	"context"

	"github.com/google/uuid"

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

// Forget takes one round trip.
func (s *Store) Forget(ctx context.Context, ids []uuid.UUID) error {
	return s.write(ctx, func(tx *transaction) error {
		tx.batch.Queue(`SELECT count(*) FROM (SELECT FROM titanic.jobs WHERE `+byID+`) locked`, pgIDs(ids...))
		tx.remove(ids)
		return nil
	})
}

// RetryNow makes scheduled and failed jobs pending.
func (s *Store) RetryNow(ctx context.Context, ids []uuid.UUID) (retried int, _ error) {
	err := s.write(ctx, func(tx *transaction) error {
		return tx.updateEach(ids, func(_ int, r *row) {
			if tx.apply(r, storage.RetryNow) {
				retried++
			}
		})
	})
	if err != nil {
		return 0, err
	}
	return retried, nil
}

// Cancel fails the jobs that have not ended, and tells every server.
func (s *Store) Cancel(ctx context.Context, ids []uuid.UUID) ([]bool, error) {
	found := make([]bool, len(ids))
	err := s.write(ctx, func(tx *transaction) error {
		return tx.updateEach(ids, func(i int, r *row) {
			if found[i] = true; tx.apply(r, storage.Cancel) {
				tx.events.cancelled = append(tx.events.cancelled, r.ID)
			}
		})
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
