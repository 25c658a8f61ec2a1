package mdpworker_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/mdptest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/jobframe"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/mdpclient"
	"github.com/titanic/titanic/mdpworker"
)

func echo(_ context.Context, r *mdpworker.Request) ([][]byte, error) { return r.Body, nil }

// start runs a worker of "echo". stop ends its context, and result has what Run returned.
func start(t *testing.T, config mdpworker.Config, handler mdpworker.Handler, brokers ...string) (stop func(), result <-chan error) {
	config.Service, config.Brokers, config.Log = "echo", brokers, testkit.Log(t)
	ctx, stop := context.WithCancel(t.Context())
	returned := make(chan error, 1)
	var running sync.WaitGroup
	running.Go(func() { returned <- mdpworker.Run(ctx, config, handler) })
	t.Cleanup(running.Wait)
	return stop, returned
}

func connect(t *testing.T, endpoint string) *mdpclient.Client {
	return mdptest.Connect(t, mdpclient.Config{}, endpoint)
}

func failure(reason string, permanent bool) []string {
	return testkit.Strings(jobframe.Failure{Reason: reason, Permanent: permanent}.Frames())
}

// gate is a handler that echoes once release is closed.
func gate(t *testing.T) (handler mdpworker.Handler, entered <-chan struct{}, release chan struct{}) {
	entries, release := make(chan struct{}, 100), make(chan struct{})
	return func(ctx context.Context, r *mdpworker.Request) ([][]byte, error) {
		entries <- struct{}{}
		select {
		case <-release:
		case <-t.Context().Done():
		}
		return r.Body, ctx.Err()
	}, entries, release
}

func TestOutcomes(t *testing.T) {
	t.Parallel()
	stock := brokertest.StartStock(t, "", brokertest.Sticky)
	start(t, mdpworker.Config{}, func(ctx context.Context, r *mdpworker.Request) ([][]byte, error) {
		switch string(r.Body[0]) {
		case "nothing":
			return nil, r.Progress("no feed is set")
		case "error":
			return r.Body, errors.New("busy")
		case "permanent":
			return nil, fmt.Errorf("parse: %w", mdpworker.Permanent(errors.New("bad")))
		case "panic":
			panic("oops")
		case "exit":
			runtime.Goexit()
		case "snooze":
			return nil, mdpworker.Snooze(time.Minute)
		case "checkpoint":
			return nil, r.SaveCheckpoint(ctx, "x")
		case "who":
			return testkit.Frames(r.UUID, fmt.Sprint(r.Attempt)), nil
		}
		return r.Body, mdpworker.Permanent(nil)
	}, stock.Endpoint)

	client := connect(t, stock.Endpoint)
	mdptest.WantReply(t, mdptest.Send(t, client, "nothing"), "")
	mdptest.WantReply(t, mdptest.Send(t, client, "error"), failure("busy", false)...)
	mdptest.WantReply(t, mdptest.Send(t, client, "permanent"), failure("parse: bad", true)...)
	mdptest.WantReply(t, mdptest.Send(t, client, "panic"), failure("panic: oops", false)...)
	mdptest.WantReply(t, mdptest.Send(t, client, "exit"), failure("the handler ended its goroutine", false)...)
	mdptest.WantReply(t, mdptest.Send(t, client, "", "\x00", ""), "", "\x00", "")
	mdptest.WantReply(t, mdptest.Send(t, client, "who"), "", "0")
	mdptest.WantReply(t, mdptest.Send(t, client, "snooze"), failure("snoozed for 1m0s\x00after 1m0s", false)...)
	mdptest.WantReply(t, mdptest.Send(t, client, "checkpoint"), failure(mdpworker.ErrNoLease.Error(), false)...)
	job := jobframe.Wrap(jobframe.Envelope{ID: uuid.UUID{15: 0xab}, Attempt: 3}, testkit.Frames("who"))
	mdptest.WantReply(t, mdptest.Send(t, client, testkit.Strings(job)...), "000000000000000000000000000000ab", "3")
}

func TestConcurrency(t *testing.T) {
	t.Parallel()
	stock := brokertest.StartStock(t, "", brokertest.Silent)
	handler, entered, release := gate(t)
	start(t, mdpworker.Config{Concurrency: 3}, handler, stock.Endpoint)
	client := connect(t, stock.Endpoint)
	var calls []*mdpclient.Pending
	for i := range 5 {
		calls = append(calls, mdptest.Send(t, client, fmt.Sprint(i)))
	}
	testkit.Until(t, "three run and two wait", func() bool { return len(entered) == 3 && stock.Queued("echo") == 2 })
	close(release)
	for i, p := range calls {
		mdptest.WantReply(t, p, fmt.Sprint(i))
	}
	testkit.Same(t, stock.Queued(mdp.MMIBroker), 1) // an unanswered question is not repeated
}

func TestStopFinishesWhatIsHeldAndTakesNoMore(t *testing.T) {
	t.Parallel()
	endpoint := brokertest.Start(t, broker.Config{}).Endpoint
	handler, entered, release := gate(t)
	stop, result := start(t, mdpworker.Config{}, handler, endpoint)
	client := connect(t, endpoint)
	first := mdptest.Send(t, client, "first")
	testkit.Receive(t, "the handler's call", entered)
	second := mdptest.Send(t, client, "second")
	stop()
	time.Sleep(300 * time.Millisecond) // no API shows when the broker has heard of the stop
	close(release)
	mdptest.WantReply(t, first, "first")
	testkit.Must(t, testkit.Receive(t, "Run's return", result))

	start(t, mdpworker.Config{}, echo, endpoint)
	mdptest.WantReply(t, second, "second")
	testkit.Same(t, len(entered), 0) // the stopping worker took no other
}

