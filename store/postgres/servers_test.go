package postgres

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

func (s server) awaitInterest(want interest) {
	s.t.Helper()
	testkit.Until(s.t, "the server knows who listens", func() bool {
		s.outbox.mu.Lock()
		defer s.outbox.mu.Unlock()
		return s.outbox.interest == want
	})
}

func TestServersShareEverything(t *testing.T) {
	t.Parallel()
	a := start(t, database(t), fast)
	b := start(t, a.url, fast)
	ids := a.submit(jobs("k", "1", "2"))
	testkit.Same(t, b.submit(jobs("k", "1", "2")), ids)
	testkit.WantIs(t, b.try(jobs("k", "3")).Err, store.ErrKeyConflict) // the key with another body
	tick := store.Submission{Service: echo, Tick: store.Tick{Name: "nightly", At: time.Now()}}
	a.submit(tick)
	testkit.WantIs(t, b.try(tick).Err, store.ErrTickTaken)
	testkit.Must(t, a.SetPaused(t.Context(), echo, true))
	testkit.Same(t, b.claim(9), nil) // claims while paused
	testkit.Must(t, b.SetPaused(t.Context(), echo, false))

	testkit.Same(t, a.claim(1), ids[:1])
	testkit.Same(t, b.claim(9), ids[1:])
	b.settle(store.Outcome{ID: ids[0], Attempt: 1, Verdict: store.Release})
	testkit.Same(t, b.job(ids[0]).State, store.Running) // a's job after b's outcome
	testkit.Must(t, a.Close())
	testkit.Same(t, b.claim(9), ids[:1]) // claims straight after Close
}

func TestNotificationsCrossServers(t *testing.T) {
	t.Parallel()
	a := start(t, database(t), noPolling)
	a.submit(jobs("", "before b"))
	b := start(t, a.url, noPolling)
	plain, _ := b.listen(false)
	a.awaitInterest(wantsWakeups)
	ids := a.submit(jobs("", slices.Repeat([]string{"body"}, 1000)...))
	plain.await(echo)
	a.forget(ids[1:]...)
	for _, id := range ids[1:] {
		plain.await(id)
	}

	watcher, stop := b.listen(true)
	watcher.await("missed") // changes were not sent so far
	a.settle(success(ids[0], "reply"))
	watcher.await(stateOf{ids[0], store.Done})
	a.forget(ids[0])
	watcher.await(stateOf{ids[0], ""})
	stop()
	a.awaitInterest(wantsWakeups)
}

func TestPollingFindsWhatWasNotAnnounced(t *testing.T) {
	t.Parallel()
	s := start(t, database(t), fast)
	id := s.submit(store.Submission{Service: echo, Bodies: [][][]byte{{}}, Delay: time.Hour})[0]
	e, _ := s.listen(false)
	execute(t, s.url, `UPDATE titanic.jobs SET state = 'pending'`)
	e.await(echo)
	for range 3 {
		testkit.Must(t, s.poll(t.Context()))
	}
	testkit.Same(t, e.times(echo), 0) // reminders with no claim between
	execute(t, s.url, `UPDATE titanic.jobs SET expires_at = now()`)
	e.await(id)
}

func TestAFrozenServerLosesItsJobs(t *testing.T) {
	t.Parallel()
	url := database(t)
	frozen, proxy := startProxied(t, url, shortLease)
	ids := frozen.submit(jobs("", "1", "2", "3"))
	var held []uuid.UUID
	testkit.Until(t, "a claim within the short lease", func() bool { held = frozen.claim(2); return held != nil })
	proxy.freeze()

	survivor := start(t, url, fast.with(func(t *timing) { t.grace = time.Second }))
	e, _ := survivor.listen(false)
	survivor.await(ids[0], store.Pending)
	e.await("missed")
	testkit.Same(t, survivor.claim(9), ids) // claims, in their old order
	testkit.Same(t, survivor.job(ids[0]).Attempts, 2)
	survivor.settle(success(ids[0], "survivor"))

	proxy.thaw()
	testkit.Until(t, "the thawed server settles", func() bool {
		return frozen.Settle(t.Context(), []store.Outcome{
			success(ids[0], "stale"), {ID: ids[1], Attempt: 1, Verdict: store.Release}, {ID: ids[1], Attempt: 2, Verdict: store.Fail},
		}) == nil
	})
	testkit.Same(t, survivor.reply(ids[0]), []string{"survivor"})
	testkit.Same(t, survivor.job(ids[1]).State, store.Running) // the job that moved
}

