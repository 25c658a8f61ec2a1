package mdpworker_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/jobframe"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/mdpclient"
	"github.com/titanic/titanic/mdpworker"
)

func echo(_ context.Context, r *mdpworker.Request) ([][]byte, error) { return r.Body, nil }

// start runs a worker of "work". stop ends its context, and result has what Run returned.
func start(t *testing.T, config mdpworker.Config, handler mdpworker.Handler, brokers ...string) (stop func(), result <-chan error) {
	config.Service, config.Brokers, config.Log = "work", brokers, testkit.Log(t)
	ctx, stop := context.WithCancel(t.Context())
	returned := make(chan error, 1)
	var running sync.WaitGroup
	running.Go(func() { returned <- mdpworker.Run(ctx, config, handler) })
	t.Cleanup(running.Wait)
	return stop, returned
}

func connect(t *testing.T, endpoint string, key *curve.Client) *mdpclient.Client {
	client, err := mdpclient.New(mdpclient.Config{Brokers: []string{endpoint}, Timeout: time.Hour, ConnectTimeout: time.Hour, Curve: key})
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, client.Close()) })
	return client
}

func send(t *testing.T, client *mdpclient.Client, body ...string) *mdpclient.Pending {
	p, err := client.Send(testkit.Context(t), mdpclient.Request{Service: "work", Body: testkit.Frames(body...)})
	testkit.Must(t, err)
	return p
}

func wantReply(t *testing.T, p *mdpclient.Pending, want ...string) {
	t.Helper()
	if reply, err := p.Reply(); err != nil || !slices.Equal(testkit.Strings(reply), want) {
		t.Fatalf("got %q, %v; want %q", reply, err, want)
	}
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
	start(t, mdpworker.Config{}, func(_ context.Context, r *mdpworker.Request) ([][]byte, error) {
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
		case "who":
			return testkit.Frames(r.UUID, fmt.Sprint(r.Attempt)), nil
		}
		return r.Body, mdpworker.Permanent(nil)
	}, stock.Endpoint)

	client := connect(t, stock.Endpoint, nil)
	wantReply(t, send(t, client, "nothing"), "")
	wantReply(t, send(t, client, "error"), failure("busy", false)...)
	wantReply(t, send(t, client, "permanent"), failure("parse: bad", true)...)
	wantReply(t, send(t, client, "panic"), failure("panic: oops", false)...)
	wantReply(t, send(t, client, "exit"), failure("the handler ended its goroutine", false)...)
	wantReply(t, send(t, client, "", "\x00", ""), "", "\x00", "")
	wantReply(t, send(t, client, "who"), "", "0")
	job := jobframe.Wrap(jobframe.Envelope{ID: uuid.UUID{15: 0xab}, Attempt: 3}, testkit.Frames("who"))
	wantReply(t, send(t, client, testkit.Strings(job)...), "000000000000000000000000000000ab", "3")
}

func TestConcurrency(t *testing.T) {
	t.Parallel()
	stock := brokertest.StartStock(t, "", brokertest.Silent)
	handler, entered, release := gate(t)
	start(t, mdpworker.Config{Concurrency: 3}, handler, stock.Endpoint)
	client := connect(t, stock.Endpoint, nil)
	var calls []*mdpclient.Pending
	for i := range 5 {
		calls = append(calls, send(t, client, fmt.Sprint(i)))
	}
	testkit.Until(t, "three run and two wait", func() bool { return len(entered) == 3 && stock.Queued("work") == 2 })
	close(release)
	for i, p := range calls {
		wantReply(t, p, fmt.Sprint(i))
	}
	if asked := stock.Queued(mdp.MMIBroker); asked != 1 {
		t.Errorf("the broker has %d unanswered questions, want 1", asked)
	}
}

func TestStopFinishesWhatIsHeldAndTakesNoMore(t *testing.T) {
	t.Parallel()
	endpoint, _ := brokertest.Start(t, broker.Config{})
	handler, entered, release := gate(t)
	stop, result := start(t, mdpworker.Config{}, handler, endpoint)
	client := connect(t, endpoint, nil)
	first := send(t, client, "first")
	testkit.Receive(t, "the handler's call", entered)
	second := send(t, client, "second")
	stop()
	time.Sleep(300 * time.Millisecond) // no API shows when the broker has heard of the stop
	close(release)
	wantReply(t, first, "first")
	testkit.Must(t, testkit.Receive(t, "Run's return", result))

	start(t, mdpworker.Config{}, echo, endpoint)
	wantReply(t, second, "second")
	if len(entered) > 0 {
		t.Error("the stopping worker took another request")
	}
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
	p := send(t, connect(t, stock.Endpoint, nil), "x")
	testkit.Receive(t, "the handler's call", entered)
	stop()
	wantReply(t, p, failure("context canceled", false)...)
	testkit.Must(t, testkit.Receive(t, "Run's return", result))
}

