package postgres

import (
	"cmp"
	"hash/crc32"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// serviceSet forgets all when it grows large. That only leaves a wake-up to the next poll.
type serviceSet struct {
	mu    sync.Mutex
	names map[string]bool
}

func (s *serviceSet) add(service string) {
	const most = 10_000
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.names == nil || len(s.names) >= most {
		s.names = map[string]bool{}
	}
	s.names[service] = true
}

func (s *serviceSet) has(service string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.names[service]
}

// limits is what a claim may take. It is exact, as a service's claims with limits take turns.
type limits struct {
	jobs    int
	running map[uuid.UUID]int // attempts under way by group, where a limit needs them
	spent   float64           // of a shared rate's tokens
}

const (
	// runningSQL counts the jobs of all servers if $3, and otherwise those that no other has.
	runningSQL = `
		SELECT group_id, count(*) FROM titanic.jobs
		WHERE state = 'running' AND service = $1 AND ($3 OR owner NOT IN (` + provenAlive + ` AND id <> $2)) GROUP BY group_id`
	overdueSQL = `SELECT group_id, attempts, server = $2 FROM titanic.overdue WHERE service = $1 AND server IN (SELECT id FROM titanic.servers)`
)

// readLimits waits for the service's turn to claim.
func (c *claim) readLimits(tx *transaction) (limits, error) {
	l := limits{running: map[uuid.UUID]int{}}
	service, ungrouped := []byte(c.Service), groupID(c.Service, "")
	shared := *cmp.Or(c.Shared, new(storage.Shared))
	tx.batch.Queue(`SELECT pg_advisory_xact_lock(`+claimLocks+`, $1)`, int32(crc32.Checksum(service, castagnoli)))
	tx.scan(`SELECT CASE WHEN `+mayClaim+` THEN least($5::bigint, `+roomSQL+`) ELSE 0 END`, []any{service, tx.leaseEnd, c.Room, tx.firstLeaseEnd, c.Limit}, &l.jobs)

	var group uuid.UUID
	var attempts int
	var ours bool
	counts := c.GroupConcurrency > 0 || shared.Concurrency > 0
	if counts {
		tx.batch.Queue(runningSQL, service, pgID(tx.server), c.Shared != nil, tx.firstLeaseEnd).
			Query(eachRow(func() { l.running[cmp.Or(group, ungrouped)] += attempts }, idTarget{&group}, &attempts))
	}
	published := map[uuid.UUID]int{}
	if counts && c.Shared != nil {
		tx.batch.Queue(overdueSQL, service, pgID(tx.server)).Query(eachRow(func() {
			if ours {
				published[group] = attempts
			} else {
				l.running[group] += attempts
			}
		}, idTarget{&group}, &attempts, &ours))
	}
	var spentAt time.Time
	if shared.Rate > 0 {
		tx.batch.Queue(`SELECT spent, at FROM titanic.rates WHERE service = $1`, service).Query(eachRow(func() {}, &l.spent, &spentAt))
	}
	if err := tx.flush(); err != nil {
		return limits{}, err
	}

	overdue := map[uuid.UUID]int{}
	for name, attempts := range c.Overdue {
		overdue[groupID(c.Service, name)] = attempts
		l.running[groupID(c.Service, name)] += attempts
	}
	if counts && c.Shared != nil && !maps.Equal(overdue, published) {
		c.publishOverdue(tx, overdue)
	}
	if free := shared.Concurrency; free > 0 {
		for _, attempts := range l.running {
			free -= attempts
		}
		l.jobs = min(l.jobs, free)
	}
	if shared.Rate > 0 {
		// A clock that is set back refills the bucket once, and does not stop the service.
		l.spent = max(0, l.spent-tx.now.Sub(spentAt).Abs().Seconds()*shared.Rate)
		l.jobs = min(l.jobs, int(min(burst(shared.Rate)-l.spent, math.MaxInt32)))
	}
	return l, nil
}

// burst is the size of the token bucket, as in the dispatcher's own limit.
func burst(rate float64) float64 { return 1 + rate/50 }

func (c *claim) publishOverdue(tx *transaction, overdue map[uuid.UUID]int) {
	groups := slices.Collect(maps.Keys(overdue))
	tx.batch.Queue(`DELETE FROM titanic.overdue WHERE service = $1 AND server NOT IN (SELECT id FROM titanic.servers WHERE id <> $2)`,
		[]byte(c.Service), pgID(tx.server))
	tx.batch.Queue(`INSERT INTO titanic.overdue (service, server, group_id, attempts) SELECT $1, $2, * FROM unnest($3::uuid[], $4::bigint[])`,
		[]byte(c.Service), pgID(tx.server), pgIDs(groups...), column(groups, func(id *uuid.UUID) int64 { return int64(overdue[*id]) }))
	tx.events.addReady(c.Service)
}

// spend charges a shared rate for some claims.
func (c *claim) spend(tx *transaction, l *limits, claims int, at time.Time) {
	if c.Shared == nil || c.Shared.Rate <= 0 {
		return
	}
	spent := l.spent + float64(claims)
	if claims > 0 {
		tx.batch.Queue(`
			INSERT INTO titanic.rates (service, spent, at, full_in) VALUES ($1, $2, $3, $4)
			ON CONFLICT (service) DO UPDATE SET spent = excluded.spent, at = excluded.at, full_in = excluded.full_in`,
			[]byte(c.Service), spent, at, spent/c.Shared.Rate)
	}
	if lacking := 1 - (burst(c.Shared.Rate) - spent); lacking > 0 {
		c.RetryAfter = time.Duration(min(lacking/c.Shared.Rate, 24*60*60)*float64(time.Second)) + time.Microsecond
	}
}
