package postgres

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/titanic/titanic/store"
)

// session is one unbroken spell of contact with the database. It ends when its
// lifeline fails, and takes every call and connection with it, so that nothing
// waits on a database that is frozen or has been replaced.
type session struct {
	ctx   context.Context // its cause says why the session ended
	end   context.CancelCauseFunc
	sever context.CancelFunc // closes every socket
	pool  *pgxpool.Pool

	// These belong to the goroutine that renews the lease.
	lifeline    *pgx.Conn // renews the lease and listens
	steadySince time.Time
	advertised  audience // what the other servers have been told that this one is
	greeted     bool     // a server has asked for an early renewal

	leaseEnd   atomic.Pointer[time.Time] // by the database's clock
	replicated atomic.Bool               // commits wait for a standby
	barriers   barriers
}

// sessionSettings make a connection safe whatever the database's defaults are.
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
	SET idle_in_transaction_session_timeout = %d;
	SET statement_timeout = 0; SET lock_timeout = 0;
	SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3;
	SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
	SET max_parallel_workers_per_gather = 0; SET plan_cache_mode = force_generic_plan`

// connect starts a session: the schema is current and the lease is held.
func (s *Store) connect(ctx context.Context) (_ *session, err error) {
	se := &session{barriers: barriers{turn: make(chan struct{}, 1)}}
	se.leaseEnd.Store(new(time.Time))
	se.ctx, se.end = context.WithCancelCause(context.Background())
	var sockets context.Context
	sockets, se.sever = context.WithCancel(context.Background())
	defer func() {
		if err != nil {
			err = describe(err)
			se.close(err)
		}
	}()

	config := s.config.Copy()
	config.ConnConfig.RuntimeParams["application_name"] = fmt.Sprintf("titanic %s %.8s", s.id, rand.Text())
	dialer := &dialer{life: sockets, plain: config.ConnConfig.DialFunc}
	config.ConnConfig.DialFunc = dialer.dial
	config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, fmt.Sprintf(sessionSettings, s.timing.idle.Milliseconds()))
		return err
	}
	listening := config.ConnConfig.Copy()
	listening.OnNotification = func(_ *pgconn.PgConn, n *pgconn.Notification) { s.receive(se, n.Payload) }
	if se.lifeline, err = pgx.ConnectConfig(ctx, listening); err != nil {
		return nil, err
	}
	dialer.settle()

	prompt, cancel := context.WithTimeout(ctx, s.timing.patience)
	defer cancel()
	if err := config.AfterConnect(prompt, se.lifeline); err != nil {
		return nil, err
	}
	// The connections of our earlier sessions may live on there, with their locks.
	if _, err := se.lifeline.Exec(prompt, disconnectSQL, []string{s.id.String()}); err != nil {
		return nil, err
	}
	var syncs bool
	if err := se.lifeline.QueryRow(prompt, `SELECT current_setting('fsync')::boolean`).Scan(&syncs); err != nil {
		return nil, err
	} else if !syncs {
		s.log.Warn("PostgreSQL runs with fsync off, so a power cut can lose acknowledged jobs")
	}
	version, _, err := readVersion(prompt, se.lifeline)
	if err == nil {
		_, err = se.lifeline.Exec(prompt, `LISTEN `+channel)
	}
	if err == nil && version < schemaVersion {
		err = upgrade(ctx, se.lifeline)
	}
	if err == nil {
		err = s.renew(ctx, se)
	}
	if err == nil {
		se.pool, err = pgxpool.NewWithConfig(sockets, config)
	}
	return se, err
}

// describe turns the reason for an outage into what callers and logs are told.
func describe(err error) error {
	if _, connecting := errors.AsType[*pgconn.ConnectError](err); !connecting && errors.Is(err, context.DeadlineExceeded) {
		return errors.New("PostgreSQL does not answer: check that it and its synchronous standby, if it has one, are running")
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return errors.New("PostgreSQL: " + err.Error()) // not to be taken for the caller's own deadline
	}
	return fmt.Errorf("PostgreSQL: %w", err)
}

// close gives the driver a moment to cancel its statements, and no more: it
// would wait a long time for a database that is frozen.
func (se *session) close(cause error) {
	const moment = 250 * time.Millisecond
	se.end(cause)
	defer se.sever()
	defer time.AfterFunc(moment, se.sever).Stop()
	if se.lifeline != nil {
		_ = se.lifeline.Close(context.Background())
		<-se.lifeline.PgConn().CleanupDone()
	}
	if se.pool != nil {
		se.pool.Close()
	}
}

// stayConnected holds each session until it fails, and then starts the next.
func (s *Store) stayConnected(ctx context.Context, se *session) {
	for {
		if se != nil {
			err := s.hold(ctx, se)
			if ctx.Err() != nil {
				return
			}
			err = describe(err)
			s.use(nil, err)
			se.close(err)
		}
		var err error
		if se, err = s.connect(ctx); err == nil {
			s.use(se, nil)
			s.log.Info("connected to PostgreSQL", "address", se.lifeline.PgConn().Conn().RemoteAddr().String())
			s.listeners.hear(&news{missed: true})
			s.outbox.wake.send()
			s.alarm.ringIn(0)
			continue
		}
		if ctx.Err() == nil {
			s.use(nil, err)
		}
		if !sleep(ctx, s.timing.beat/2) {
			return
		}
	}
}

// use sets the session that calls go through, or why there is none.
func (s *Store) use(se *session, outage error) {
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
	err := se.pool.AcquireFunc(bounded, func(conn *pgxpool.Conn) error { return do(bounded, conn.Conn()) })
	switch {
	case err == nil:
		return nil
	case se.ctx.Err() != nil:
		return context.Cause(se.ctx)
	case bounded.Err() != nil && ctx.Err() != nil:
		return ctx.Err()
	}
	return explain(describe(err))
}
