package jobs_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/jobs"
	"github.com/titanic/titanic/mdpclient"
)

// test/libraries has the scenarios that all languages share. These tests add ZeroMQ, and what only Go has.

func open(t testing.TB, config jobs.Config) *jobs.Client {
	client, err := jobs.NewClient(config)
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, client.Close()) })
	return client
}

func brokerOf(t testing.TB, server *servertest.Server) *mdpclient.Client {
	broker, err := mdpclient.New(mdpclient.Config{Brokers: []string{server.Endpoint}})
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, broker.Close()) })
	return broker
}

func onBothWires(t *testing.T, test func(*testing.T, *servertest.Server, *jobs.Client), adjust ...func(*config.Settings)) {
	t.Parallel()
	t.Run("http", func(t *testing.T) {
		server := servertest.Start(t, adjust...)
		test(t, server, open(t, jobs.Config{Servers: []string{server.URL}}))
	})
	t.Run("zeromq", func(t *testing.T) {
		server := servertest.Start(t, adjust...)
		test(t, server, open(t, jobs.Config{ZeroMQ: brokerOf(t, server)}))
	})
}

func run(t testing.TB, client *jobs.Client, config jobs.WorkerConfig, handlers map[string]jobs.Handler) (stop func()) {
	config.Log = testkit.Log(t)
	worker := jobs.NewWorker(client, config)
	for service, handler := range handlers {
		worker.Handle(service, handler)
	}
	return testkit.Background(t, worker.Run)
}

func echo(_ context.Context, job *jobs.Job) ([]byte, error) { return job.Body, nil }

func concurrently(n int, f func(i int)) {
	var running sync.WaitGroup
	for i := range n {
		running.Go(func() { f(i) })
	}
	running.Wait()
}

func wantCode(t *testing.T, err error, code jobs.Code) {
	t.Helper()
	if refusal, ok := errors.AsType[*jobs.Error](err); !ok || refusal.Code != code {
		t.Errorf("got the error %v, want the code %s", err, code)
	}
}

// watchedBroker calls before with each request on its way.
type watchedBroker struct {
	jobs.ZeroMQ
	before func(service string, body [][]byte)
}

func (w watchedBroker) CallOnce(ctx context.Context, timeout time.Duration, service string, body ...[]byte) ([][]byte, error) {
	w.before(service, body)
	return w.ZeroMQ.CallOnce(ctx, timeout, service, body...)
}

func TestEveryCallWorksOnBothWires(t *testing.T) {
	onBothWires(t, func(t *testing.T, server *servertest.Server, client *jobs.Client) {
		ctx := testkit.Context(t)
		servertest.Echo(t, "frames", server.Endpoint)
		var flow jobs.Flow
		a := flow.Add("frames", []byte("a"), jobs.Frames([]byte{0xff}))
		flow.Add("frames", nil, jobs.After(a), jobs.Inputs())
		ids := must(client.SubmitFlow(ctx, &flow))
		framed := must(client.Submit(ctx, "frames", []byte("x"), jobs.Frames([]byte("y"))))
		idle := must(client.SubmitBatch(ctx, "idle", testkit.Frames("1", "2"), jobs.Priority(2), jobs.Meta("n", "v")))
		status := must(client.Status(ctx, idle[1]))
		testkit.Same(t, fmt.Sprint(status.ID, status.State, status.Priority, status.Meta), fmt.Sprint(idle[1], jobs.StatePending, 2, map[string]string{"n": "v"}))
		testkit.Must(t, client.Cancel(ctx, idle[0]))
		testkit.Must(t, client.CloseJob(ctx, idle[1]))

		results := must(client.WaitAll(ctx, ids[1], framed, idle[0], idle[1], framed, jobs.ID{}))
		testkit.Same(t, testkit.Strings(results[0].Frames), []string{"", "a", "\xff"})
		testkit.Same(t, string(results[1].Reply()), "xy")
		testkit.WantIs(t, results[2].Err, jobs.ErrCancelled)
		testkit.WantIs(t, results[3].Err, jobs.ErrUnknown)
		testkit.Same(t, results[4], results[1])
		testkit.WantIs(t, results[5].Err, jobs.ErrUnknown)

		testkit.Must(t, client.CloseJob(ctx, ids...))
		_, err := client.Status(ctx, ids[0])
		testkit.WantIs(t, err, jobs.ErrUnknown)
		testkit.WantIs(t, client.Cancel(ctx, ids[1]), jobs.ErrUnknown)
	})
}

func TestConcurrentCallersGetTheirOwnAnswers(t *testing.T) {
	onBothWires(t, func(t *testing.T, _ *servertest.Server, client *jobs.Client) {
		ctx := testkit.Context(t)
		const n = 300 // more than have a request each while they wait
		var submitted sync.WaitGroup
		submitted.Add(n)
		held := func(ctx context.Context, job *jobs.Job) ([]byte, error) {
			submitted.Wait()
			return echo(ctx, job)
		}
		run(t, client, jobs.WorkerConfig{Concurrency: 8}, map[string]jobs.Handler{"0": held, "1": held})
		concurrently(n, func(i int) {
			// Joined bodies pass max-size, which only every tenth does by itself.
			body, options := fmt.Sprintf("%0*d", 50+i%10/9*1000, i), []jobs.Option{nil}
			if i%7 == 0 {
				options = append(options, jobs.Key(fmt.Sprint(i)))
			}
			id, err := client.Submit(ctx, fmt.Sprint(i%2), []byte(body), options...)
			if submitted.Done(); len(body) > 1000 {
				wantCode(t, err, jobs.CodeTooLarge)
				return
			}
			reply, waitErr := client.Wait(ctx, id)
			if err := errors.Join(err, waitErr, client.CloseJob(ctx, id)); err != nil || string(reply) != body {
				t.Errorf("job %d got %q, %v", i, reply, err)
			}
		})
	}, func(s *config.Settings) { s.MaxSize = 1000 })
}

