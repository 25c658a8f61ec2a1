package postgres

import (
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

func (s server) renewal(renewal storage.Renewal) storage.ClaimStatus {
	s.t.Helper()
	renewed, err := s.Renew(s.t.Context(), []storage.Renewal{renewal})
	testkit.Must(s.t, err)
	return renewed[0].Status
}

func TestATicketIsGoodAtAnyServer(t *testing.T) {
	t.Parallel()
	a := start(t, database(t), fast)
	b := start(t, a.url, fast)
	id := a.submit(jobs("", "body"))[0]
	token := a.take(storage.ClaimRequest{Limit: 1})[0].Job.Token
	renewal := storage.Renewal{ID: id, Token: token, Worker: "w", Lease: time.Hour, Progress: new("half"), Checkpoint: new("row 5")}
	testkit.Same(t, b.renewal(renewal), storage.Current)
	a.settle(store.Outcome{ID: id, Token: token, Attempt: 1, Verdict: store.Retry}) // a no longer judges it
	detail := a.inspect(id)
	testkit.Same(t, []string{string(detail.Job.State), detail.Job.Worker, detail.Progress, detail.Checkpoint}, []string{"running", "w", "half", "row 5"})

	a.settle(store.Outcome{ID: id, Token: token, Verdict: store.Retry}) // the worker's word
	testkit.Same(t, b.renewal(renewal), storage.Lost)
	again := b.take(storage.ClaimRequest{Limit: 1})[0]
	testkit.Same(t, again.Checkpoint, "row 5")
	testkit.Same(t, b.inspect(id).Progress, "")

	e, _ := b.listen(false)
	a.awaitInterest(wantsWakeups)
	_, err := a.Cancel(t.Context(), []uuid.UUID{id})
	testkit.Must(t, err)
	testkit.Same(t, b.renewal(storage.Renewal{ID: id, Token: again.Job.Token}), storage.Cancelled)
	a.forget(id)
	e.await(cancelled(id))
}

func TestLeasedJobsOutliveTheirServer(t *testing.T) {
	t.Parallel()
	dead := start(t, database(t), noPolling)
	ids := dead.submit(jobs("", "held", "no lease", "next"))
	token := dead.take(storage.ClaimRequest{Limit: 1, Lease: time.Hour})[0].Job.Token
	dead.claim(1)
	s := start(t, dead.url, noPolling)
	dead.awaitInterest(wantsWakeups)
	execute(t, s.url, `DELETE FROM titanic.servers WHERE id = $1`, dead.id)
	execute(t, s.url, `UPDATE titanic.jobs SET lease_end = now() WHERE id = $1`, ids[0]) // as after a long outage
	testkit.Must(t, s.poll(t.Context()))
	testkit.Same(t, s.job(ids[0]).State, store.Running) // s has not had the database for a whole lease
	testkit.Same(t, s.job(ids[1]).Recoveries, 1)
	testkit.Same(t, len(s.take(storage.ClaimRequest{Limit: 9, Room: 2})), 1)

	testkit.Same(t, s.renewal(storage.Renewal{ID: ids[0], Token: token, Lease: time.Millisecond}), storage.Current)
	last := start(t, s.url, fast)
	testkit.Must(t, last.poll(t.Context()))
	testkit.Same(t, last.job(ids[0]).State, store.Running) // its owner lives
	testkit.Must(t, s.Close())
	last.await(ids[0], store.Pending)
	testkit.Same(t, last.inspect(ids[0]).History[0].Result, storage.ResultLost)
}

func TestARenewalWhoseAnswerIsLostLeavesNoJobUnwatched(t *testing.T) {
	t.Parallel()
	first := start(t, database(t), fast)
	id := first.submit(jobs("", "body"))[0]
	token := first.take(storage.ClaimRequest{Limit: 1, Lease: time.Hour})[0].Job.Token
	s, proxy := startProxied(t, first.url, fast)
	proxy.set(func() { proxy.dropAnswer = []byte("COMMIT") })
	_, err := s.Renew(t.Context(), []storage.Renewal{{ID: id, Token: token, Lease: time.Millisecond}})
	testkit.WantError(t, err)
	first.await(id, store.Pending)
}

func TestEveryServerLearnsWhenAJobLastMadeProgress(t *testing.T) {
	t.Parallel()
	a := start(t, database(t), fast)
	b := start(t, a.url, fast)
	id := a.submit(jobs("", "body"))[0]
	bare := storage.Renewal{ID: id, Token: a.take(storage.ClaimRequest{Limit: 1})[0].Job.Token, Lease: time.Hour}
	quietHours := func() int {
		renewed, err := b.Renew(t.Context(), []storage.Renewal{bare})
		testkit.Must(t, err)
		return int(renewed[0].Quiet.Hours())
	}
	progress, checkpoint := bare, bare
	progress.Progress, checkpoint.Checkpoint = new("half"), new("row 5")
	for _, news := range []storage.Renewal{progress, progress, checkpoint} {
		execute(t, a.url, `UPDATE titanic.jobs SET started_at = started_at - interval '90 min', progress_at = progress_at - interval '90 min'`)
		testkit.Same(t, quietHours(), 1)
		a.renewal(news)
		testkit.Same(t, quietHours(), 0)
	}
}

func TestAKilledServersJobsCountAgainstItsSuccessorsLimitsAtOnce(t *testing.T) {
	t.Parallel()
	dead := start(t, database(t), fast)
	dead.submit(jobs("", "held", "next", "last"))
	dead.take(storage.ClaimRequest{Limit: 1, Lease: time.Hour})
	testkit.Must(t, dead.Close())
	execute(t, dead.url, `INSERT INTO titanic.servers VALUES ($1, now() + $2::interval, false)`, dead.id, noPolling.serverLease) // as a kill leaves it
	s := start(t, dead.url, noPolling)
	limited := []storage.ClaimRequest{{Limit: 1, Room: 1}, {Limit: 1, GroupConcurrency: 1}}
	for _, request := range limited {
		testkit.Same(t, len(s.take(request)), 0)
	}
	execute(t, s.url, `UPDATE titanic.servers SET expires_at = now() + interval '1 day' WHERE id = $1`, dead.id) // it was another server
	testkit.Same(t, []int{len(s.take(limited[1])), len(s.take(limited[0]))}, []int{1, 1})
}
