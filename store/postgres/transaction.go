package postgres

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/titanic/titanic/store"
)

// transaction gathers statements and sends them together: in one round trip,
// and one more for each flush.
type transaction struct {
	ctx           context.Context
	conn          *pgx.Conn
	batch         *pgx.Batch
	server        uuid.UUID
	begun         bool
	leaseEnd      time.Time // of the server lease, by the database's clock
	firstLeaseEnd time.Time // see provenAlive
	now           time.Time // by the database's clock, at the last flush
	// connectedFor is how long this server has had the database without a break.
	connectedFor time.Duration
	sentBack     int // counts the jobs that go to the back of their queues

	limited   *serviceSet
	followUps followUps

	events  events        // to announce after the commit
	nextDue time.Duration // until the first of the changed jobs is due
}

// addEvent records a job's new state, which is empty if it was closed.
func (tx *transaction) addEvent(job *store.Job) {
	tx.events.changed = append(tx.events.changed, jobRef{job.ID, job.Service})
	if job.State == store.Pending {
		tx.events.addReady(job.Service)
	} else if job.State == "" || job.State.Final() {
		tx.events.ended = append(tx.events.ended, job.ID)
	}
}

// flush sends what is queued and keeps the transaction open. It reads the clock
// last, so that no lock is waited for after that.
func (tx *transaction) flush() error {
	if !tx.begun {
		tx.begun = true
		tx.batch.QueuedQueries = append([]*pgx.QueuedQuery{{SQL: "BEGIN"}}, tx.batch.QueuedQueries...)
	}
	tx.scan(`SELECT clock_timestamp()`, nil, &tx.now)
	return tx.send()
}

// scan queues a statement that gives one row.
func (tx *transaction) scan(sql string, args []any, targets ...any) {
	tx.batch.Queue(sql, args...).QueryRow(func(row pgx.Row) error { return row.Scan(targets...) })
}

func (tx *transaction) send() error {
	batch := tx.batch
	tx.batch = new(pgx.Batch)
	return tx.conn.SendBatch(tx.ctx, batch).Close()
}

// barrierSQL makes sure that a transaction writes something.
//
// A commit whose wait for the standby was broken off is visible although the
// standby may lack it. A call that finds its work already done, and so writes
// nothing, would not wait at all. One that writes waits until the standby has
// everything that came before.
const barrierSQL = `
	INSERT INTO titanic.counts AS c (service, state, jobs, bytes)
	SELECT '', 'done', 0, 0 WHERE pg_current_xact_id_if_assigned() IS NULL
	ON CONFLICT (service, state, slot) DO UPDATE SET jobs = c.jobs`

// write is a transaction whose success is acknowledged, and so must be on the standby too.
func (s *Store) write(ctx context.Context, build func(*transaction) error) error {
	return s.commit(ctx, func(tx *transaction) error {
		err := build(tx)
		tx.batch.Queue(barrierSQL)
		return err
	})
}

// statement builds a transaction from one SQL statement.
func statement(sql string, args ...any) func(*transaction) error {
	return func(tx *transaction) error {
		tx.batch.Queue(sql, args...)
		return nil
	}
}

// commit is a transaction that costs no write if it changes nothing.
func (s *Store) commit(ctx context.Context, build func(*transaction) error) error {
	return s.call(func(se *session) error { return s.transact(ctx, se, build) })
}

const unconfirmed = "unconfirmed"

// recordUnconfirmedCommit catches the only sign that someone cancelled a commit's
// wait for the standby: a warning, after which the commit reports success.
func recordUnconfirmedCommit(conn *pgconn.PgConn, notice *pgconn.Notice) {
	if notice.Routine == "SyncRepWaitForLSN" {
		conn.CustomData()[unconfirmed] = true
	}
}

var errUnconfirmed = errors.New("the synchronous standby has not confirmed the commit")

// transact commits what build queues, and then announces its effects.
func (s *Store) transact(ctx context.Context, se *session, build func(*transaction) error) error {
	tx := &transaction{
		batch: new(pgx.Batch), server: s.id, limited: &s.limited,
		leaseEnd: *se.leaseEnd.Load(), firstLeaseEnd: *se.firstLeaseEnd.Load(),
		connectedFor: time.Since(se.started), nextDue: s.timing.interval,
	}
	inDoubt := false
	err := se.withConn(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		tx.ctx, tx.conn = ctx, conn
		delete(conn.PgConn().CustomData(), unconfirmed)
		if err := build(tx); err != nil {
			return err // the pool rolls back
		}
		if err := tx.followUp(); err != nil {
			return err
		}
		if tx.begun {
			tx.batch.Queue("COMMIT")
		}
		start := time.Now()
		err := tx.send()
		if err == nil && conn.PgConn().CustomData()[unconfirmed] != nil {
			err = errUnconfirmed
		}
		inDoubt = err != nil && rollbackError(err) == nil
		if err == nil && len(tx.events.changed) > 0 && s.options.OnCommit != nil {
			s.options.OnCommit(time.Since(start))
		}
		return err
	})
	switch {
	case err == nil:
		s.announce(&tx.events)
		if !tx.followUps.isEmpty() {
			s.followUpWanted.Send()
		}
		if tx.nextDue < s.timing.interval {
			s.due.fireIn(tx.nextDue)
		}
	case inDoubt:
		s.listeners.maybeMissed.Store(true)
	case errors.Is(err, store.ErrFull):
		s.recordFullDisk()
	}
	return err
}

// barriers lets readers share the commits that confirm what they have read.
type barriers struct {
	started  atomic.Int64
	lock     chan struct{} // a lock that can be given up on
	finished int64
}

// confirm returns once all that was visible before it is synced, on the standby too.
func (s *Store) confirm(ctx context.Context, se *session) error {
	b := &se.barriers
	needed := b.started.Load() + 1
	select {
	case b.lock <- struct{}{}:
		defer func() { <-b.lock }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if b.finished >= needed {
		return nil
	}
	number := b.started.Add(1)
	err := s.transact(ctx, se, statement(barrierSQL))
	if err == nil {
		b.finished = number
	}
	return err
}
