package mdpworker_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/titanic/titanic/feed"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

func ExampleRun() {
	server, stop := servertest.Example()
	defer stop()
	ctx := submitOne(server, tsp.Options{}) // a program would use signal.NotifyContext

	config := mdpworker.Config{Service: "upper", Brokers: []string{server.Endpoint}, Concurrency: 4}
	check(mdpworker.Run(ctx, config, func(_ context.Context, request *mdpworker.Request) ([][]byte, error) {
		return [][]byte{bytes.ToUpper(request.Body[0])}, nil
	}))
	// Output: reply: [HELLO]
}

func ExamplePermanent() {
	server, stop := servertest.Example()
	defer stop()
	ctx := submitOne(server, tsp.Options{})

	config := mdpworker.Config{Service: "upper", Brokers: []string{server.Endpoint}}
	check(mdpworker.Run(ctx, config, func(_ context.Context, request *mdpworker.Request) ([][]byte, error) {
		fmt.Println("attempt", request.Attempt)
		if request.Attempt == 1 {
			return nil, errors.New("the database is away") // retried
		}
		return nil, mdpworker.Permanent(errors.New("no such customer"))
	}))
	// Output:
	// attempt 1
	// attempt 2
	// failed: no such customer
}

func ExampleIdempotent() {
	handler := mdpworker.Idempotent(func(context.Context, *mdpworker.Request) ([][]byte, error) {
		fmt.Println("printing the ticket")
		return [][]byte{[]byte("cabin B52")}, nil
	}, mdpworker.CacheLimits{Entries: 1000})

	// Run would make these calls if the first reply were lost.
	for attempt := 1; attempt <= 2; attempt++ {
		reply, err := handler(context.Background(), &mdpworker.Request{UUID: "019b3a7c52f07d1e8a4b6c9d0e1f2a3b", Attempt: attempt})
		check(err)
		fmt.Printf("%s\n", reply[0])
	}
	// Output:
	// printing the ticket
	// cabin B52
	// cabin B52
}

func ExampleRequest_Progress() {
	server, stop := servertest.Example(func(s *config.Settings) { s.Feed = []string{testkit.AnyPort} })
	defer stop()
	ctx := submitOne(server, tsp.Options{})
	watcher, err := feed.Subscribe(ctx, feed.Config{Servers: []string{server.Feed}}, feed.Options{})
	check(err)
	defer watcher.Close()

	config := mdpworker.Config{Service: "upper", Brokers: []string{server.Endpoint}}
	check(mdpworker.Run(ctx, config, func(_ context.Context, request *mdpworker.Request) ([][]byte, error) {
		if err := request.Progress("half way"); err != nil {
			return nil, err
		}
		for watcher.Get(feed.Progress+request.UUID) == nil { // in place of the other half
			time.Sleep(10 * time.Millisecond)
		}
		fmt.Printf("the feed says: %s\n", watcher.Get(feed.Progress+request.UUID))
		return request.Body, nil
	}))
	// Output:
	// the feed says: half way
	// reply: [hello]
}

func ExampleRequest_SaveCheckpoint() {
	server, stop := servertest.Example()
	defer stop()
	ctx := submitOne(server, tsp.Options{})

	config := mdpworker.Config{Service: "upper", Brokers: []string{server.Endpoint}}
	check(mdpworker.Run(ctx, config, func(ctx context.Context, request *mdpworker.Request) ([][]byte, error) {
		fmt.Printf("attempt %d starts from %q\n", request.Attempt, request.Checkpoint)
		switch request.Checkpoint {
		case "":
			return nil, cmp.Or(request.SaveCheckpoint(ctx, "ordered"), mdpworker.Snooze(10*time.Millisecond))
		case "ordered":
			return nil, cmp.Or(request.SaveCheckpoint(ctx, "paid"), mdpworker.RetryAfter(10*time.Millisecond, errors.New("the printer is busy")))
		}
		return request.Body, nil
	}))
	// Output:
	// attempt 1 starts from ""
	// attempt 1 starts from "ordered"
	// attempt 2 starts from "paid"
	// reply: [hello]
}

// submitOne submits "hello" to "upper", prints the outcome, and then ends the
// context that it returns.
func submitOne(server *servertest.Server, options tsp.Options) context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		defer cancel()
		client, err := tsp.Dial(server.Endpoint)
		check(err)
		defer client.Close()
		id, err := client.SubmitWith(ctx, "upper", options, []byte("hello"))
		check(err)
		if reply, err := client.Wait(ctx, id); err != nil {
			fmt.Println(err)
		} else {
			fmt.Printf("reply: %s\n", reply)
		}
	}()
	return ctx
}

var check = servertest.Must
