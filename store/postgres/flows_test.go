package postgres

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

func after(submission store.Submission, parents ...uuid.UUID) store.Submission {
	submission.After = column(parents, func(id *uuid.UUID) storage.Parent { return storage.Parent{ID: *id} })
	return submission
}

func inGroup(group string, count int) store.Submission {
	submission := jobs("", slices.Repeat([]string{group}, count)...)
	submission.Group = group
	return submission
}

func chain(links int) (flow storage.Flow) {
	for i := range links {
		if flow.Jobs = append(flow.Jobs, jobs("", "link")); i > 0 {
			flow.Jobs[i].After = []storage.Parent{{InFlow: true, Index: i - 1}}
		}
	}
	return flow
}

func (s server) flow(flow storage.Flow) []uuid.UUID {
	s.t.Helper()
	receipt := s.SubmitFlow(s.t.Context(), flow)
	testkit.Must(s.t, receipt.Err)
	return receipt.IDs
}

func (s server) awaitCounts(want store.Counts) {
	s.t.Helper()
	testkit.Until(s.t, fmt.Sprintf("the counts are %+v", want), func() bool { return s.services()[0].Counts == want })
}

// nothingLeftSQL holds once all that closed jobs had is gone.
const nothingLeftSQL = `SELECT NOT EXISTS (
	SELECT FROM titanic.jobs UNION ALL SELECT FROM titanic.edges UNION ALL SELECT FROM titanic.closed_parents UNION ALL
	SELECT FROM titanic.keys UNION ALL SELECT FROM titanic.key_holders UNION ALL SELECT FROM titanic.aliases UNION ALL
	SELECT FROM titanic.follow_ups UNION ALL SELECT FROM titanic.replies)`

func TestAWideFanOutTakesBoundedCommitsAndOutlivesItsServer(t *testing.T) {
	t.Parallel()
	const children = 2*maxEdgesTold + 10
	first := start(t, database(t), noPolling)
	parent := first.submit(jobs("", "parent"))[0]
	fanOut := after(jobs("", slices.Repeat([]string{"child"}, children)...), parent)
	fanOut.Inputs = true
	ids := first.submit(fanOut)

	// While one child is locked the work cannot end, so the server stops with some left.
	holder := connect(t, first.url)
	_, err := holder.Exec(t.Context(), `BEGIN; SELECT FROM titanic.jobs WHERE id = '`+ids[maxEdgesTold+5].String()+`' FOR UPDATE`)
	testkit.Must(t, err)
	first.settle(success(parent, "reply"))
	first.forget(parent)
	testkit.Must(t, first.Close())
	testkit.Must(t, holder.Close(t.Context()))

	s := start(t, first.url, fast)
	s.awaitCounts(store.Counts{Pending: children})
	testkit.Same(t, query[int](t, s.url, `SELECT max(n) FROM (SELECT count(*) AS n FROM titanic.jobs GROUP BY xmin::text) commits`), maxEdgesTold)
	claims := s.take(storage.ClaimRequest{Limit: children})
	testkit.Same(t, testkit.Strings(claims[children-1].Body), []string{"child", "reply"})
	s.forget(ids...)
	awaitTrue(t, s.url, nothingLeftSQL)
}

func TestALongChainFailsAndWaitsAgain(t *testing.T) {
	t.Parallel()
	const links = maxEdgesTold + 200
	s := start(t, database(t), noPolling)
	ids := s.flow(chain(links))
	s.settle(store.Outcome{ID: ids[0], Verdict: store.Fail})
	s.awaitCounts(store.Counts{Failed: links})
	_, err := s.RetryNow(t.Context(), ids[:1])
	testkit.Must(t, err)
	s.awaitCounts(store.Counts{Pending: 1, Scheduled: links - 1})
	testkit.Same(t, s.inspect(ids[links-1]).BlockedBy, ids[links-2])
}

func TestAllTheKeysOfAMergedJobAreFreed(t *testing.T) {
	t.Parallel()
	s := start(t, database(t), noPolling)
	var id uuid.UUID
	for round := range 2 {
		submissions := make([]store.Submission, 80)
		for i := range submissions {
			submissions[i] = jobs(fmt.Sprint(round, " ", i), "frame")
			submissions[i].Coalesce, submissions[i].Gather = "name", true
		}
		id = s.Submit(t.Context(), append(submissions, submissions...))[0].IDs[0]
	}
	testkit.Same(t, len(s.take(storage.ClaimRequest{Limit: 9})[0].Body), 160)
	s.forget(id)
	awaitTrue(t, s.url, nothingLeftSQL)
}

