package jobs_test

import (
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/jobs"
)

func TestAHandlerIsStoppedAndKeepsItsJobOverARestart(t *testing.T) {
	onBothWires(t, func(t *testing.T, server *servertest.Server, client *jobs.Client) {
		ctx, events := testkit.Context(t), make(chan error, 10)
		run(t, client, jobs.WorkerConfig{}, map[string]jobs.Handler{"hold": func(ctx context.Context, job *jobs.Job) ([]byte, error) {
			events <- job.SaveCheckpoint(ctx, "saved")
			<-ctx.Done()
			events <- context.Cause(ctx)
			return nil, ctx.Err()
		}})
		id := must(client.Submit(ctx, "hold", nil))
		testkit.Must(t, testkit.Receive(t, "a start", events))
		server.Restart()
		testkit.Must(t, client.Cancel(ctx, id))
		testkit.WantIs(t, testkit.Receive(t, "a stop", events), jobs.ErrCancelled)
		testkit.Same(t, must(client.Status(ctx, id)).Attempts, 1)
	})
}

// takes records a worker's calls.
type takes struct{ most, alone, shared atomic.Int64 }

func watchTakes(t *testing.T) (*jobs.Client, *takes) {
	seen := new(takes)
	return open(t, jobs.Config{ZeroMQ: watchedBroker{brokerOf(t, servertest.Start(t)), func(service string, body [][]byte) {
		if request, _ := wire.ParseWork(body[0]); service == wire.ServiceWork && request.Take > 0 {
			if seen.most.Store(max(seen.most.Load(), int64(request.Take))); len(request.Outcomes) > 0 {
				seen.shared.Add(1)
			} else {
				seen.alone.Add(1)
			}
		}
	}}}), seen
}

func TestOnlyQuickJobsAreTakenAhead(t *testing.T) {
	slow := func(context.Context, *jobs.Job) ([]byte, error) {
		time.Sleep(15 * time.Millisecond)
		return nil, nil
	}
	for name, c := range map[string]struct {
		handler          jobs.Handler
		jobs             int
		noPrefetch, want bool
	}{"quick": {echo, 500, false, true}, "slow": {slow, 20, false, false}, "switched off": {echo, 50, true, false}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			client, seen := watchTakes(t)
			ctx := testkit.Context(t)
			ids := must(client.SubmitBatch(ctx, "s", make([][]byte, c.jobs)))
			run(t, client, jobs.WorkerConfig{Concurrency: 2, NoPrefetch: c.noPrefetch}, map[string]jobs.Handler{"s": c.handler})
			must(client.WaitAll(ctx, ids...))
			if seen.most.Load() > 2 != c.want || seen.shared.Load() == 0 {
				t.Errorf("it asked for up to %d jobs, in %d calls with outcomes and %d without", seen.most.Load(), seen.shared.Load(), seen.alone.Load())
			}
		})
	}
}

func TestJobsThatCannotStartAreHandedBack(t *testing.T) {
	onBothWires(t, func(t *testing.T, _ *servertest.Server, client *jobs.Client) {
		ctx, release := testkit.Context(t), make(chan struct{})
		defer close(release)
		const quick = 200
		ids := must(client.SubmitBatch(ctx, "s", make([][]byte, 2*quick), jobs.MaxAttempts(1)))
		var started atomic.Int64
		run(t, client, jobs.WorkerConfig{}, map[string]jobs.Handler{"s": func(context.Context, *jobs.Job) ([]byte, error) {
			if started.Add(1) == quick {
				<-release
			}
			return nil, nil
		}})
		testkit.Until(t, "a job turns slow", func() bool { return started.Load() == quick })
		var rescued atomic.Int64
		run(t, client, jobs.WorkerConfig{}, map[string]jobs.Handler{"s": func(context.Context, *jobs.Job) ([]byte, error) {
			rescued.Add(1)
			return nil, nil
		}})
		testkit.Until(t, "another worker has run the rest", func() bool { return rescued.Load() == quick })
		testkit.Same(t, must(client.Status(ctx, ids[len(ids)-1])).Attempts, 1)
	})
}

func TestAQuickServiceStarvesNoOther(t *testing.T) {
	ctx, client := testkit.Context(t), open(t, jobs.Config{Servers: []string{servertest.Start(t).URL}})
	var ran atomic.Int64
	must(client.SubmitBatch(ctx, "endless", make([][]byte, 3000)))
	run(t, client, jobs.WorkerConfig{}, map[string]jobs.Handler{"echo": echo, "endless": func(context.Context, *jobs.Job) ([]byte, error) {
		ran.Add(1)
		time.Sleep(time.Millisecond)
		return nil, jobs.Snooze(0)
	}})
	testkit.Until(t, "the service has proved quick", func() bool { return ran.Load() > 100 })
	must(client.Wait(ctx, must(client.Submit(ctx, "echo", nil))))
}

