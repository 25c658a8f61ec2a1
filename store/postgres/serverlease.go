package postgres

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/store"
)

// One server lease covers all of a server's claims, so renewing costs the same
// however many jobs run.
const renewSQL = `
	INSERT INTO titanic.servers (id, expires_at, watching) VALUES ($1, now() + $2::interval, $3)
	ON CONFLICT (id) DO UPDATE SET expires_at = excluded.expires_at, watching = excluded.watching
	RETURNING expires_at, (SELECT version FROM titanic.version), current_setting('synchronous_standby_names') <> '',
		(SELECT coalesce(max(1 + watching::integer), 0) FROM titanic.servers WHERE id <> $1),
		ARRAY(SELECT id::text FROM titanic.servers WHERE id <> $1 AND expires_at < now())`

// disconnectSQL ends some servers' connections, but not this session's. It is
// the only way to free the locks of one that froze in the middle of a message,
// where none of the database's timeouts apply.
const disconnectSQL = `
	SELECT pg_terminate_backend(pid) FROM pg_stat_activity
	WHERE usename = session_user AND datname = current_database()
		AND application_name <> current_setting('application_name')
		AND split_part(application_name, ' ', 2) = ANY ($1::text[])`

// keepServerLease renews the server lease and receives notifications, until either fails.
func (s *Store) keepServerLease(ctx context.Context, se *session) error {
	for {
		waiting, cancel := context.WithTimeout(ctx, s.timing.interval)
		var err error
		for err == nil && !se.renewNow {
			err = se.leaseConn.PgConn().WaitForNotification(waiting)
		}
		if waiting.Err() != nil {
			err = ctx.Err()
		}
		cancel()
		if err == nil {
			// Not cut short by Close, or the server lease could be renewed after it is given up.
			err = s.renew(context.WithoutCancel(ctx), se)
		}
		if err != nil {
			return err
		}
	}
}

func (s *Store) renew(ctx context.Context, se *session) error {
	ctx, cancel := context.WithTimeout(ctx, s.timing.renewTimeout)
	defer cancel()
	se.renewNow = false
	var (
		self       = s.listeners.interest()
		leaseEnd   time.Time
		version    int
		replicated bool
		others     interest
		lapsed     []string
	)
	err := se.leaseConn.QueryRow(ctx, renewSQL, pgID(s.id), s.timing.serverLease, self == wantsChanges).
		Scan(&leaseEnd, &version, &replicated, &others, &lapsed)
	switch err := wrapDiskFull(err); {
	case errors.Is(err, store.ErrFull): // reads and closes must go on
		s.recordFullDisk()
		se.healthySince = time.Time{}
		return nil
	case err != nil:
		return err
	case version > schemaVersion:
		return newerSchemaError(version)
	}
	se.leaseEnd.Store(&leaseEnd)
	se.replicated.Store(replicated)
	s.outbox.setInterest(others)
	if self != se.advertised {
		se.advertised = self
		s.outbox.post(&events{renewNow: true})
	}
	if se.healthySince.IsZero() {
		se.healthySince = time.Now()
	}
	if len(lapsed) == 0 || time.Since(se.healthySince) < s.timing.grace {
		return nil
	}
	return s.evict(ctx, se, lapsed)
}

// evict ends lapsed server leases, so that the next poll recovers their jobs. It
// uses leaseConn because the whole pool may be waiting for those servers' locks.
func (s *Store) evict(ctx context.Context, se *session, lapsed []string) error {
	batch := new(pgx.Batch)
	batch.Queue(disconnectSQL, lapsed)
	batch.Queue(`DELETE FROM titanic.servers WHERE id = ANY (ARRAY(
		SELECT id FROM titanic.servers WHERE id::text = ANY ($1::text[]) AND expires_at < now() FOR UPDATE SKIP LOCKED))`, lapsed)
	if err := se.leaseConn.SendBatch(ctx, batch).Close(); err != nil {
		return err
	}
	s.log.Warn("taking over the jobs of servers whose leases lapsed", "servers", lapsed)
	s.announce(&events{missed: true}) // they may have committed what they never announced
	return nil
}

// endServerLease gives up the server lease and sends the last events.
func (s *Store) endServerLease(se *session) error {
	ctx, cancel := context.WithTimeout(context.Background(), s.timing.renewTimeout-cancelDelay)
	defer cancel()
	err := s.transact(ctx, se, func(tx *transaction) error {
		tx.batch.Queue(`DELETE FROM titanic.servers WHERE id = $1`, pgID(s.id))
		return tx.releaseJobs()
	})
	if err != nil {
		return err
	}
	// A server that has only just come would otherwise never learn that it missed events.
	s.outbox.setInterest(wantsChanges)
	return s.publish(ctx, se)
}