// graphRun has servers submit, run, cancel and close related jobs at once.
type graphRun struct {
	mu  sync.Mutex
	ids []uuid.UUID
}

func (g *graphRun) some(random *rand.Rand, count int) (ids []uuid.UUID) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for range min(count, len(g.ids)) {
		ids = append(ids, g.ids[len(g.ids)-1-random.IntN(min(len(g.ids), 30))])
	}
	return ids
}

func (g *graphRun) submit(s server, random *rand.Rand) error {
	submissions := make([]store.Submission, 6)
	for i := range submissions {
		n := after(jobs(fmt.Sprint(random.IntN(300)), "body"), g.some(random, random.IntN(3))...)
		n.When, n.Inputs, n.Group = storage.When(random.IntN(2)), random.IntN(2) == 0, []string{"", "a", "b"}[random.IntN(3)]
		n.Ordered, n.Coalesce = n.Group != "" && random.IntN(2) == 0, []string{"", "", "x", "y"}[random.IntN(4)]
		submissions[i] = n
	}
	for _, receipt := range s.Submit(s.t.Context(), submissions) {
		if receipt.Err != nil && !errors.Is(receipt.Err, storage.ErrUnknownParent) {
			return receipt.Err
		}
		g.mu.Lock()
		g.ids = append(g.ids, receipt.IDs...)
		g.mu.Unlock()
	}
	return nil
}

func work(s server, verdict func() store.Verdict) error {
	claims, err := s.Claim(s.t.Context(), echo, 5, 1000)
	return errors.Join(err, s.Settle(s.t.Context(), column(claims, func(c *store.Claim) store.Outcome {
		return store.Outcome{ID: c.Job.ID, Token: c.Job.Token, Verdict: verdict(), Reply: testkit.Frames("reply")}
	})))
}

// flowFaultsSQL names what must never be so in any snapshot.
const flowFaultsSQL = `SELECT ARRAY(
	SELECT 'two jobs of a series are free' FROM titanic.jobs, unnest(ARRAY[order_id, coalesce_id]) series
		WHERE series IS NOT NULL AND finished_at IS NULL AND blocked IS NOT TRUE GROUP BY series HAVING count(*) > 1
	UNION SELECT 'a job is free before its parents' FROM titanic.jobs WHERE state IN ('pending', 'running') AND awaited > 0
	UNION SELECT 'a count differs from the edges' FROM titanic.jobs WHERE awaited > 0 AND awaited <> (
		SELECT count(*) FROM titanic.edges WHERE child = id AND (ended = 0 OR ended > 1 AND coalesce(run_when, 0) = 0))
	UNION SELECT 'a group has no turn' FROM titanic.jobs WHERE state = 'pending' AND group_id NOT IN (SELECT group_id FROM titanic.turns UNION SELECT gen_random_uuid()))`

// Nothing polls here, so a lost wake-up would leave a job waiting.
func TestRelatedJobsNeverDeadlockNorWaitForEver(t *testing.T) {
	t.Parallel()
	url, ctx := database(t), t.Context()
	var g graphRun
	var group errgroup.Group
	var s server
	for seed := range uint64(4) {
		s = start(t, url, noPolling)
		s, random, conn := s, rand.New(rand.NewPCG(seed, 1)), connect(t, url)
		verdict := func() store.Verdict {
			return []store.Verdict{store.Succeed, store.Succeed, store.Fail, store.Retry}[random.IntN(4)]
		}
		group.Go(func() (err error) {
			for round := 0; round < 15 && err == nil; round++ {
				_, cancelErr := s.Cancel(ctx, g.some(random, 1))
				_, retryErr := s.RetryNow(ctx, g.some(random, 4))
				var faults []string
				err = errors.Join(cancelErr, retryErr, g.submit(s, random), work(s, verdict), s.Forget(ctx, g.some(random, 1)),
					conn.QueryRow(ctx, flowFaultsSQL).Scan(&faults))
				if len(faults) > 0 {
					return fmt.Errorf("%q", faults)
				}
			}
			return err
		})
	}
	testkit.Must(t, group.Wait())
	testkit.Until(t, "every job has ended", func() bool {
		testkit.Must(t, work(s, func() store.Verdict { return store.Succeed }))
		counts := s.services()[0].Counts
		return counts.Total() == counts.Done+counts.Failed
	})
	s.forget(g.ids...)
	awaitTrue(t, url, nothingLeftSQL)
}

