package postgres

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// claimLog numbers this server's calls of Claim, and keeps what is needed to undo them.
type claimLog struct {
	count atomic.Int64
	mu    sync.Mutex
	// lost holds the calls that failed, and how many more times to look for each.
	// Such a call may have committed, or may yet, and nobody would run its jobs.
	lost map[int64]int
	// starts holds, by call, the StartedAt that its retried jobs had before. No
	// column does, and only the server that made a claim can undo it.
	starts map[int64]map[uuid.UUID]time.Time
}

// lostClaimChecks outlasts by far any delay between a claim's start and its commit.
const lostClaimChecks = 600

func (c *claimLog) markLost(number int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lost[number] = lostClaimChecks
}

func (c *claimLog) remember(number int64, startedBefore map[uuid.UUID]time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(startedBefore) > 0 {
		c.starts[number] = startedBefore
	}
}

// startedBefore returns the StartedAt that a job had before this server claimed
// it. If that was lost with the claim's answer, a retried job keeps the later one.
func (c *claimLog) startedBefore(j *lockedJob) time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	before, known := c.starts[j.claim][j.ID]
	if !known && c.lost[j.claim] > 0 && j.Attempts > 1 {
		return j.StartedAt
	}
	return before
}

// undoLostClaims looks once more for the jobs of the calls that failed.
func (s *Store) undoLostClaims(ctx context.Context) error {
	c := &s.claims
	c.mu.Lock()
	maps.DeleteFunc(c.lost, func(_ int64, checks int) bool { return checks == 1 })
	for number := range c.lost {
		c.lost[number]--
	}
	numbers := slices.Collect(maps.Keys(c.lost))
	c.mu.Unlock()
	if len(numbers) == 0 {
		return nil
	}
	return s.commit(ctx, func(tx *transaction) error {
		return tx.updateWhere(func(j *lockedJob, now time.Time) (store.Job, storage.Move) {
			return s.settleRule(&store.Outcome{Verdict: store.Unclaim, Attempt: j.Attempts})(j, now)
		}, `owner = $1 AND claim = ANY ($2::bigint[]) FOR UPDATE SKIP LOCKED`, pgID(s.id), numbers)
	})
}

// pruneClaims drops the starts of the calls that have no job running any more.
func (s *Store) pruneClaims(ctx context.Context) error {
	c := &s.claims
	c.mu.Lock()
	numbers := slices.Collect(maps.Keys(c.starts))
	c.mu.Unlock()
	ended, err := readValue[[]int64](ctx, s, `
		SELECT ARRAY(SELECT unnest($2::bigint[]) EXCEPT SELECT claim FROM titanic.jobs WHERE owner = $1)`, pgID(s.id), numbers)
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, number := range ended {
		delete(c.starts, number)
	}
	return err
}
