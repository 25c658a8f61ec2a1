package feed_test

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/titanic/titanic/feed"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/tsp"
)

// exampleServer stands for titanic serve --feed, holding one job of the service "resize".
func exampleServer() (endpoint string, job tsp.ID, stop func()) {
	server, stop := servertest.Example(func(s *config.Settings) { s.Feed = []string{testkit.AnyPort} })
	client, err := tsp.Dial(server.Endpoint)
	check(err)
	job, err = client.Submit(context.Background(), "resize", []byte("cat.png"))
	check(err)
	check(client.Close())
	return server.Feed, job, stop
}

var check = servertest.Must

func ExampleSubscribe() {
	endpoint, _, stop := exampleServer()
	defer stop()

	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	sub, err := feed.Subscribe(ctx, feed.Config{Servers: []string{endpoint}}, feed.Options{
		Subtree:  feed.JobsOf("resize"),
		Parallel: 4,
		MaxLag:   10 * time.Second,
		Handler: func(_ context.Context, u feed.Update) error {
			if u.Value == nil {
				return nil // the job was closed
			}
			var job tsp.Status
			if err := json.Unmarshal(u.Value, &job); err != nil {
				return err
			}
			fmt.Println(job.Service, job.State)
			cancel() // a real program would go on
			return nil
		},
	})
	if err == nil {
		err = sub.Wait() // feed.ErrTooSlow if the handler falls behind
	}
	fmt.Println(err)
	// Output:
	// resize pending
	// context canceled
}

func ExampleSubscriber_Get() {
	endpoint, _, stop := exampleServer()
	defer stop()

	sub, err := feed.Subscribe(context.Background(), feed.Config{Servers: []string{endpoint}}, feed.Options{Subtree: feed.Services})
	check(err)
	var counts feed.Counts
	check(json.Unmarshal(sub.Get(feed.ServiceKey("resize")), &counts))
	fmt.Println(counts.Pending, "pending")
	check(sub.Close())
	// Output: 1 pending
}

func ExampleReporter() {
	endpoint, job, stop := exampleServer()
	defer stop()
	servers := feed.Config{Servers: []string{endpoint}}

	reporter, err := feed.NewReporter(servers)
	check(err)
	check(reporter.Report(job, "3 of 10 sizes", time.Minute))

	reports := make(chan []byte, 1)
	sub, err := feed.Subscribe(context.Background(), servers, feed.Options{
		Subtree: feed.Progress,
		Handler: func(_ context.Context, u feed.Update) error {
			reports <- u.Value
			return nil
		},
	})
	check(err)
	fmt.Printf("%s\n", <-reports)
	check(sub.Close())
	check(reporter.Close())
	// Output: 3 of 10 sizes
}
