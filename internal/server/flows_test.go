package server_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
)

func bodies(jobs []wire.WorkJob) (all []string) {
	for _, job := range jobs {
		all = append(all, strings.Join(testkit.Strings(job.Frames), " "))
	}
	return all
}

func TestAFlowGivesInputsAndMetaToEachKindOfWorker(t *testing.T) {
	onStoresAndBrokers(t, func(r *rig) {
		const flow = `{"key": "k", "jobs": [
			{"name": "a", "service": "part", "frames": ["a"]}, {"name": "b", "service": "part", "frames": ["b"]},
			{"name": "sum", "service": "s", "frames": ["sum"], "options": {"after": ["b", "a"], "inputs": true, "meta": {"order": "17"}}},
			{"service": "last", "frames": ["last"], "options": {"after": ["sum"], "inputs": true, "envelope": true, "meta": {"n": "1"}}}]}`
		ids := r.Call(wire.ServiceFlow, flow)
		r.Want(r.Call(wire.ServiceFlow, flow), ids...)
		r.workers("part", 2, echo)
		r.workers("last", 1, echo)
		job := r.take("w")
		testkit.Same(r, job.Meta.Map(), map[string]string{"order": "17"})
		r.call(wire.WorkRequest{Outcomes: echoed(job)})
		reply := r.Outcome(ids[4])
		testkit.WantText(r, reply[2], `"meta":{"n":"1"}`)
		r.Want(reply[3:], "last", "sum", "b", "a")
		testkit.WantText(r, r.page("/metrics"), `titanic_submitted_total{service="part"}2`, `titanic_submitted_total{service="last"}1`)
	})
}

func TestTheCallThatEndsAnOrderedJobBringsTheNext(t *testing.T) {
	onStoresAndBrokers(t, func(r *rig) {
		r.Call(wire.ServiceBatch, `{"group":"g","ordered":true}`, "s", "A", "B", "C")
		request := taking("w", 10, 0)
		for _, want := range []string{"A", "B", "C"} {
			jobs := r.call(request).Jobs
			r.Want(bodies(jobs), want)
			request.Outcomes = echoed(jobs...)
		}
	})
}

func TestGroupConcurrencyHoldsUpOnlyItsGroupAndCountsOverdueAttempts(t *testing.T) {
	onStoresAndBrokers(t, func(r *rig) {
		slow := r.Submit(`{"group":"g","timeout":"100ms","max_attempts":1}`, "g1")
		r.Submit(`{"group":"g"}`, "g2")
		first := r.call(taking("w", 10, 0)).Jobs
		r.Want(bodies(first), "g1")
		r.WantRefusal(r.Outcome(slow), "400", wire.CodeFailed)
		r.Submit(`{"group":"h"}`, "h1")
		request := taking("w", 10, 0)
		r.Want(bodies(r.call(request).Jobs), "h1")
		request.Outcomes = echoed(first...)
		r.Want(bodies(r.call(request).Jobs), "g2")
	}, service("s", config.Service{GroupConcurrency: 1}))
}

// withQuickWorker starts one worker of "s" that has shown its jobs to be quick, so
// that the server would keep spare requests for it. A job "hold" waits for the gate.
func (r *rig) withQuickWorker() (gate chan struct{}, ranSince func() []string) {
	const warmUp = 100
	gate = make(chan struct{})
	r.workers("s", 1, func(body []string) []string {
		if body[0] == "hold" {
			return r.gated(gate)(body)
		}
		return body
	})
	r.Collect(r.Batch("s", warmUp))
	return gate, func() []string { return slices.Concat(r.ran()[warmUp:]...) }
}

func TestAJobThatWaitsForABusyWorkerTakesNewBodies(t *testing.T) {
	onBrokers(t, []string{"builtin", "ours"}, func(r *rig) {
		gate, ranSince := r.withQuickWorker()
		r.Submit(`{"coalesce":"other"}`, "hold")
		testkit.Until(r, "the worker is busy", func() bool { return len(ranSince()) > 0 })
		id := r.Submit(`{"coalesce":"doc"}`, "0")
		for _, body := range []string{"1", "2", "3"} {
			r.Want(r.Call(wire.ServiceWait, id, "20"), "300")
			r.Want([]string{r.Submit(`{"coalesce":"doc"}`, body)}, id)
		}
		close(gate)
		r.Want(r.Outcome(id), "200", "3")
		r.Want(ranSince(), "hold", "3")
	})
}

func TestASmallGroupDoesNotWaitBehindSpareRequests(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	gate, ranSince := r.withQuickWorker()
	r.Call(wire.ServiceBatch, append([]string{`{"group":"big"}`, "s", "hold"}, slices.Repeat([]string{"big"}, 500)...)...)
	testkit.Until(r, "the worker is busy", func() bool { return len(ranSince()) > 0 })
	small := r.Submit(`{"group":"small"}`, "small")
	close(gate)
	r.Want(r.Outcome(small), "200", "small")
	if place := slices.Index(ranSince(), "small"); place > 4 {
		t.Errorf("the small group's job ran after %d others", place)
	}
}

func TestSharedLimitsCountOverServers(t *testing.T) {
	t.Parallel()
	database := onPostgres(t)
	limits := func(s *config.Settings) {
		s.Services = map[string]config.Service{
			"s":     {Concurrency: 2, SharedLimits: true},
			"paced": {Rate: config.Rate{Count: 20, Per: time.Second}, SharedLimits: true},
		}
	}
	a, b := newRig(t, database, limits), newRig(t, database, limits)
	slow := a.Submit(`{"timeout":"100ms","max_attempts":1}`, "slow")
	overdue := a.take("a")
	a.WantRefusal(a.Outcome(slow), "400", wire.CodeFailed)
	a.Batch("s", 3)
	b.Want(bodies(b.call(taking("b", 10, 0)).Jobs), "0")
	testkit.Same(t, len(a.call(taking("a", 10, 0)).Jobs), 0)
	a.call(wire.WorkRequest{Outcomes: echoed(overdue)})
	b.Want(bodies(b.call(taking("b", 10, 10*time.Second)).Jobs), "1")

	a.workers("paced", 2, echo)
	b.workers("paced", 2, echo)
	began := time.Now()
	a.Collect(a.Batch("paced", 21))
	if took := time.Since(began); took < 900*time.Millisecond {
		t.Errorf("21 jobs at 20 a second took %v", took)
	}
}
