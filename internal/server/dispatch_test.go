package server_test

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/testing/tsptest"
	"github.com/titanic/titanic/tsp"
)

func TestOrderIsKeptBesideBrokersThatTellLittle(t *testing.T) {
	onBrokers(t, oddBrokers, keepsOrder)
}

func TestOrderIsKeptBesideABrokerThatWasBusyAtFirst(t *testing.T) {
	t.Parallel()
	broker := brokertest.StartStock(t, "", brokertest.NoMMI)
	broker.Delay(8, 20*time.Millisecond)
	keepsOrder(newRig(t, joining(broker.Endpoint)))
}

func keepsOrder(r *rig) {
	r.workers("s", 1, echo)
	r.Collect(r.Batch("s", 200))
	r.Want(slices.Concat(r.ran()...), tsptest.Numbers(200)...)
}

func TestFirstAttemptsGoByPriorityThenInOrder(t *testing.T) {
	onBrokers(t, mainBrokers, func(r *rig) {
		last := r.Submit(`{"priority":-1}`, "last")
		r.Batch("s", 200)
		r.Submit(`{"priority":5}`, "first")
		r.workers("s", 1, echo)
		r.Want(r.Outcome(last), "200", "last")
		r.awaitRuns(202)
		r.Want(slices.Concat(r.ran()...), slices.Concat([]string{"first"}, tsptest.Numbers(200), []string{"last"})...)
	})
}

func TestAllWorkersAreKeptBusyAndEachJobRunsOnce(t *testing.T) {
	onBrokers(t, allBrokers, func(r *rig) {
		const workers = 8
		gate := make(chan struct{}, 1)
		gate <- struct{}{} // a broker that tells nothing gets one request until it is answered
		r.workers("s", workers, r.gated(gate))
		ids := r.Batch("s", 50)
		r.awaitRuns(1 + workers)
		close(gate)
		r.Collect(ids)
		r.wantRuns(50)
	})
}

func TestAbsentAndStuckServicesDelayNoOther(t *testing.T) {
	onBrokers(t, allBrokers, func(r *rig) {
		absent := r.Batch("absent", 100)
		r.workers("stuck", 1, r.gated(nil))
		r.Batch("stuck", 100)
		r.workers("s", 1, echo)
		r.Collect(r.Batch("s", 20))
		r.workers("absent", 1, echo)
		r.Collect(absent)
		r.awaitRuns(121)
		r.wantRuns(121)
	})
}

func TestAbsenceUsesUpNoAttempts(t *testing.T) {
	onBrokers(t, mainBrokers, func(r *rig) {
		id := r.Submit(`{"timeout":"1ms","max_attempts":1}`, "x")
		r.Want(r.Call(tsp.ServiceWait, id, "300"), "300")
		if status := r.Status(id); status.State != tsp.StatePending || status.Attempts != 0 {
			r.Errorf("with no worker the job is %s after %d attempts", status.State, status.Attempts)
		}
	})
}

func TestJobThatKillsWorkersIsRetriedAndHoldsUpNoOther(t *testing.T) {
	onBrokers(t, mainBrokers, func(r *rig) {
		var cured atomic.Bool
		r.workers("s", 1, func(body []string) []string {
			if body[0] == "poison" && !cured.Load() {
				return nil
			}
			return body
		})
		poison := r.Submit(`{"timeout":"200ms"}`, "poison")
		r.Collect(r.Batch("s", 20))
		testkit.Until(r, "a retry", func() bool { return r.Status(poison).Attempts > 1 })
		cured.Store(true)
		r.Want(r.Outcome(poison), "200", "poison")
	}, service("s", config.Service{Backoff: 200 * time.Millisecond}))
}

func TestLateReplyIsAcceptedAndFinal(t *testing.T) {
	onBrokers(t, mainBrokers, func(r *rig) {
		gate := make(chan struct{})
		r.workers("s", 1, r.gated(gate))
		id := r.Submit(`{"timeout":"50ms"}`, "x")
		testkit.Until(r, "the timeout", func() bool { return r.Status(id).State == tsp.StateScheduled })
		close(gate)
		r.Want(r.Outcome(id), "200", "x")
		r.wantRuns(1)
	}, service("s", config.Service{Backoff: time.Hour, MaxBackoff: time.Hour}))
}

