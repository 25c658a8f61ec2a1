package postgres

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/titanic/titanic/store"
)

// session is one unbroken period of contact with the database. It ends when its
// leaseConn fails, and takes every call and connection with it, so that nothing
// waits on a database that is frozen or has been replaced.
type session struct {
	ctx          context.Context // its cause says why the session ended
	end          context.CancelCauseFunc
	closeSockets context.CancelFunc // closes every socket
	dialer       *dialer
	pool         *pool
	started      time.Time

	// These belong to the goroutine that renews the server lease.
	leaseConn    *pgx.Conn // renews the server lease and listens
	healthySince time.Time
	advertised   interest // this server's interest, as the others last learned it
	renewNow     bool     // a server has asked for an early renewal

	leaseEnd      atomic.Pointer[time.Time] // by the database's clock
	firstLeaseEnd atomic.Pointer[time.Time] // what that first was; see provenAlive
	replicated    atomic.Bool               // commits wait for a standby
	barriers      barriers
}

// sessionSettings make a connection safe whatever the database's defaults are.
//
// The timeouts free a frozen server's locks with no help from another server: if it is
// silent between statements, if it does not read an answer, if its machine is gone,
// and from PostgreSQL 17 on in any case.
//
// The planner is held to indexes, because a queue's statistics are always out
// of date: a plan made while it was empty must still serve at a million jobs.
// For the same reason, joins to jobs are written as id = ANY (ARRAY[x]), which
// can only be done by looking each x up.
const sessionSettings = `
	SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') <> 'remote_apply';
	SELECT set_config('synchronous_commit', current_setting('synchronous_commit'), false); -- so that no reload changes it
	SET default_transaction_isolation = 'read committed';
	SET client_min_messages = warning;
	SET application_name = '%[1]s'; SET client_encoding = 'UTF8';
	SET idle_in_transaction_session_timeout = %[2]d; SET tcp_user_timeout = %[3]d;
	SELECT set_config('transaction_timeout', '%[4]d', false) WHERE current_setting('transaction_timeout', true) IS NOT NULL;
	SET statement_timeout = 0; SET lock_timeout = 0;
	SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3;
	SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
	SET max_parallel_workers_per_gather = 0; SET plan_cache_mode = force_generic_plan`

// configure applies sessionSettings. A transaction may last for longest, or for ever if that is 0.
func (s *Store) configure(ctx context.Context, conn *pgx.Conn, longest time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, s.timing.renewTimeout)
	defer cancel()
	idle := s.timing.idle.Milliseconds()
	_, err := conn.Exec(ctx, fmt.Sprintf(sessionSettings, s.name, idle, 2*idle, longest.Milliseconds()))
	return err
}

// connect starts a session: the schema is current and the server lease is held.
func (s *Store) connect(ctx context.Context) (_ *session, err error) {
	se := &session{barriers: barriers{lock: make(chan struct{}, 1)}}
	se.leaseEnd.Store(new(time.Time))
	se.firstLeaseEnd.Store(new(time.Time))
	se.ctx, se.end = context.WithCancelCause(context.Background())
	var sockets context.Context
	sockets, se.closeSockets = context.WithCancel(context.Background())
	defer func() {
		if err != nil {
			err = outageError(err)
			se.close(err)
		}
	}()

	se.dialer = &dialer{ctx: sockets, url: s.url}
	se.leaseConn, err = se.dialer.findPrimary(ctx, func(_ *pgconn.PgConn, n *pgconn.Notification) { s.onNotification(se, n.Payload) })
	if err != nil {
		return nil, err
	}
	// The connections of our earlier sessions may live on there, with their locks.
	if err := s.disconnect(ctx, se.leaseConn, s.id); err != nil {
		return nil, err
	}
	if err := s.startPool(ctx, se); err != nil {
		return nil, err
	}
	if err := s.configure(ctx, se.leaseConn, 0); err != nil {
		return nil, err
	}

	bounded, cancel := context.WithTimeout(ctx, s.timing.renewTimeout)
	defer cancel()
	var syncs bool
	if err := se.leaseConn.QueryRow(bounded, `SELECT current_setting('fsync')::boolean`).Scan(&syncs); err != nil {
		return nil, err
	} else if !syncs {
		s.log.Warn("PostgreSQL runs with fsync off, so a power cut can lose acknowledged jobs")
	}
	version, _, err := readVersion(bounded, se.leaseConn)
	if err == nil {
		_, err = se.leaseConn.Exec(bounded, `LISTEN `+channel)
	}
	if err == nil && version < schemaVersion {
		err = upgrade(ctx, se.leaseConn)
	}
	if err == nil {
		err = s.renew(ctx, se)
	}
	se.started = time.Now()
	return se, err
}

