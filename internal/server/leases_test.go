package server_test

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
)

// onStoresAndBrokers runs a test on bbolt with each main broker, and on PostgreSQL.
func onStoresAndBrokers(t *testing.T, test func(*rig), tweaks ...tweak) {
	t.Parallel()
	onBrokers(t, mainBrokers, test, tweaks...)
	t.Run("postgres", func(t *testing.T) {
		t.Parallel()
		test(newRig(t, append([]tweak{onPostgres(t)}, tweaks...)...))
	})
}

func onPostgres(t *testing.T) tweak {
	url := pgtest.New(t).URL()
	return func(s *config.Settings) { s.Postgres = url }
}

func named(request wire.WorkRequest) []byte {
	if request.Worker == "" {
		request.Worker = "w"
	}
	return request.AppendJSON(nil)
}

// call makes one call to titanic.work.
func (r *rig) call(request wire.WorkRequest) wire.WorkResponse {
	r.Helper()
	response, err := wire.ParseWorkResponse([]byte(r.Accepted(r.Call(wire.ServiceWork, string(named(request))))))
	testkit.Must(r, err)
	return response
}

func (r *rig) post(ctx context.Context, request wire.WorkRequest) (wire.WorkResponse, error) {
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, r.server.URL+"/api/v1/work", bytes.NewReader(named(request)))
	if err != nil {
		return wire.WorkResponse{}, err
	}
	post.Close = true // the server may restart
	response, err := http.DefaultClient.Do(post)
	if err != nil {
		return wire.WorkResponse{}, err
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return wire.WorkResponse{}, err
	}
	return wire.ParseWorkResponse(body)
}

func taking(worker string, count int, wait time.Duration) wire.WorkRequest {
	return wire.WorkRequest{Worker: worker, Services: []string{"s"}, Take: count, Wait: wait}
}

func (r *rig) take(worker string) wire.WorkJob {
	r.Helper()
	var jobs []wire.WorkJob
	testkit.Until(r, "a job", func() bool {
		jobs = r.call(taking(worker, 1, time.Second)).Jobs
		return len(jobs) > 0
	})
	return jobs[0]
}

func holding(job wire.WorkJob) wire.WorkRequest {
	return wire.WorkRequest{Holding: []wire.Holding{{Ticket: job.Ticket}}}
}

func echoed(jobs ...wire.WorkJob) (outcomes []wire.Outcome) {
	for _, job := range jobs {
		outcomes = append(outcomes, wire.Outcome{Ticket: job.Ticket, Kind: wire.OutcomeReply, Reply: job.Frames})
	}
	return outcomes
}

func (r *rig) wantStop(response wire.WorkResponse, job wire.WorkJob, reason wire.StopReason) {
	r.Helper()
	testkit.Same(r, response.Stop, []wire.Stop{{Ticket: job.Ticket, Reason: reason}})
}

// page returns the text at a path of the HTTP API.
func (r *rig) page(path string) string {
	r.Helper()
	response, err := http.Get(r.server.URL + path)
	testkit.Must(r, err)
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	testkit.Must(r, err)
	return strings.Join(strings.Fields(string(body)), "")
}

func (r *rig) awaitText(path, text string) {
	r.Helper()
	testkit.Until(r, text+" in "+path, func() bool { return strings.Contains(r.page(path), text) })
}

func TestEachCallStoresItsOutcomesAndBringsTheNextJobs(t *testing.T) {
	onStoresAndBrokers(t, func(r *rig) {
		ids, request := r.Batch("s", 50), taking("w", 20, 0)
		for _, want := range []int{20, 20, 10, 0} {
			jobs := r.call(request).Jobs
			testkit.Same(r, len(jobs), want)
			r.call(wire.WorkRequest{Outcomes: request.Outcomes}) // a repeat is safe
			request.Outcomes = echoed(jobs...)
		}
		r.Want(r.Call(wire.ServiceReply, ids[49]), "200", "49")
		r.Collect(ids)
		testkit.WantText(r, r.page("/metrics"), `titanic_attempts_total{outcome="succeeded",service="s"}50`)
		testkit.WantText(r, r.WantRefusal(r.Call(wire.ServiceWork, `{"worker":"w","lease":"0s"}`), "400", wire.CodeInvalid), `"lease"`)
		r.WantRefusal(r.Call(wire.ServiceWork, "{}", "{}"), "400", wire.CodeInvalid)
	})
}

func TestALeaseRunsOutAndTheNextWorkerGetsTheCheckpoint(t *testing.T) {
	onStoresAndBrokers(t, func(r *rig) {
		id := r.Submit("", "x")
		first := r.take("a")
		r.call(wire.WorkRequest{Worker: "a", Holding: []wire.Holding{{Ticket: first.Ticket, Progress: new("3/10"), Checkpoint: new("row3")}}})
		testkit.WantText(r, r.page("/api/v1/workers"), `"a"`, id, "3/10")
		testkit.WantText(r, r.page("/api/v1/jobs/"+id), "3/10")
		r.call(wire.WorkRequest{Worker: "a", Lease: time.Second, Holding: holding(first).Holding})

		second := r.take("b")
		testkit.Same(r, []any{second.Attempt, second.Checkpoint}, []any{2, "row3"})
		stale := holding(first)
		stale.Outcomes = []wire.Outcome{{Ticket: first.Ticket, Kind: wire.OutcomeFail, Reason: "ignored"}}
		r.wantStop(r.call(stale), first, wire.StopLost)
		r.call(wire.WorkRequest{Worker: "a", Outcomes: echoed(first)})
		r.Want(r.Call(wire.ServiceReply, id), "200", "x")
		r.wantStop(r.call(holding(second)), second, wire.StopLost)
	}, quickRetries)
}