func groupsOf(claims []store.Claim) string {
	return strings.Join(column(claims, func(c *store.Claim) string { return cmp.Or(c.Job.Group, "-") }), "")
}

func TestGroupsTakeTurnsAcrossServers(t *testing.T) {
	t.Parallel()
	a := start(t, database(t), noPolling)
	b := start(t, a.url, noPolling)
	for range 5 {
		a.submit(inGroup("a", 1))
	}
	testkit.Same(t, query[int](t, a.url, `SELECT count(*) FROM titanic.turns`), 2)
	b.submit(inGroup("", 3))
	a.forget(b.submit(inGroup("closed", 1))...)
	b.submit(inGroup("b", 2))
	testkit.Same(t, groupsOf(a.take(storage.ClaimRequest{Limit: 2})), "a-")
	testkit.Same(t, groupsOf(b.take(storage.ClaimRequest{Limit: 2})), "ba")
	testkit.Same(t, groupsOf(a.take(storage.ClaimRequest{Limit: 99})), "-ba-aa")
	testkit.Same(t, query[int](t, a.url, `SELECT count(*) FROM titanic.turns`), 0)
}

func TestSharedLimitsAreExactAndADeadServersShareIsFreed(t *testing.T) {
	t.Parallel()
	url := database(t)
	servers := []server{start(t, url, noPolling), start(t, url, noPolling), start(t, url, noPolling)}
	a, b := servers[0], servers[1]
	a.submit(inGroup("a", 10))
	a.submit(inGroup("b", 10))
	request := storage.ClaimRequest{Service: echo, Limit: 2, MaxBytes: 100, GroupConcurrency: 3, Shared: &storage.Shared{Concurrency: 5}}
	var group errgroup.Group
	for _, s := range slices.Concat(servers, servers) {
		group.Go(func() error { _, err := s.Take(t.Context(), request); return err })
	}
	testkit.Must(t, group.Wait())
	testkit.Same(t, a.services()[0].Counts.Running, 5)
	request.Limit, request.Shared = 9, &storage.Shared{}
	last := a.take(request)
	testkit.Same(t, groupsOf(last), "b")

	overdue := request
	overdue.Limit, overdue.Overdue = 0, map[string]int{"b": 1}
	a.take(overdue)
	e, _ := a.listen(false)
	a.settle(store.Outcome{ID: last[0].Job.ID, Attempt: 1, Verdict: store.Retry, Delay: time.Hour, TimedOut: true})
	e.await(echo)
	testkit.Same(t, groupsOf(b.take(request)), "") // it timed out, but still runs

	held := query[int](t, url, `SELECT count(*) FROM titanic.jobs WHERE owner = $1`, a.id)
	awaitTrue(t, url, `SELECT count(*) = 3 FROM titanic.servers`)
	testkit.Until(t, "the dead server's share is free", func() bool {
		execute(t, url, `DELETE FROM titanic.servers WHERE id = $1`, a.id)
		testkit.Must(t, b.poll(t.Context()))
		held -= len(b.take(request))
		return held == -1
	})
}

func TestASharedRateCountsOverAllServers(t *testing.T) {
	t.Parallel()
	a := start(t, database(t), fast)
	b := start(t, a.url, fast)
	a.submit(jobs("", "1", "2", "3"))
	request := storage.ClaimRequest{Service: echo, Limit: 9, MaxBytes: 100, Shared: &storage.Shared{Rate: 1.0 / 3600}}
	testkit.Same(t, len(a.take(request)), 1)
	taken, err := b.Take(t.Context(), request)
	testkit.Must(t, err)
	testkit.Same(t, fmt.Sprint(len(taken.Claims), taken.RetryAfter.Round(10*time.Minute)), "0 1h0m0s")
	execute(t, a.url, `UPDATE titanic.rates SET at = at - interval '5 hours'`)
	testkit.Same(t, len(b.take(request)), 1)
}