func TestConcurrentSubmitsShareRequests(t *testing.T) {
	const n = 100
	var requests atomic.Int64
	var entered sync.WaitGroup
	entered.Add(n)
	client := open(t, jobs.Config{ZeroMQ: watchedBroker{brokerOf(t, servertest.Start(t)), func(string, [][]byte) {
		requests.Add(1)
		entered.Wait()
	}}})
	concurrently(n, func(int) {
		entered.Done()
		must(client.Submit(t.Context(), "idle", nil))
	})
	if requests.Load() > n/4 {
		t.Errorf("%d submits took %d requests", n, requests.Load())
	}
}

func TestACallerThatGivesUpTakesItsWaitingJobBack(t *testing.T) {
	sent, release := make(chan string, 10), make(chan struct{})
	client := open(t, jobs.Config{ZeroMQ: watchedBroker{brokerOf(t, servertest.Start(t)), func(_ string, body [][]byte) {
		sent <- string(body[len(body)-1])
		<-release
	}}})
	var first sync.WaitGroup
	for range 2 {
		first.Go(func() { must(client.Submit(t.Context(), "idle", []byte("first"))) })
		testkit.Receive(t, "a request", sent)
	}
	brief, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	_, err := client.Submit(brief, "idle", []byte("abandoned"))
	testkit.WantIs(t, err, context.DeadlineExceeded)
	close(release)
	first.Wait()
	must(client.Submit(t.Context(), "idle", []byte("last")))
	testkit.Same(t, <-sent, "last")
}

func TestCloseEndsCallsAndWorkers(t *testing.T) {
	onBothWires(t, func(t *testing.T, _ *servertest.Server, client *jobs.Client) {
		ctx, ended := testkit.Context(t), make(chan error, 2)
		id := must(client.Submit(ctx, "idle", nil))
		worker := jobs.NewWorker(client, jobs.WorkerConfig{})
		worker.Handle("echo", echo)
		go func() { ended <- worker.Run(ctx) }()
		go func() {
			_, err := client.Wait(ctx, id)
			ended <- err
		}()
		must(client.Wait(ctx, must(client.Submit(ctx, "echo", nil))))
		testkit.Must(t, client.Close())
		for range 2 {
			testkit.WantIs(t, testkit.Receive(t, "an end", ended), jobs.ErrClosed)
		}
		testkit.WantIs(t, client.Cancel(ctx, id), jobs.ErrClosed)
	})
}

func TestWaitOutlastsAnOutageLongerThanRetryFor(t *testing.T) {
	server := servertest.Start(t)
	ctx, client := testkit.Context(t), open(t, jobs.Config{Servers: []string{server.URL}, RetryFor: -1})
	id := must(client.Submit(ctx, "echo", []byte("x")))
	server.Stop()
	brief, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
	defer cancel()
	_, err := client.Wait(brief, id)
	testkit.WantIs(t, err, context.DeadlineExceeded)
	_, err = open(t, jobs.Config{Servers: []string{server.URL}, RetryFor: -1}).Wait(ctx, id)
	testkit.WantError(t, err, server.URL, "is titanic serve running")
}

func TestMistakesAreNamed(t *testing.T) {
	server := servertest.Start(t)
	for want, config := range map[string]jobs.Config{
		"set the Config's ZeroMQ": {Servers: []string{server.Endpoint}},
		"not a URL":               {Servers: []string{"127.0.0.1:5580"}},
		"user or a query":         {Servers: []string{"http://ann:pw@127.0.0.1"}},
		"Token":                   {Token: "a\n"},
		"mdpclient.New":           {ZeroMQ: watchedBroker{}, Token: "a"},
	} {
		_, err := jobs.NewClient(config)
		testkit.WantError(t, err, want)
	}
	for url, want := range map[string]string{
		strings.Replace(server.Endpoint, "tcp", "http", 1): "speaks ZeroMQ",
		strings.Replace(server.URL, "http", "https", 1):    "write http://",
	} {
		_, err := open(t, jobs.Config{Servers: []string{url}, RetryFor: time.Hour}).Status(testkit.Context(t), jobs.ID{})
		testkit.WantError(t, err, want)
		if errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%s was tried again", url)
		}
	}

	ctx, client := testkit.Context(t), open(t, jobs.Config{Servers: []string{server.URL}})
	errorOf := func(_ []jobs.ID, err error) error { return err }
	var forward, unencodable jobs.Flow
	forward.Add("a", nil, jobs.After(jobs.Step(1)))
	jobs.Define[func(), int]("a").Add(&unencodable, nil)
	for want, err := range map[string]error{
		"not UTF-8":       errorOf(client.SubmitBatch(ctx, "\xff", [][]byte{nil})),
		"inside its Flow": errorOf(client.SubmitBatch(ctx, "a", [][]byte{nil}, jobs.After(jobs.Step(0)))),
		"one frame each":  errorOf(client.SubmitBatch(ctx, "a", [][]byte{nil, nil}, jobs.Frames(nil))),
		`"ttl"`:           errorOf(client.SubmitBatch(ctx, "a", [][]byte{nil}, jobs.TTL(-1))),
		"earlier job":     errorOf(client.SubmitFlow(ctx, &forward)),
		"cannot encode":   errorOf(client.SubmitFlow(ctx, &unencodable)),
	} {
		testkit.WantError(t, err, want)
		wantCode(t, err, jobs.CodeInvalid)
	}
	wantCode(t, errorOf(client.SubmitBatch(ctx, "a", make([][]byte, wire.MaxBatch+1))), jobs.CodeTooLarge)
}
