package postgres

import (
	"context"
	"errors"
	"time"

	"github.com/google/uuid"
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
		ARRAY(SELECT id FROM titanic.servers WHERE id <> $1 AND expires_at < now())`

// disconnect ends a server's connections, other than conn, if PostgreSQL lets it. Before
// version 17 that is the only way to free the locks of one that froze in the middle of
// a message, where no timeout applies. Nothing else depends on it.
//
// It prepares no statement, as conn may yet turn out to be a pooler's shared one.
func (s *Store) disconnect(ctx context.Context, conn *pgx.Conn, server uuid.UUID) error {
	ctx, cancel := context.WithTimeout(ctx, s.timing.renewTimeout)
	defer cancel()
	connections := ` FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()
		AND split_part(application_name, ' ', 2) = '` + server.String() + `'`
	found, err := conn.Exec(ctx, `SELECT`+connections)
	if err == nil && found.RowsAffected() == 0 {
		return nil
	}
	// The right may be with the user that logged in, or with a role that it has taken.
	for _, as := range []string{`SELECT set_config('role', 'none', true);`, ``} {
		if _, err = conn.Exec(ctx, as+`SELECT pg_terminate_backend(pid)`+connections); rollbackError(err) == nil {
			return err
		}
	}
	s.log.Warn("cannot end a server's old connections, so any locks that they hold stay until PostgreSQL times them out; "+
		"log all servers in as one user, or grant pg_signal_backend", "server", server, "error", err)
	return nil
}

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
		lapsed     []uuid.UUID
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
	if se.firstLeaseEnd.Load().IsZero() {
		se.firstLeaseEnd.Store(&leaseEnd)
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
func (s *Store) evict(ctx context.Context, se *session, lapsed []uuid.UUID) error {
	for _, server := range lapsed {
		if err := s.disconnect(ctx, se.leaseConn, server); err != nil {
			return err
		}
	}
	deleted, err := se.leaseConn.Exec(ctx, `DELETE FROM titanic.servers WHERE id = ANY (ARRAY(
		SELECT id FROM titanic.servers WHERE id = ANY ($1::uuid[]) AND expires_at < now() FOR UPDATE SKIP LOCKED))`, pgIDs(lapsed...))
	if err != nil || deleted.RowsAffected() == 0 {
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
