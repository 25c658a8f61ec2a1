package postgres

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/store"
)

// No claim begins after the server lease that it was sent under has ended ($6), however
// long its server was frozen or the network held it.
const claimSQL = `
	WITH head AS (
		SELECT id, rank, place, request_size FROM titanic.jobs
		WHERE state = 'pending' AND service = $1 AND coalesce(expires_at > now(), true)
			AND now() < $6 AND NOT EXISTS (SELECT FROM titanic.pauses WHERE service = $1)
		ORDER BY rank, place LIMIT $2 FOR UPDATE SKIP LOCKED
	), queue AS (
		SELECT id, row_number() OVER ordered AS turn, sum(request_size) OVER ordered - request_size AS bytes_ahead
		FROM head WINDOW ordered AS (ORDER BY rank, place)
	), claimed AS (
		UPDATE titanic.jobs j SET state = 'running', owner = $4, claim = $5, attempts = attempts + 1, started_at = now()
		FROM queue WHERE j.id = ANY (ARRAY[queue.id]) AND (turn = 1 OR bytes_ahead < $3::bigint)
		RETURNING j.*, turn
	)
	SELECT ` + jobColumns + `, (SELECT frames FROM titanic.requests r WHERE r.id = j.id) FROM claimed j ORDER BY turn`

// Claim takes one round trip, and passes over jobs that another server is taking.
func (s *Store) Claim(ctx context.Context, service string, limit int, maxBytes int64) (claims []store.Claim, err error) {
	s.listeners.resetReminder(service)
	for {
		var damaged []store.Outcome
		number, sent := s.claims.count.Add(1), false
		err = s.call(func(se *session) error {
			return s.transact(ctx, se, func(tx *transaction) error {
				sent = true
				query := tx.batch.Queue(claimSQL, []byte(service), max(limit, 0), maxBytes, pgID(s.id), number, *se.leaseEnd.Load())
				query.Query(func(rows pgx.Rows) (err error) {
					claims, damaged, err = readClaims(tx, rows)
					return err
				})
				return nil
			})
		})
		if err == nil && len(damaged) > 0 {
			s.log.Error("failing jobs whose requests are damaged", "service", service, "jobs", len(damaged))
			err = s.Settle(ctx, damaged)
		}
		if err != nil {
			if sent {
				s.claims.markLost(number)
			}
			return nil, err
		}
		if len(claims) > 0 || len(damaged) == 0 {
			s.countClaimed(len(claims))
			return claims, nil
		}
	}
}

func readClaims(tx *transaction, rows pgx.Rows) (claims []store.Claim, damaged []store.Outcome, _ error) {
	for rows.Next() {
		var stored []byte
		job, err := scanJob(rows, &stored)
		if err != nil {
			return nil, nil, err
		}
		tx.addEvent(job.ID, job.Service, job.State)
		if body, ok := decodeFrames(job.ID, stored); ok {
			claims = append(claims, store.Claim{Job: job, Body: body})
		} else {
			damaged = append(damaged, store.Outcome{ID: job.ID, Verdict: store.Fail, Reason: damageTo("request").Error()})
		}
	}
	return claims, damaged, rows.Err()
}

// claimLog numbers the calls of Claim and remembers those that failed. Such a
// call may have committed, or may yet, and nobody would run its jobs.
type claimLog struct {
	count atomic.Int64
	mu    sync.Mutex
	lost  map[int64]int // how many more times to look for each
}

// lostClaimChecks outlasts by far any delay between a claim's start and its commit.
const lostClaimChecks = 600

func (c *claimLog) markLost(number int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.lost == nil {
		c.lost = map[int64]int{}
	}
	c.lost[number] = lostClaimChecks
}

// nextCheck returns the claims to look for.
func (c *claimLog) nextCheck() []int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	numbers := slices.Collect(maps.Keys(c.lost))
	for _, number := range numbers {
		if c.lost[number]--; c.lost[number] == 0 {
			delete(c.lost, number)
		}
	}
	return numbers
}

// unclaimSQL undoes the claims of server $1 that are numbered in $2.
const unclaimSQL = `
	UPDATE titanic.jobs j SET state = 'pending', owner = NULL, claim = NULL, attempts = attempts - 1
	WHERE id = ANY (ARRAY(SELECT id FROM titanic.jobs WHERE owner = $1 AND claim = ANY ($2::bigint[]) FOR UPDATE SKIP LOCKED))
	RETURNING ` + effectColumns