func TestStuckHandlerDoesNotHoldRun(t *testing.T) {
	t.Parallel()
	stock := brokertest.StartStock(t, "", brokertest.Exact)
	handler, entered, _ := gate(t)
	stop, result := start(t, mdpworker.Config{Grace: time.Millisecond}, handler, stock.Endpoint)
	send(t, connect(t, stock.Endpoint, nil), "x")
	testkit.Receive(t, "the handler's call", entered)
	stop()
	if testkit.Receive(t, "Run's return", result) == nil {
		t.Error("Run did not report the handler that it left")
	}
}

// scripted is a broker that tells its state and notes its workers' commands.
type scripted struct {
	*testkit.Peer
	state    atomic.Value // []string
	commands chan mdp.Kind
}

func script(t *testing.T, state ...string) *scripted {
	b := &scripted{Peer: testkit.Listen(t, "tcp://127.0.0.1:*", socket.Options{Type: socket.Router}), commands: make(chan mdp.Kind, 100)}
	b.state.Store(state)
	go func() {
		for {
			select {
			case received := <-b.Messages:
				if m, _ := mdp.Parse(received.Frames[1:]); m.Kind == mdp.Client {
					answer := slices.Concat(received.Frames[:4], testkit.Frames(b.state.Load().([]string)...))
					_ = b.Do(func(s *socket.Socket) error { return s.Send(answer) })
				} else {
					b.commands <- m.Kind
				}
			case <-t.Context().Done():
				return
			}
		}
	}()
	return b
}

func (b *scripted) expect(t *testing.T, want mdp.Kind) {
	t.Helper()
	if got := testkit.Receive(t, want.String(), b.commands); got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestDisconnectByOption(t *testing.T) {
	t.Parallel()
	b := script(t, mdp.MMINotImplemented)
	stop, _ := start(t, mdpworker.Config{Disconnect: true, Heartbeat: time.Hour}, echo, b.Endpoint)
	b.expect(t, mdp.Ready)
	stop()
	b.expect(t, mdp.Disconnect)
}

func TestFollowsTheActiveBroker(t *testing.T) {
	t.Parallel()
	passive := []string{mdp.MMIFound, mdp.BrokerPassive}
	first, second := script(t, mdp.MMIFound, mdp.BrokerActive), script(t, passive...)
	second.Close()
	start(t, mdpworker.Config{Heartbeat: time.Hour}, echo, first.Endpoint, second.Endpoint)
	first.expect(t, mdp.Ready)

	first.state.Store(passive)
	endpoint, stopSecond := brokertest.Start(t, broker.Config{Endpoint: second.Endpoint, Heartbeat: time.Hour})
	wantReply(t, send(t, connect(t, endpoint, nil), "x"), "x")
	first.expect(t, mdp.Disconnect)

	stopSecond()
	first.expect(t, mdp.Ready) // passive, and about to take over
}

func TestConcurrencyHoldsAcrossAMove(t *testing.T) {
	t.Parallel()
	first, secondEndpoint := brokertest.StartStock(t, "", brokertest.Exact), testkit.FreeEndpoint(t)
	handler, entered, release := gate(t)
	start(t, mdpworker.Config{}, handler, first.Endpoint, secondEndpoint)
	send(t, connect(t, first.Endpoint, nil), "orphan")
	testkit.Receive(t, "the handler's call", entered)
	first.Stop()

	second := brokertest.StartStock(t, secondEndpoint, brokertest.Exact)
	client := connect(t, secondEndpoint, nil)
	calls := []*mdpclient.Pending{send(t, client, "x"), send(t, client, "x")}
	testkit.Until(t, "the worker has one", func() bool { return second.Workers("work") == 1 && second.Queued("work") == 1 })
	if len(entered) > 0 {
		t.Error("two handlers run at once")
	}
	close(release)
	for _, p := range calls {
		wantReply(t, p, "x")
	}
}

func TestKeys(t *testing.T) {
	t.Parallel()
	keys := brokertest.NewKeys(t)
	endpoint, _ := brokertest.Start(t, broker.Config{Curve: keys.Server})
	for name, key := range keys.Refused {
		_, result := start(t, mdpworker.Config{Curve: key}, echo, endpoint)
		if err := testkit.Receive(t, "Run's return", result); !errors.Is(err, curve.ErrRefused) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	start(t, mdpworker.Config{Curve: keys.Worker}, echo, endpoint)
	wantReply(t, send(t, connect(t, endpoint, keys.Client), "x"), "x")
}

func TestBadConfig(t *testing.T) {
	t.Parallel()
	good := []string{testkit.FreeEndpoint(t)}
	for _, config := range []mdpworker.Config{
		{Brokers: good},
		{Brokers: good, Service: "mmi.x"},
		{Brokers: good, Service: "x", Concurrency: -1},
		{Brokers: good, Service: "x", Feeds: []string{"nowhere"}},
		{Brokers: []string{"nowhere"}, Service: "x"},
	} {
		if mdpworker.Run(testkit.Context(t), config, echo) == nil {
			t.Errorf("Run accepted %+v", config)
		}
	}
}