func TestRepliesNeverCrossAfterTimeouts(t *testing.T) {
	onBrokers(t, mainBrokers, func(r *rig) {
		var runs atomic.Int32
		r.workers("s", 6, func(body []string) []string {
			if runs.Add(1)%10 == 0 {
				time.Sleep(60 * time.Millisecond) // the job's work, which outlasts its timeout
			}
			return body
		})
		r.Collect(r.Batch("s", 150))
	}, quickRetries, func(s *config.Settings) { s.Timeout = 20 * time.Millisecond })
}

func TestClosedStaysClosed(t *testing.T) {
	onBrokers(t, mainBrokers, func(r *rig) {
		gate := make(chan struct{})
		r.workers("s", 1, r.gated(gate))
		id := r.Request("s", "x")
		r.awaitRuns(1)
		r.Want(r.Call(tsp.ServiceClose, id), "200")
		close(gate)
		r.Collect(r.Batch("s", 1)) // the one worker has answered the closed job before this
		r.Want(r.Call(tsp.ServiceReply, id), "400")
	})
}

func TestBrokerRestartResendsWithoutWaitingForTimeouts(t *testing.T) {
	t.Parallel()
	broker := servertest.StartBroker(t)
	r := newRig(t, joining(broker.Endpoint), func(s *config.Settings) { s.Timeout = time.Hour })
	gate := make(chan struct{})
	r.workers("s", 2, r.gated(gate))
	ids := r.Batch("s", 30)
	r.awaitRuns(2)
	broker.Restart()
	close(gate)
	r.Collect(ids)
}

func TestRestartBesideAStockBrokerSwallowsNoRequests(t *testing.T) {
	t.Parallel()
	broker := brokertest.StartStock(t, "", brokertest.Sticky)
	r := newRig(t, joining(broker.Endpoint), func(s *config.Settings) { s.Heartbeat = time.Second })
	id := r.Request("s", "x")
	r.server.Restart()
	// Dispatching starts only after the dead registrations are being used up.
	r.workers("s", 1, echo)
	r.awaitRuns(1)
	for range 20 {
		r.Want(r.Outcome(id), "200", "x")
		r.Want(r.Call(tsp.ServiceReply, id), "200", "x")
		r.Request("absent", "x")
	}
}

func TestPartsStartInAnyOrder(t *testing.T) {
	t.Parallel()
	endpoint := testkit.FreeEndpoint(t)
	r := newRig(t, joining(endpoint))
	r.workers("s", 1, echo)
	servertest.StartBroker(t, func(s *config.Settings) { s.Bind = endpoint })
	r.Collect(r.Batch("s", 3))
}

func TestGoClientFindsAServerThatJoinsAStockBrokerLater(t *testing.T) {
	for _, behaviour := range brokertest.Behaviours() {
		t.Run(string(behaviour), func(t *testing.T) {
			t.Parallel()
			endpoint := brokertest.StartStock(t, "", behaviour).Endpoint
			client, err := tsp.Dial(endpoint)
			testkit.Must(t, err)
			defer func() { testkit.Must(t, client.Close()) }()
			early, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
			defer cancel()
			_, err = client.Submit(early, "s", nil)
			testkit.WantError(t, err) // there is no server yet
			r := newRig(t, joining(endpoint))
			r.workers("s", 1, echo)
			r.Collect(r.Batch("s", 1))
			id, err := client.SubmitWith(testkit.Context(t), "s", tsp.Options{Priority: new(1)}, []byte("x"))
			testkit.Must(t, err)
			r.Want(r.Outcome(id.String()), "200", "x")
			r.wantRuns(2)
		})
	}
}

func TestSeveralBrokers(t *testing.T) {
	t.Parallel()
	ours, stock := servertest.StartBroker(t), brokertest.StartStock(t, "", brokertest.Exact)
	first := newRig(t, joining(ours.Endpoint, stock.Endpoint))
	second := rigAt(t, stock.Endpoint)
	first.workers("here", 1, echo)
	second.workers("there", 1, echo)
	first.Collect(second.Batch("here", 10))
	second.Collect(first.Batch("there", 10))

	// The workers of a service move to the broker that is left.
	first.workers("s", 1, first.gated(nil))
	ids := first.Batch("s", 10)
	first.awaitRuns(11)
	ours.Stop()
	second.workers("s", 1, echo)
	second.Collect(ids)
}