func TestRenewalKeepsClaimsAndGraceSparesALapse(t *testing.T) {
	t.Parallel()
	owner := start(t, database(t), noPolling)
	id := owner.submit(jobs("", "1"))[0]
	owner.claim(1)
	newcomer := start(t, owner.url, fast.with(func(t *timing) { t.grace = time.Hour }))
	owner.awaitInterest(wantsWakeups)
	awaitRenewal := func(s server) {
		end := query[time.Time](t, owner.url, `SELECT expires_at FROM titanic.servers WHERE id = $1`, s.id)
		awaitTrue(t, owner.url, `SELECT expires_at > $2 FROM titanic.servers WHERE id = $1`, s.id, end)
	}
	execute(t, owner.url, `UPDATE titanic.servers SET expires_at = now() WHERE id = $1`, owner.id)
	awaitRenewal(newcomer)
	awaitRenewal(newcomer)
	testkit.Must(t, newcomer.poll(t.Context()))
	testkit.Same(t, newcomer.job(id).State, store.Running)
}

func TestAServerFrozenInMidMessageFreesItsLocks(t *testing.T) {
	t.Parallel()
	url := database(t)
	frozen, proxy := startProxied(t, url, shortLease)
	id := frozen.submit(jobs("", "1"))[0]
	// The statement that locks the job gets through, and half of the next.
	proxy.set(func() { proxy.freezeAt = func(sent []byte) int { return bytes.Index(sent, []byte("stale")) } })
	stale := async(func() error { return frozen.Settle(t.Context(), []store.Outcome{success(id, "stale")}) })
	proxy.awaitFrozen(t)
	awaitTrue(t, url, `SELECT NOT EXISTS (SELECT FROM titanic.jobs FOR UPDATE SKIP LOCKED)`)

	survivor := start(t, url, fast)
	survivor.settle(success(id, "survivor"))
	proxy.thaw()
	testkit.WantError(t, testkit.Receive(t, "the frozen write ends", stale))
	testkit.Same(t, survivor.reply(id), []string{"survivor"})
}

func TestAServerFrozenBetweenRoundTripsFreesItsLocks(t *testing.T) {
	t.Parallel()
	survivor := start(t, database(t), fast)
	frozen, proxy := startProxied(t, survivor.url, fast.with(func(t *timing) { t.idle = time.Second }))
	proxy.set(func() {
		proxy.freezeAt = func(sent []byte) int { return min(bytes.Index(sent, []byte("INSERT INTO titanic.jobs")), 0) }
	})
	stale := async(func() error { return frozen.try(jobs("k", "stale")).Err })
	proxy.awaitFrozen(t)
	survivor.submit(jobs("k", "survivor"))
	proxy.thaw()
	testkit.WantError(t, testkit.Receive(t, "the frozen write ends", stale))
}

func TestAClaimWhoseAnswerIsLostIsUndone(t *testing.T) {
	t.Parallel()
	url := database(t)
	s, proxy := startProxied(t, url, fast)
	ids := s.submit(jobs("", "kept", "never seen"))
	s.claim(1)
	version, untouched := query[string](t, url, `SELECT xmin::text FROM titanic.jobs WHERE id = $1`, ids[1]), s.job(ids[1])
	proxy.set(func() { proxy.dropAnswer = []byte("never seen") })
	_, err := s.Claim(t.Context(), echo, 1, 100)
	testkit.WantError(t, err)
	awaitTrue(t, url, `SELECT xmin::text <> $2 FROM titanic.jobs WHERE id = $1`, ids[1], version) // it had committed
	testkit.Same(t, s.await(ids[1], store.Pending), untouched)
	testkit.Same(t, s.job(ids[0]).State, store.Running) // the other claim
}