func TestGraceEndsHandlersContext(t *testing.T) {
	t.Parallel()
	stock := brokertest.StartStock(t, "", brokertest.Sticky)
	entered := make(chan struct{})
	stop, result := start(t, mdpworker.Config{Grace: time.Millisecond}, func(ctx context.Context, _ *mdpworker.Request) ([][]byte, error) {
		close(entered)
		<-ctx.Done()
		return nil, ctx.Err()
	}, stock.Endpoint)
	p := mdptest.Send(t, connect(t, stock.Endpoint), "x")
	testkit.Receive(t, "the handler's call", entered)
	stop()
	mdptest.WantReply(t, p, failure("context canceled", false)...)
	testkit.Must(t, testkit.Receive(t, "Run's return", result))
}

func TestStuckHandlerDoesNotHoldRun(t *testing.T) {
	t.Parallel()
	stock := brokertest.StartStock(t, "", brokertest.Exact)
	handler, entered, _ := gate(t)
	stop, result := start(t, mdpworker.Config{Grace: time.Millisecond}, handler, stock.Endpoint)
	mdptest.Send(t, connect(t, stock.Endpoint), "x")
	testkit.Receive(t, "the handler's call", entered)
	stop()
	testkit.WantError(t, testkit.Receive(t, "Run's return", result), "did not return")
}

func TestDisconnectByOption(t *testing.T) {
	t.Parallel()
	b := mdptest.Script(t, "", "", mdp.MMINotImplemented)
	stop, _ := start(t, mdpworker.Config{Disconnect: true, Heartbeat: time.Hour}, echo, b.Endpoint)
	b.Expect(t, mdp.Ready)
	stop()
	b.Expect(t, mdp.Disconnect)
}

func TestFollowsTheActiveBroker(t *testing.T) {
	t.Parallel()
	first, second := mdptest.Script(t, "", "", mdp.MMIFound, mdp.BrokerActive), testkit.FreeEndpoint(t)
	start(t, mdpworker.Config{Heartbeat: time.Hour}, echo, first.Endpoint, second)
	first.Expect(t, mdp.Ready)

	first.Role.Store([]string{mdp.MMIFound, mdp.BrokerPassive})
	started := brokertest.Start(t, broker.Config{Endpoint: second, Heartbeat: time.Hour})
	mdptest.WantReply(t, mdptest.Send(t, connect(t, second), "x"), "x")
	first.Expect(t, mdp.Disconnect)

	started.Stop()
	first.Expect(t, mdp.Ready) // passive, and about to take over
}

func TestConcurrencyHoldsAcrossAMove(t *testing.T) {
	t.Parallel()
	first, secondEndpoint := brokertest.StartStock(t, "", brokertest.Exact), testkit.FreeEndpoint(t)
	handler, entered, release := gate(t)
	start(t, mdpworker.Config{}, handler, first.Endpoint, secondEndpoint)
	mdptest.Send(t, connect(t, first.Endpoint), "orphan")
	testkit.Receive(t, "the handler's call", entered)
	first.Stop()

	second := brokertest.StartStock(t, secondEndpoint, brokertest.Exact)
	client := connect(t, secondEndpoint)
	calls := []*mdpclient.Pending{mdptest.Send(t, client, "x"), mdptest.Send(t, client, "x")}
	testkit.Until(t, "the worker has one", func() bool { return second.Workers("echo") == 1 && second.Queued("echo") == 1 })
	testkit.Same(t, len(entered), 0) // no second handler runs
	close(release)
	for _, p := range calls {
		mdptest.WantReply(t, p, "x")
	}
}

func TestKeys(t *testing.T) {
	t.Parallel()
	keys := brokertest.NewKeys(t)
	endpoint := brokertest.Start(t, broker.Config{Curve: keys.Server}).Endpoint
	for _, key := range keys.Refused {
		_, result := start(t, mdpworker.Config{Curve: key}, echo, endpoint)
		testkit.WantIs(t, testkit.Receive(t, "Run's return", result), curve.ErrRefused)
	}
	start(t, mdpworker.Config{Curve: keys.Worker}, echo, endpoint)
	mdptest.WantReply(t, mdptest.Send(t, mdptest.Connect(t, mdpclient.Config{Curve: keys.Client}, endpoint), "x"), "x")
}

func TestBadConfig(t *testing.T) {
	t.Parallel()
	good := []string{testkit.FreeEndpoint(t)}
	for want, config := range map[string]mdpworker.Config{
		"empty":           {Brokers: good},
		"the broker's":    {Brokers: good, Service: "mmi.x"},
		"negative":        {Brokers: good, Service: "x", Concurrency: -1},
		"name a worker":   {Brokers: good, Service: "x", Name: "a\nb"},
		"the feed":        {Brokers: good, Service: "x", Feeds: []string{"nowhere"}},
		"not an endpoint": {Brokers: []string{"nowhere"}, Service: "x"},
	} {
		testkit.WantError(t, mdpworker.Run(testkit.Context(t), config, echo), want)
	}
}
