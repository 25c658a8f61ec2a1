package jobs_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/jobs"
	"github.com/titanic/titanic/mdpclient"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// connect starts a server for an example. A program calls jobs.Dial instead.
func connect() (ctx context.Context, client *jobs.Client, worker *jobs.Worker, stop func()) {
	server, stop := servertest.Example()
	client = must(jobs.Dial(server.URL))
	return context.Background(), client, jobs.NewWorker(client, jobs.WorkerConfig{Concurrency: 4}), stop
}

// start runs a worker in the background. A program calls worker.Run instead.
func start(worker *jobs.Worker) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- worker.Run(ctx) }()
	return func() {
		cancel()
		check(<-ended)
	}
}

func upper(_ context.Context, job *jobs.Job) ([]byte, error) { return bytes.ToUpper(job.Body), nil }

func Example() {
	ctx, client, worker, stop := connect()
	defer stop()

	type Photo struct{ Width, Height int }
	halve := jobs.Define[Photo, Photo]("halve", jobs.MaxAttempts(5))

	halve.Handle(worker, func(_ context.Context, _ *jobs.Job, p Photo) (Photo, error) {
		return Photo{p.Width / 2, p.Height / 2}, nil
	})
	defer start(worker)()

	id := must(halve.Submit(ctx, client, Photo{640, 480}))
	fmt.Println(halve.Wait(ctx, client, id))
	// Output: {320 240} <nil>
}

func ExampleClient_Submit() {
	ctx, client, worker, stop := connect()
	defer stop()
	worker.Handle("upper", upper)
	defer start(worker)()

	id := must(client.Submit(ctx, "upper", []byte("hello")))
	fmt.Printf("%s\n", must(client.Wait(ctx, id)))

	check(client.CloseJob(ctx, id))
	_, err := client.Wait(ctx, id)
	fmt.Println(errors.Is(err, jobs.ErrUnknown))
	// Output:
	// HELLO
	// true
}

func ExampleNewClient() {
	server, stop := servertest.Example()
	defer stop()

	// Of a list, the client uses the first server that answers.
	client := must(jobs.NewClient(jobs.Config{Servers: []string{server.URL}, Token: "secret", RetryFor: time.Minute}))
	defer client.Close()

	_, err := client.Submit(context.Background(), "mail", nil, jobs.Ordered(true))
	if refusal, ok := errors.AsType[*jobs.Error](err); ok {
		fmt.Println(refusal.Code)
	}
	// Output: invalid
}

func ExampleOption() {
	ctx, client, _, stop := connect()
	defer stop()

	options := []jobs.Option{jobs.Key("welcome-17"), jobs.Delay(time.Hour), jobs.Priority(5), jobs.Meta("user", "17")}
	id := must(client.Submit(ctx, "mail", []byte("welcome"), options...))
	again := must(client.Submit(ctx, "mail", []byte("welcome"), options...))

	status := must(client.Status(ctx, id))
	fmt.Println(id == again, status.State, status.Priority, status.Meta)
	// Output: true scheduled 5 map[user:17]
}

func ExampleClient_SubmitBatch() {
	ctx, client, worker, stop := connect()
	defer stop()
	worker.Handle("upper", upper)
	defer start(worker)()

	ids := must(client.SubmitBatch(ctx, "upper", bytes.Fields([]byte("one two three"))))
	for _, result := range must(client.WaitAll(ctx, ids...)) {
		fmt.Println(string(result.Reply()), result.Err)
	}
	check(client.CloseJob(ctx, ids...))
	// Output:
	// ONE <nil>
	// TWO <nil>
	// THREE <nil>
}