func TestSnoozesSpendNoAttemptAndARetryChoosesItsDelay(t *testing.T) {
	onStoresAndBrokers(t, func(r *rig) {
		id := r.Submit(`{"max_attempts":2}`, "x")
		for _, o := range []wire.Outcome{
			{Kind: wire.OutcomeSnooze}, {Kind: wire.OutcomeSnooze, Snooze: time.Millisecond},
			{Kind: wire.OutcomeRetry, Reason: "soon", After: new(time.Millisecond)},
		} {
			job := r.take("w")
			testkit.Same(r, job.Attempt, 1)
			o.Ticket = job.Ticket
			r.call(wire.WorkRequest{Outcomes: []wire.Outcome{o}})
		}
		r.workers("s", 1, func(body []string) []string {
			if len(r.ran()) == 1 {
				return []string{"\x00TITANIC-SNOOZE", "1ms"}
			}
			return body
		})
		r.Want(r.Outcome(id), "200", "x")
		testkit.Same(r, r.Status(id).Attempts, 2)
		testkit.WantText(r, r.page("/api/v1/jobs/"+id), `"worker":"w"`, `"result":"snoozed"`, `"result":"retry"`, `"result":"succeeded"`)
	}, service("s", config.Service{Backoff: time.Hour, MaxBackoff: time.Hour}))
}

func TestACancelAndATimeLimitEndAWaitingCall(t *testing.T) {
	onStoresAndBrokers(t, func(r *rig) {
		wait := func(job wire.WorkJob) wire.WorkRequest {
			return wire.WorkRequest{Wait: time.Minute, Lease: time.Hour, Holding: []wire.Holding{{Ticket: job.Ticket, Progress: new("waiting")}}}
		}
		id := r.Submit("", "x")
		job, answers := r.take("w"), make(chan wire.WorkResponse, 1)
		go func() {
			response, _ := r.post(r.Context(), wait(job))
			answers <- response
		}()
		r.awaitText("/api/v1/workers", "waiting")
		r.Want(r.Call(wire.ServiceCancel, id), "200")
		r.wantStop(testkit.Receive(r, "the stop", answers), job, wire.StopCancelled)
		r.call(wire.WorkRequest{Outcomes: echoed(job)})
		testkit.WantText(r, r.WantRefusal(r.Outcome(id), "400", wire.CodeFailed), "cancelled")

		id = r.Submit(`{"time_limit":"200ms","max_attempts":1}`, "x")
		job = r.take("w")
		r.wantStop(r.call(wait(job)), job, wire.StopTimeLimit)
		testkit.WantText(r, r.WantRefusal(r.Outcome(id), "400", wire.CodeFailed), "time limit")
		r.server.Restart()
		response, err := r.post(r.Context(), wait(job))
		testkit.Must(r, err)
		r.wantStop(response, job, wire.StopTimeLimit)
	})
}

func TestACancelledJobThatWaitsAtTheBrokerNeverRuns(t *testing.T) {
	onBrokers(t, []string{"builtin", "ours"}, func(r *rig) {
		gate := make(chan struct{})
		r.workers("s", 1, r.gated(gate))
		ids := r.Batch("s", 2)
		r.awaitRuns(1)
		r.Want(r.Call(wire.ServiceCancel, ids[1]), "200")
		last := r.Submit("", "last")
		r.Want(r.Call(wire.ServiceWait, last, "300"), "300")
		close(gate)
		r.Want(r.Outcome(last), "200", "last")
		r.wantRuns(2)
	})
}

func TestALateSuccessOnTheLastAttemptCounts(t *testing.T) {
	onStoresAndBrokers(t, func(r *rig) {
		gate := make(chan struct{})
		r.workers("s", 1, r.gated(gate))
		id := r.Submit(`{"timeout":"50ms","max_attempts":1}`, "x")
		r.WantRefusal(r.Outcome(id), "400", wire.CodeFailed)
		close(gate)
		testkit.Until(r, "the success", func() bool { return r.Status(id).State == wire.StateDone })
	})
}

