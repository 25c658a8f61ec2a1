package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/titanic/titanic/store"
)

var errDiskFull = fmt.Errorf("%w: close jobs or give PostgreSQL more disk", store.ErrFull)

// fullFor is how long a full disk is remembered if no job is stored meanwhile.
// A probe is too small to find one out.
const fullFor = 10 * time.Second

func (s *Store) noteFullDisk() {
	s.fullAt.Store(new(time.Now()))
	s.reclaimer.send()
}

func (s *Store) diskIsFull() bool {
	at := s.fullAt.Load()
	return at != nil && time.Since(*at) < fullFor
}

// runReclaimer gets a full disk working again once jobs have been closed. Their
// space is free only after a vacuum, which autovacuum may see no reason for,
// and which itself needs a little room.
func (s *Store) runReclaimer(ctx context.Context) {
	for s.reclaimer.wait(ctx) {
		if !s.diskIsFull() {
			continue
		}
		start := time.Now()
		s.complain(ctx, "reclaiming space", s.reclaim(ctx))
		sleep(ctx, max(5*s.timing.beat, 4*time.Since(start)))
	}
}

// reclaim lends the reserve to a vacuum. Its lock has all servers refuse new
// jobs meanwhile, or they would take that room first.
func (s *Store) reclaim(ctx context.Context) error {
	// Not through call: a vacuum may be long, and Close must not wait for it.
	s.mu.Lock()
	se := s.session
	s.mu.Unlock()
	if se == nil {
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(se.ctx, cancel)()
	pooled, err := se.pool.Acquire(ctx)
	if err != nil {
		return err
	}
	conn := pooled.Hijack()
	defer func() { _ = conn.Close(ctx) }() // which frees the lock
	for _, statement := range []string{
		`SET lock_timeout = '1s'; SELECT pg_advisory_lock(` + reclaimLock + `)`,
		`TRUNCATE titanic.reserve`,
		`VACUUM titanic.requests, titanic.replies, titanic.jobs, titanic.keys, titanic.counts, titanic.servers`,
		`SELECT titanic.fill_reserve()`, // if it fails, what it did fill stays reserved
	} {
		if _, err := conn.Exec(ctx, statement); err != nil {
			return explain(err)
		}
	}
	return nil
}
