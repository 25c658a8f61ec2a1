package postgres

import (
	"context"
	"errors"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/store"
)

// foldEvery counts polls.
const foldEvery = 30

// runMaintenance does, at each interval, the work that must not depend on a notification.
func (s *Store) runMaintenance(ctx context.Context) {
	for polls := 0; sleep(ctx, s.timing.interval); polls++ {
		s.logFailure(ctx, "looking for jobs that wait", s.poll(ctx))
		if polls%foldEvery == 0 {
			s.logFailure(ctx, "folding the counts", s.foldCounts(ctx))
			s.logFailure(ctx, "forgetting idle services", s.forgetServices(ctx))
		}
	}
}

// logFailure logs a failure of background work, unless an outage, a full disk or
// Close explains it. Those are logged once, elsewhere.
func (s *Store) logFailure(ctx context.Context, doing string, err error) {
	if rollbackError(err) != nil && ctx.Err() == nil && !errors.Is(err, store.ErrFull) && s.call(func(*session) error { return nil }) == nil {
		s.log.Warn("background work failed and will be tried again", "doing", doing, "error", err)
	}
}

// pollSQL finds the owners of running jobs that have no server lease, hopping from one
// owner to the next in the index, the services that have jobs to claim, and whether
// follow-ups or the inbox wait.
const pollSQL = `
	WITH RECURSIVE owners (id) AS (
		(SELECT owner FROM titanic.jobs WHERE owner IS NOT NULL ORDER BY owner LIMIT 1)
		UNION ALL
		SELECT (SELECT owner FROM titanic.jobs WHERE owner > owners.id ORDER BY owner LIMIT 1) FROM owners WHERE id IS NOT NULL
	)
	SELECT ARRAY(SELECT id FROM owners WHERE id IS NOT NULL EXCEPT SELECT id FROM titanic.servers),
		ARRAY(SELECT service FROM titanic.counts WHERE state = 'pending' GROUP BY service HAVING sum(jobs) > 0
			EXCEPT SELECT service FROM titanic.pauses),
		EXISTS (SELECT FROM titanic.follow_ups WHERE cleanup IS NOT NULL), EXISTS (SELECT FROM titanic.inbox WHERE place > 0)`

func (s *Store) poll(ctx context.Context) error {
	var gone []uuid.UUID
	var waiting [][]byte
	var followUps, inbox bool
	err := s.read(ctx, func(ctx context.Context, conn *pgx.Conn) (bool, error) {
		return false, conn.QueryRow(ctx, pollSQL).Scan(&gone, &waiting, &followUps, &inbox)
	})
	if err != nil {
		return err
	}
	s.listeners.remind(waiting)
	if followUps {
		s.followUpWanted.Send()
	}
	if inbox {
		s.inboxWanted.Send()
	}
	if s.listeners.maybeMissed.Swap(false) {
		s.announce(&events{missed: true})
	}
	if len(gone) > 0 {
		err = s.commit(ctx, func(tx *transaction) error { return tx.recoverJobs(gone) })
	}
	return errors.Join(err, s.undoLostCalls(ctx))
}

// foldCounts keeps the table of counts as small as the set of services,
// however many connections and services have come and gone. It never waits for
// a row, so a writer that waits for it cannot deadlock.
func (s *Store) foldCounts(ctx context.Context) error {
	const alone = `(SELECT pg_try_advisory_xact_lock(` + foldLock + `))`
	return s.commit(ctx, func(tx *transaction) error {
		tx.batch.Queue(`
			WITH folded AS (
				DELETE FROM titanic.counts WHERE ctid = ANY (ARRAY(
					SELECT ctid FROM titanic.counts WHERE slot <> 0 AND ` + alone + ` FOR UPDATE SKIP LOCKED))
				RETURNING *
			)
			INSERT INTO titanic.counts AS c (service, state, slot, jobs, bytes)
			SELECT service, state, 0, sum(jobs), sum(bytes) FROM folded GROUP BY service, state
			ON CONFLICT (service, state, slot) DO UPDATE SET jobs = c.jobs + excluded.jobs, bytes = c.bytes + excluded.bytes`)
		tx.batch.Queue(`DELETE FROM titanic.counts WHERE slot = 0 AND jobs = 0 AND bytes = 0 AND ` + alone)
		return nil
	})
}

// forgetServices removes the turns of services whose pending jobs went without a claim, and
// shared rates long after they have refilled. A job that becomes pending brings a turn of its own.
func (s *Store) forgetServices(ctx context.Context) error {
	return s.commit(ctx, func(tx *transaction) error {
		tx.batch.Queue(`
			WITH RECURSIVE named (service) AS (
				(SELECT service FROM titanic.turns ORDER BY service LIMIT 1)
				UNION ALL
				SELECT (SELECT service FROM titanic.turns WHERE service > named.service ORDER BY service LIMIT 1) FROM named WHERE service IS NOT NULL
			)
			DELETE FROM titanic.turns WHERE ctid = ANY (ARRAY(
				SELECT t.ctid FROM (TABLE named EXCEPT SELECT service FROM titanic.counts WHERE state = 'pending' GROUP BY service HAVING sum(jobs) > 0) idle,
					LATERAL (SELECT ctid FROM titanic.turns WHERE service = idle.service FOR UPDATE SKIP LOCKED) t LIMIT 20000))`)
		tx.batch.Queue(`
			DELETE FROM titanic.rates WHERE service = ANY (ARRAY(
				SELECT service FROM titanic.rates WHERE extract(epoch FROM now() - at) > full_in + 3600 LIMIT 20000 FOR UPDATE SKIP LOCKED))`)
		return nil
	})
}
