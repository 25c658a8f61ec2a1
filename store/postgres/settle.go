package postgres

import (
	"context"
	"time"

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
			return tx.updateEach(ids, func(i int) rule { return s.settleRule(&part[i]) })
		})
	})
}

func (s *Store) settleRule(outcome *store.Outcome) rule {
	return func(j *lockedJob, now time.Time) (store.Job, storage.Move) {
		var held *storage.Attempt
		if j.owner == s.id {
			held = &storage.Attempt{Number: j.Attempts, StartedBefore: s.claims.startedBefore(j)}
		}
		job, move := storage.Settle(j.Job, held, outcome, now)
		if move != storage.Ignore && job.State == store.Done {
			j.reply = outcome.Reply
		}
		return job, move
	}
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
	retry := func(j *lockedJob, now time.Time) (store.Job, storage.Move) { return storage.RetryNow(j.Job, now) }
	err := s.write(ctx, func(tx *transaction) error {
		err := tx.updateEach(ids, func(int) rule { return retry })
		retried = len(tx.events.changed)
		return err
	})
	if err != nil {
		return 0, err
	}
	return retried, nil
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