func TestAHolderKeepsItsJobAndItsPlaceThroughARestart(t *testing.T) {
	onStoresAndBrokers(t, func(r *rig) {
		ids := r.Batch("s", 2)
		job := r.take("w")
		r.server.Restart()
		for _, request := range []wire.WorkRequest{taking("other", 1, 0), holding(job), taking("other", 1, 0)} {
			response, err := r.post(r.Context(), request)
			testkit.Must(r, err)
			testkit.Same(r, len(response.Jobs)+len(response.Stop), 0)
		}
		request := taking("w", 1, 0)
		request.Outcomes = echoed(job)
		response, err := r.post(r.Context(), request)
		testkit.Must(r, err)
		testkit.Same(r, len(response.Jobs), 1)
		testkit.WantText(r, r.page("/api/v1/jobs/"+ids[0]), `"state":"done"`, `"attempts":1`)
	}, service("s", config.Service{Concurrency: 1}))
}

func TestALeaseOutlivesAKill(t *testing.T) {
	t.Parallel()
	args, endpoint := serveArgs(t)
	server, r := bintest.Start(t, args...), rigAt(t, endpoint)
	id := r.Submit("", "x")
	job := r.take("w")
	server.Signal(syscall.SIGKILL)
	server.Wait()
	bintest.Start(t, args...)
	r = rigAt(t, endpoint)
	testkit.Same(t, len(r.call(taking("other", 1, 0)).Jobs), 0)
	testkit.Same(t, len(r.call(holding(job)).Stop), 0)
	r.call(wire.WorkRequest{Outcomes: echoed(job)})
	r.Want(r.Call(wire.ServiceReply, id), "200", "x")
}

func TestOutcomesAreTakenWhileTheServerStops(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	ids := r.Batch("s", 2)
	jobs, stopped := r.call(taking("w", 2, 0)).Jobs, make(chan struct{})
	go func() {
		r.server.Stop()
		close(stopped)
	}()
	r.awaitText("/readyz", "stopping")
	r.call(wire.WorkRequest{Outcomes: echoed(jobs[0])})
	_, err := r.post(r.Context(), wire.WorkRequest{Outcomes: echoed(jobs[1])})
	testkit.Must(t, err)
	testkit.Receive(t, "the stop", stopped)
	r.server.Restart()
	rigAt(t, r.endpoint).Collect(ids)
}

func TestATicketIsGoodAtAnyServer(t *testing.T) {
	t.Parallel()
	shared := onPostgres(t)
	a, b := newRig(t, shared, quickRetries), newRig(t, shared, quickRetries)
	id := a.Submit("", "x")
	job := a.take("w")
	// The lease that runs out at the first server is no longer its own.
	short := holding(job)
	short.Lease = time.Second
	a.call(short)
	b.call(holding(job))
	a.awaitText("/metrics", `titanic_attempts_total{outcome="lost",service="s"}1`)
	testkit.Same(t, len(a.call(holding(job)).Stop), 0)
	b.call(wire.WorkRequest{Outcomes: echoed(job)})
	a.Want(a.Outcome(id), "200", "x")
	testkit.Same(t, a.Status(id).Attempts, 1)
	testkit.Until(t, "the first server lets go", func() bool { return !strings.Contains(a.page("/api/v1/workers"), id) })
}

func TestAJobForACallerThatHasGoneCostsNoAttempt(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	ctx, hangUp := context.WithCancel(t.Context())
	posted := make(chan error)
	go func() {
		_, err := r.post(ctx, taking("by-http", 1, time.Minute))
		posted <- err
	}()
	peer := testkit.Dial(t, r.endpoint, socket.Options{Type: socket.Dealer})
	peer.Send("", "MDPC01", wire.ServiceWork, string(named(taking("by-zeromq", 1, time.Minute))))
	r.awaitText("/api/v1/workers", "by-http")
	r.awaitText("/api/v1/workers", "by-zeromq")
	hangUp()
	testkit.WantIs(t, <-posted, context.Canceled)
	peer.Close()
	time.Sleep(200 * time.Millisecond) // nothing shows when the server has seen them close
	r.Submit("", "x")
	testkit.Same(t, r.take("w").Attempt, 1)
}

func TestOverdueAttemptsShowAsHeldAndCountAgainstConcurrency(t *testing.T) {
	onBrokers(t, []string{"builtin", "ours"}, func(r *rig) {
		gate := make(chan struct{})
		r.workers("s", 3, r.gated(gate))
		first, second := r.Submit(`{"timeout":"20ms"}`, "x"), r.Submit("", "y")
		r.awaitText("/api/v1/workers", `"overdue":true`)
		r.Want(r.Call(wire.ServiceWait, second, "300"), "300")
		r.wantRuns(1)
		close(gate)
		r.Want(r.Outcome(first), "200", "x")
		r.Want(r.Outcome(second), "200", "y")
	}, service("s", config.Service{Concurrency: 1}))
}

func TestARateHoldsAcrossARestart(t *testing.T) {
	onStoresAndBrokers(t, func(r *rig) {
		r.Batch("s", 2)
		r.call(wire.WorkRequest{Outcomes: echoed(r.take("w"))})
		r.server.Restart()
		response, err := r.post(r.Context(), taking("w", 1, 100*time.Millisecond))
		testkit.Must(r, err)
		testkit.Same(r, len(response.Jobs), 0)
	}, service("s", config.Service{Rate: config.Rate{Count: 1, Per: time.Hour}}))
}