func TestStopsAmidArrivingJobsSpendNoAttempt(t *testing.T) {
	ctx, client := testkit.Context(t), open(t, jobs.Config{Servers: []string{servertest.Start(t).URL}})
	handlers := map[string]jobs.Handler{"echo": echo}
	var ids []jobs.ID
	for range 40 {
		stop := run(t, client, jobs.WorkerConfig{Concurrency: 4}, handlers)
		must(client.Wait(ctx, must(client.Submit(ctx, "echo", nil))))
		ids = append(ids, must(client.Submit(ctx, "echo", nil, jobs.MaxAttempts(1))))
		stop()
	}
	run(t, client, jobs.WorkerConfig{}, handlers)
	for _, result := range must(client.WaitAll(ctx, ids...)) {
		testkit.Must(t, result.Err)
	}
}

type nilError struct{ text string }

func (e *nilError) Error() string { return e.text }

func TestEveryEndOfAHandlerGivesAReason(t *testing.T) {
	onBothWires(t, func(t *testing.T, _ *servertest.Server, client *jobs.Client) {
		handlers := map[string]jobs.Handler{
			"ended its goroutine": func(context.Context, *jobs.Job) ([]byte, error) { runtime.Goexit(); return nil, nil },
			"nil pointer":         func(context.Context, *jobs.Job) ([]byte, error) { return nil, (*nilError)(nil) },
			"max-reply-size":      func(context.Context, *jobs.Job) ([]byte, error) { return make([]byte, 2000), nil },
			"could not hand in":   func(context.Context, *jobs.Job) ([]byte, error) { return make([]byte, 3<<20), nil },
			"cannot encode":       jobs.Define[int, func()]("").Handler(func(context.Context, *jobs.Job, int) (func(), error) { return nil, nil }),
		}
		ctx := testkit.Context(t)
		run(t, client, jobs.WorkerConfig{}, handlers)
		for reason := range handlers {
			_, err := client.Wait(ctx, must(client.Submit(ctx, reason, nil, jobs.MaxAttempts(1))))
			if failure, ok := errors.AsType[*jobs.FailedError](err); !ok {
				t.Errorf("%s: got %v", reason, err)
			} else if reason != "could not hand in" { // ZeroMQ carries it, and the server then refuses it
				testkit.WantText(t, failure.Reason, reason)
			}
		}
	}, func(s *config.Settings) { s.MaxReplySize = 1000 })
}

func TestRunGivesUpOnADeafHandler(t *testing.T) {
	t.Parallel()
	ctx, client := testkit.Context(t), open(t, jobs.Config{Servers: []string{servertest.Start(t).URL}})
	id := must(client.Submit(ctx, "deaf", nil))
	running, stop := context.WithCancel(ctx)
	defer stop()
	worker := jobs.NewWorker(client, jobs.WorkerConfig{Grace: time.Millisecond, Log: testkit.Log(t)})
	worker.Handle("deaf", func(context.Context, *jobs.Job) ([]byte, error) {
		stop()
		<-ctx.Done()
		return nil, nil
	})
	testkit.WantError(t, worker.Run(running), "1 handlers did not return")
	status := must(client.Status(ctx, id))
	testkit.Same(t, []any{status.State, status.Attempts}, []any{jobs.StatePending, 0})
}

func TestRunNamesMistakes(t *testing.T) {
	client := open(t, jobs.Config{Servers: []string{"http://" + testkit.FreeAddress(t)}})
	for want, c := range map[string]struct {
		config   jobs.WorkerConfig
		services []string
	}{
		"call Handle":   {},
		"two handlers":  {services: []string{"a", "a"}},
		"Titanic's own": {services: []string{"titanic.a"}},
		"Concurrency":   {jobs.WorkerConfig{Concurrency: -1}, []string{"a"}},
		"Lease":         {jobs.WorkerConfig{Lease: time.Second}, []string{"a"}},
		"name a worker": {jobs.WorkerConfig{Name: "\n"}, []string{"a"}},
	} {
		worker := jobs.NewWorker(client, c.config)
		for _, service := range c.services {
			worker.Handle(service, echo)
		}
		testkit.WantError(t, worker.Run(testkit.Context(t)), want)
	}
}

// BenchmarkWholeJobs has 64 goroutines submit jobs of 256 bytes, or has them stored beforehand.
func BenchmarkWholeJobs(b *testing.B) {
	for _, name := range []string{"live", "backlog"} {
		b.Run(name, func(b *testing.B) {
			client, body := open(b, jobs.Config{Servers: []string{servertest.Start(b).URL}}), make([]byte, 256)
			for i := range body {
				body[i] = 'x'
			}
			var submitted, ran atomic.Int64
			submit := func(int) {
				for submitted.Add(1) <= int64(b.N) {
					must(client.Submit(b.Context(), "echo", body))
				}
			}
			if name == "backlog" {
				concurrently(1000, submit)
			}
			done := make(chan struct{})
			b.ResetTimer()
			stop := run(b, client, jobs.WorkerConfig{Concurrency: 64}, map[string]jobs.Handler{"echo": func(ctx context.Context, job *jobs.Job) ([]byte, error) {
				if ran.Add(1) == int64(b.N) {
					close(done)
				}
				return echo(ctx, job)
			}})
			concurrently(64, submit)
			<-done
			stop()
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "jobs/s")
		})
	}
}