func ExampleFlow() {
	ctx, client, worker, stop := connect()
	defer stop()

	count, sum := jobs.Define[string, int]("count"), jobs.Define[struct{}, int]("sum")
	count.Handle(worker, func(_ context.Context, _ *jobs.Job, text string) (int, error) { return len(strings.Fields(text)), nil })
	sum.Handle(worker, func(_ context.Context, job *jobs.Job, _ struct{}) (total int, _ error) {
		for _, input := range job.Frames[1:] {
			words, err := count.DecodeReply(input)
			if err != nil {
				return 0, err
			}
			total += words
		}
		return total, nil
	})
	defer start(worker)()

	var flow jobs.Flow
	a, b := count.Add(&flow, "all aboard"), count.Add(&flow, "full steam ahead")
	last := sum.Add(&flow, struct{}{}, jobs.After(a, b), jobs.Inputs())
	ids := must(client.SubmitFlow(ctx, &flow))
	fmt.Println(sum.Wait(ctx, client, ids[last]))
	// Output: 5 <nil>
}

func ExampleAfter() {
	ctx, client, worker, stop := connect()
	defer stop()
	worker.Handle("upper", upper)
	worker.Handle("join", func(_ context.Context, job *jobs.Job) ([]byte, error) {
		return bytes.Join(job.Frames, []byte(" ")), nil
	})
	defer start(worker)()

	ids := must(client.SubmitBatch(ctx, "upper", bytes.Fields([]byte("a b"))))
	callback := must(client.Submit(ctx, "join", []byte("got"), jobs.After(ids...), jobs.WhenEnded(), jobs.Inputs()))
	fmt.Printf("%s\n", must(client.Wait(ctx, callback)))
	// Output: got A B
}

func ExampleOrdered() {
	ctx, client, worker, stop := connect()
	defer stop()
	worker.Handle("ledger", func(_ context.Context, job *jobs.Job) ([]byte, error) {
		fmt.Printf("%s\n", job.Body)
		return nil, nil
	})
	defer start(worker)()

	ids := must(client.SubmitBatch(ctx, "ledger", bytes.Fields([]byte("open pay close")), jobs.Group("account-7"), jobs.Ordered(true)))
	must(client.WaitAll(ctx, ids...))
	// Output:
	// open
	// pay
	// close
}

func ExampleGather() {
	ctx, client, worker, stop := connect()
	defer stop()

	digest := jobs.Define[string, []string]("digest", jobs.Gather())
	id := must(digest.Submit(ctx, client, "a reply", jobs.Coalesce("ann")))
	must(digest.Submit(ctx, client, "a mention", jobs.Coalesce("ann")))

	digest.Handle(worker, func(_ context.Context, job *jobs.Job, _ string) (events []string, _ error) {
		for _, frame := range job.Frames {
			events = append(events, must(digest.DecodeArgs(frame)))
		}
		return events, nil
	})
	defer start(worker)()
	fmt.Printf("%q\n", must(digest.Wait(ctx, client, id)))
	// Output: ["a reply" "a mention"]
}

func ExampleClient_Cancel() {
	ctx, client, worker, stop := connect()
	defer stop()
	started, stopped := make(chan struct{}), make(chan error)
	worker.Handle("render", func(ctx context.Context, _ *jobs.Job) ([]byte, error) {
		close(started)
		<-ctx.Done()
		stopped <- context.Cause(ctx)
		return nil, ctx.Err()
	})
	defer start(worker)()

	id := must(client.Submit(ctx, "render", nil))
	<-started
	check(client.Cancel(ctx, id))
	fmt.Println(<-stopped)
	_, err := client.Wait(ctx, id)
	fmt.Println(errors.Is(err, jobs.ErrCancelled))
	// Output:
	// the job was cancelled
	// true
}

func ExamplePermanent() {
	ctx, client, worker, stop := connect()
	defer stop()
	worker.Handle("charge", func(_ context.Context, job *jobs.Job) ([]byte, error) {
		if job.Attempt == 1 {
			return nil, jobs.RetryAfter(10*time.Millisecond, errors.New("the bank is busy"))
		}
		return nil, jobs.Permanent(errors.New("the card has expired"))
	})
	defer start(worker)()

	id := must(client.Submit(ctx, "charge", nil))
	_, err := client.Wait(ctx, id)
	if failure, ok := errors.AsType[*jobs.FailedError](err); ok {
		fmt.Println(failure.Reason)
	}
	for _, attempt := range must(client.Status(ctx, id)).History {
		fmt.Println(attempt.Attempt, attempt.Result, attempt.Error)
	}
	// Output:
	// the card has expired
	// 1 retry the bank is busy
	// 2 failed the card has expired
}

