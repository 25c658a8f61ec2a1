package postgres

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/google/uuid"

	"github.com/titanic/titanic/store"
)

// claimCalls numbers the calls that make this server a job's owner. The column
// owner_call has the number of a Take, or minus that of a Renew.
type claimCalls struct {
	count atomic.Int64
	mu    sync.Mutex
	// lost holds the calls that failed, and how many more times to look for each.
	// Such a call may have committed, or may yet, and nobody would watch its jobs.
	lost map[int64]int
}

// lostCallChecks outlasts by far any delay between a call's start and its commit.
const lostCallChecks = 600

// track numbers a call, and remembers it if it fails after it may have been sent.
func (c *claimCalls) track(call func(number int64) (sent bool, err error)) error {
	number := c.count.Add(1)
	sent, err := call(number)
	if sent && err != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.lost[number] = lostCallChecks
	}
	return err
}

// undoLostCalls looks once more for the jobs of the calls that failed. It undoes
// their claims, and leaves what they adopted with no owner, so that its lease can end.
func (s *Store) undoLostCalls(ctx context.Context) error {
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
		tx.batch.Queue(`UPDATE titanic.jobs SET owner = $3 WHERE id = ANY (ARRAY(
			SELECT id FROM titanic.jobs WHERE owner = $1 AND -owner_call = ANY ($2::bigint[]) FOR UPDATE SKIP LOCKED))`, pgID(s.id), numbers, pgID(uuid.Nil))
		return tx.updateWhere(func(r *row) {
			tx.settle(r, &store.Outcome{Verdict: store.Unclaim, Attempt: r.Attempts})
		}, `owner = $1 AND owner_call = ANY ($2::bigint[]) FOR UPDATE SKIP LOCKED`, pgID(s.id), numbers)
	})
}