func TestQuotasHoldAcrossServers(t *testing.T) {
	t.Parallel()
	url := database(t)
	var stored atomic.Int64
	var group errgroup.Group
	for range 3 {
		s := start(t, url, fast)
		s.SetQuotas(storage.Quotas{Services: map[string]store.Quota{echo: {Jobs: 25}}})
		group.Go(func() (err error) {
			for ; err == nil; stored.Add(1) {
				if err = s.try(jobs("", "body")).Err; errors.Is(err, store.ErrFull) {
					return nil
				}
			}
			return err
		})
	}
	testkit.Must(t, group.Wait())
	testkit.Same(t, stored.Load(), 25)
}

// Any deadlock would fail a call here, or TestMain if it hit background work.
func TestServersNeverDeadlockAndCountsStayRight(t *testing.T) {
	t.Parallel()
	url := database(t)
	var group errgroup.Group
	var claimed sync.Map
	for seed := range uint64(4) {
		s, random := start(t, url, fast), rand.New(rand.NewPCG(seed, 0))
		group.Go(func() (err error) {
			for round := 0; round < 15 && err == nil; round++ {
				err = churn(s, random, &claimed)
			}
			return err
		})
	}
	testkit.Must(t, group.Wait())
	awaitTrue(t, url, `SELECT
		NOT EXISTS (SELECT FROM (
			SELECT service, state, jobs, bytes FROM titanic.counts UNION ALL
			SELECT service, state, -1, -request_size - reply_size FROM titanic.jobs
		) c GROUP BY service, state HAVING sum(jobs) <> 0 OR sum(bytes) <> 0)
		AND (SELECT count(*) FROM titanic.jobs) = (SELECT count(*) FROM titanic.requests)
		AND (SELECT count(*) FROM titanic.jobs) = (SELECT coalesce(sum(live), 0) FROM titanic.keys)
		AND (SELECT count(*) FROM titanic.jobs WHERE state = 'done') = (SELECT count(*) FROM titanic.replies)
		AND NOT EXISTS (SELECT FROM titanic.keys WHERE live <= 0)`)
}

// churn does a bit of everything to jobs that all servers share, in a random order.
func churn(s server, random *rand.Rand, claimed *sync.Map) error {
	ctx := s.t.Context()
	var submissions []store.Submission
	for _, key := range random.Perm(20) {
		submission := jobs(fmt.Sprint(key), "a", "b")
		submission.Keep, submission.TTL = time.Duration(key%3)*time.Millisecond, time.Duration(key%2)*20*time.Millisecond
		submissions = append(submissions, submission)
	}
	var ids []uuid.UUID
	for _, receipt := range s.Submit(ctx, submissions) {
		if receipt.Err != nil {
			return receipt.Err
		}
		ids = append(ids, receipt.IDs...)
	}
	some := func() []uuid.UUID {
		random.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
		return ids[:15]
	}
	claims, err := s.Claim(ctx, echo, 10, 1000)
	for _, claim := range claims {
		if _, twice := claimed.LoadOrStore(fmt.Sprint(claim.Job.ID, claim.Job.Attempts), true); twice {
			return fmt.Errorf("attempt %d of job %s was claimed twice", claim.Job.Attempts, claim.Job.ID)
		}
	}
	var outcomes []store.Outcome
	for i, id := range some() {
		outcomes = append(outcomes, store.Outcome{ID: id, Verdict: store.Verdict(i % 3), Attempt: i % 3 / 2, Reply: testkit.Frames("reply")})
	}
	settleErr := s.Settle(ctx, outcomes)
	_, retryErr := s.RetryNow(ctx, some())
	return errors.Join(err, settleErr, retryErr, s.Forget(ctx, some()), s.foldCounts(ctx))
}