func ExampleJob_SaveCheckpoint() {
	ctx, client, worker, stop := connect()
	defer stop()
	worker.Handle("export", func(ctx context.Context, job *jobs.Job) ([]byte, error) {
		page, _ := strconv.Atoi(job.Checkpoint) // empty on the first run
		if page == 2 {
			return []byte("exported"), nil
		}
		fmt.Println("attempt", job.Attempt, "copies page", page)
		job.Progress(fmt.Sprintf("%d of 2", page+1))
		if err := job.SaveCheckpoint(ctx, strconv.Itoa(page+1)); err != nil {
			return nil, err
		}
		return nil, jobs.Snooze(10 * time.Millisecond)
	})
	defer start(worker)()

	fmt.Printf("%s\n", must(client.Wait(ctx, must(client.Submit(ctx, "export", nil)))))
	// Output:
	// attempt 1 copies page 0
	// attempt 1 copies page 1
	// exported
}

func ExampleWorker_Run() {
	ctx, client, _, stop := connect()
	defer stop()
	id := must(client.Submit(ctx, "render", nil))

	running, shutDown := context.WithCancel(ctx) // in a program, signal.NotifyContext
	defer shutDown()
	worker := jobs.NewWorker(client, jobs.WorkerConfig{Grace: 10 * time.Millisecond})
	worker.Handle("render", func(ctx context.Context, job *jobs.Job) ([]byte, error) {
		shutDown()
		<-ctx.Done()
		return nil, errors.Join(ctx.Err(), job.SaveCheckpoint(ctx, "frame 70"))
	})
	check(worker.Run(running))

	status := must(client.Status(ctx, id))
	fmt.Println(status.State, status.Attempts, status.Checkpoint)
	// Output: pending 0 frame 70
}

func ExampleMiddleware() {
	server, stop := servertest.Example()
	defer stop()

	type tenantKey struct{}
	tenants := jobs.Middleware{
		Submit: func(next jobs.SubmitFunc) jobs.SubmitFunc {
			return func(ctx context.Context, submissions []jobs.Submission) ([]jobs.ID, error) {
				for _, s := range submissions {
					s.Meta["tenant"], _ = ctx.Value(tenantKey{}).(string)
				}
				return next(ctx, submissions)
			}
		},
		Handle: func(next jobs.Handler) jobs.Handler {
			return func(ctx context.Context, job *jobs.Job) ([]byte, error) {
				return next(context.WithValue(ctx, tenantKey{}, job.Meta["tenant"]), job)
			}
		},
	}
	client := must(jobs.NewClient(jobs.Config{Servers: []string{server.URL}, Middleware: []jobs.Middleware{tenants}}))
	defer client.Close()

	worker := jobs.NewWorker(client, jobs.WorkerConfig{})
	worker.Handle("whose", func(ctx context.Context, _ *jobs.Job) ([]byte, error) {
		return fmt.Append(nil, ctx.Value(tenantKey{})), nil
	})
	defer start(worker)()

	ctx := context.WithValue(context.Background(), tenantKey{}, "acme")
	fmt.Printf("%s\n", must(client.Wait(ctx, must(client.Submit(ctx, "whose", nil)))))
	// Output: acme
}

func ExampleZeroMQ() {
	server, stop := servertest.Example()
	defer stop()

	broker := must(mdpclient.New(mdpclient.Config{Brokers: []string{server.Endpoint}}))
	defer broker.Close()
	client := must(jobs.NewClient(jobs.Config{ZeroMQ: broker}))
	defer client.Close()

	worker := jobs.NewWorker(client, jobs.WorkerConfig{})
	worker.Handle("upper", upper)
	defer start(worker)()

	ctx := context.Background()
	fmt.Printf("%s\n", must(client.Wait(ctx, must(client.Submit(ctx, "upper", []byte("hello"))))))
	// Output: HELLO
}
