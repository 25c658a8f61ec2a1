package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/store"
)

var errDiskFull = fmt.Errorf("%w: close jobs or give PostgreSQL more disk", store.ErrFull)

// fullFor is how long a full disk is remembered if no job is stored meanwhile.
// Writable's own write is too small to detect one.
const fullFor = 10 * time.Second

func (s *Store) recordFullDisk() {
	s.fullAt.Store(new(time.Now()))
	s.vacuumWanted.Send()
}

func (s *Store) diskIsFull() bool {
	at := s.fullAt.Load()
	return at != nil && time.Since(*at) < fullFor
}

// vacuumEvery is in jobs claimed. Each leaves a dead entry at the head of its
// queue for later claims to step over, and autovacuum comes once a minute at best.
const vacuumEvery = 25_000

// runVacuum vacuums when autovacuum would be too late, for a tenth of the time at most.
func (s *Store) runVacuum(ctx context.Context) {
	for receive(ctx, s.vacuumWanted) {
		start, rest := time.Now(), time.Duration(0)
		switch {
		case s.diskIsFull():
			s.logFailure(ctx, "reclaiming space", s.execOnOwnConn(ctx, reclaimScript...))
			rest = 5 * s.timing.interval
		case s.claimed.Load() >= vacuumEvery:
			s.claimed.Store(0)
			s.logFailure(ctx, "vacuuming", s.execOnOwnConn(ctx, `VACUUM (SKIP_LOCKED, TRUNCATE false) titanic.jobs, titanic.turns, titanic.follow_ups, titanic.inbox`))
		}
		sleep(ctx, max(rest, 9*time.Since(start)))
	}
}

// reclaimScript gets a full disk working again once jobs have been closed. Their
// space is free only after a vacuum, which itself needs the room of the reserve.
// The lock has all servers refuse new jobs meanwhile, or they would take it first.
var reclaimScript = []string{
	`SET lock_timeout = '1s'; SELECT pg_advisory_lock(` + reclaimLock + `)`,
	`TRUNCATE titanic.reserve`,
	`VACUUM titanic.requests, titanic.replies, titanic.jobs, titanic.keys, titanic.counts, titanic.servers,
		titanic.closed_parents, titanic.edges, titanic.follow_ups, titanic.turns, titanic.key_holders, titanic.inbox`,
	`SELECT titanic.fill_reserve()`, // if it fails, what it did fill stays reserved
}

// execOnOwnConn runs statements on a connection of their own, or on one of the pool's if
// the database gives no more. It bypasses call, as it may take long and Close must not wait for it.
func (s *Store) execOnOwnConn(ctx context.Context, statements ...string) error {
	s.mu.Lock()
	se := s.session
	s.mu.Unlock()
	if se == nil {
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(se.ctx, cancel)()
	run := func(conn *pgx.Conn) error {
		err := s.configure(ctx, conn, 0)
		for i := 0; i < len(statements) && err == nil; i++ {
			_, err = conn.Exec(ctx, statements[i])
		}
		return wrapDiskFull(err)
	}
	if conn, err := se.dialer.another(ctx); err == nil {
		defer func() { _ = conn.Close(ctx) }() // which frees its locks
		return run(conn)
	}
	return se.pool.with(ctx, func(conn *pgx.Conn) error {
		defer func() {
			if _, err := conn.Exec(ctx, `SELECT pg_advisory_unlock_all()`); err != nil || s.configure(ctx, conn, callTimeout) != nil {
				_ = conn.Close(ctx)
			}
		}()
		return run(conn)
	})
}
