package mdpworker_test

import (
	"context"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

// leaseRig is a server with one job, which has one attempt.
type leaseRig struct {
	*servertest.Server
	t      *testing.T
	client *tsp.Client
	stock  bool
	id     tsp.ID
}

func onEachBroker(t *testing.T, test func(*testing.T, *leaseRig)) {
	t.Parallel()
	for _, kind := range []string{"built in", "alone", "stock"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			server := servertest.Start(t, func(s *config.Settings) {
				switch kind {
				case "alone":
					s.Brokers = []string{servertest.StartBroker(t).Endpoint}
				case "stock":
					s.Brokers = []string{brokertest.StartStock(t, "", brokertest.Exact).Endpoint}
				}
			})
			test(t, &leaseRig{Server: server, t: t, client: server.Dial(), stock: kind == "stock"})
		})
	}
}

func (r *leaseRig) submit(options tsp.Options) {
	var err error
	options.MaxAttempts, options.Envelope = 1, new(r.stock)
	r.id, err = r.client.SubmitWith(testkit.Context(r.t), "echo", options, []byte("x"))
	testkit.Must(r.t, err)
}

func (r *leaseRig) wantReply(want string) {
	r.t.Helper()
	reply, err := r.client.Wait(testkit.Context(r.t), r.id)
	testkit.Must(r.t, err)
	testkit.Same(r.t, testkit.Strings(reply), []string{want})
	status, err := r.client.Status(testkit.Context(r.t), r.id)
	testkit.Must(r.t, err)
	testkit.Same(r.t, status.Attempts, 1)
}

// hang is a handler that sends nil when it starts, and then why its context ended.
func hang() (mdpworker.Handler, <-chan error) {
	events := make(chan error, 10)
	return func(ctx context.Context, r *mdpworker.Request) ([][]byte, error) {
		events <- nil
		<-ctx.Done()
		_ = r.SaveCheckpoint(ctx, "interrupted") // works only at a shutdown
		events <- context.Cause(ctx)
		return nil, ctx.Err()
	}, events
}

func TestACancelAndATimeLimitEndTheContext(t *testing.T) {
	onEachBroker(t, func(t *testing.T, r *leaseRig) {
		handler, events := hang()
		start(t, mdpworker.Config{Grace: time.Millisecond}, handler, r.Endpoint)
		r.submit(tsp.Options{})
		testkit.Must(t, testkit.Receive(t, "the start", events))
		testkit.Must(t, r.client.Cancel(testkit.Context(t), r.id))
		testkit.WantIs(t, testkit.Receive(t, "the cancel", events), mdpworker.ErrCancelled)

		r.submit(tsp.Options{TimeLimit: 100 * time.Millisecond})
		testkit.Must(t, testkit.Receive(t, "the start", events))
		testkit.WantIs(t, testkit.Receive(t, "the time limit", events), mdpworker.ErrTimeLimit)
	})
}

func TestAStopHandsTheJobBackWithItsCheckpoint(t *testing.T) {
	onEachBroker(t, func(t *testing.T, r *leaseRig) {
		handler, events := hang()
		stop, result := start(t, mdpworker.Config{Grace: time.Millisecond}, handler, r.Endpoint)
		r.submit(tsp.Options{})
		testkit.Must(t, testkit.Receive(t, "the start", events))
		stop()
		testkit.WantIs(t, testkit.Receive(t, "the shutdown", events), mdpworker.ErrShutdown)
		testkit.Must(t, testkit.Receive(t, "Run's return", result))
		start(t, mdpworker.Config{}, func(_ context.Context, r *mdpworker.Request) ([][]byte, error) {
			return testkit.Frames(r.Checkpoint), nil
		}, r.Endpoint)
		r.wantReply("interrupted")
	})
}

func TestAStoppingWorkerHandsInItsReplyAfterARestart(t *testing.T) {
	onEachBroker(t, func(t *testing.T, r *leaseRig) {
		handler, entered, release := gate(t)
		stop, result := start(t, mdpworker.Config{}, func(ctx context.Context, request *mdpworker.Request) ([][]byte, error) {
			if err := request.SaveCheckpoint(ctx, "begun"); err != nil {
				return nil, err
			}
			return handler(ctx, request)
		}, r.Endpoint)
		r.submit(tsp.Options{})
		testkit.Receive(t, "the handler's call", entered)
		r.Stop()
		close(release)
		stop()
		r.Restart()
		testkit.Must(t, testkit.Receive(t, "Run's return", result))
		r.wantReply("x")
	})
}

func TestAJobsContextOutlivesItsHandler(t *testing.T) {
	onEachBroker(t, func(t *testing.T, r *leaseRig) {
		contexts := make(chan context.Context, 1)
		stop, _ := start(t, mdpworker.Config{}, func(ctx context.Context, r *mdpworker.Request) ([][]byte, error) {
			contexts <- ctx
			return r.Body, nil
		}, r.Endpoint)
		r.submit(tsp.Options{})
		r.wantReply("x")
		ctx := <-contexts
		testkit.Must(t, ctx.Err())
		stop()
		testkit.Receive(t, "the context's end", ctx.Done())
	})
}