// startPool opens the second connection, without which a server could do nothing.
func (s *Store) startPool(ctx context.Context, se *session) error {
	first, err := se.dialer.another(ctx)
	if err != nil {
		return err
	}
	bounded, cancel := context.WithTimeout(ctx, s.timing.renewTimeout)
	defer cancel()
	if err = refuseTransactionMode(bounded, se.leaseConn, first); err == nil {
		err = s.configure(ctx, first, callTimeout)
	}
	if err != nil {
		_ = first.Close(ctx)
		return err
	}
	se.pool = &pool{ctx: se.ctx, size: s.poolSize, timing: s.timing, log: s.log, connect: func(ctx context.Context) (*pgx.Conn, error) {
		conn, err := se.dialer.another(ctx)
		if err != nil {
			return nil, err
		}
		if err := s.configure(ctx, conn, callTimeout); err != nil {
			_ = conn.Close(ctx)
			return nil, err
		}
		return conn, nil
	}}
	se.pool.start(first)
	return nil
}

// close gives the driver a moment to cancel its statements, and no more: it
// would wait a long time for a database that is frozen.
func (se *session) close(cause error) {
	const moment = 250 * time.Millisecond
	se.end(cause)
	defer se.closeSockets()
	defer time.AfterFunc(moment, se.closeSockets).Stop()
	if se.leaseConn != nil {
		closeConn(se.leaseConn)
	}
	if se.pool != nil {
		se.pool.running.Wait()
	}
}

// stayConnected holds each session until it fails, and then starts the next.
func (s *Store) stayConnected(ctx context.Context, se *session) {
	for {
		if se != nil {
			err := s.keepServerLease(ctx, se)
			if ctx.Err() != nil {
				return
			}
			err = outageError(err)
			s.setSession(nil, err)
			se.close(err)
		}
		var err error
		if se, err = s.connect(ctx); err == nil {
			s.setSession(se, nil)
			s.log.Info("connected to PostgreSQL", "address", se.leaseConn.PgConn().Conn().RemoteAddr().String())
			s.listeners.deliver(&events{missed: true})
			s.outbox.wake.Send()
			s.due.fireIn(0)
			continue
		}
		if ctx.Err() == nil {
			s.setSession(nil, err)
		}
		if !sleep(ctx, s.timing.interval/2) {
			return
		}
	}
}

// setSession sets the session that calls go through, or why there is none.
func (s *Store) setSession(se *session, outage error) {
	s.mu.Lock()
	before := s.outage
	s.session, s.outage = se, outage
	s.mu.Unlock()
	if outage != nil && (before == nil || isPermanent(outage) && !isPermanent(before)) {
		s.log.Error("storage is unavailable until the database is back", "error", outage)
	}
}

// call runs do within the current session, and has Close wait for it.
func (s *Store) call(do func(*session) error) error {
	s.mu.Lock()
	se, err := s.session, s.outage
	if s.closed {
		err = store.ErrClosed
	}
	if err != nil {
		s.mu.Unlock()
		return err
	}
	s.calls.Add(1)
	s.mu.Unlock()
	defer s.calls.Done()
	return do(se)
}

const (
	// callTimeout is for a call that is stuck while the database is well. It
	// outlasts the locks of a frozen server.
	callTimeout = 30 * time.Second
	// cancelDelay lets a statement finish after its caller has given up, as
	// breaking it off costs the connection and leaves its outcome unknown.
	cancelDelay = time.Second
)

// withConn lends a connection for as long as the session and ctx last.
func (se *session) withConn(ctx context.Context, do func(context.Context, *pgx.Conn) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	bounded, cancel := context.WithTimeout(se.ctx, callTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(cancelDelay, cancel) })()
	err := se.pool.with(bounded, func(conn *pgx.Conn) error { return do(bounded, conn) })
	switch {
	case err == nil:
		return nil
	case se.ctx.Err() != nil:
		return context.Cause(se.ctx)
	case bounded.Err() != nil && ctx.Err() != nil:
		return ctx.Err()
	}
	return wrapDiskFull(outageError(err))
}
