package feed_test

import (
	"context"
	"strings"
	"testing"

	"github.com/titanic/titanic/feed"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/feedtest"
	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

func TestFeedCoversEveryServerOfADatabase(t *testing.T) {
	t.Parallel()
	database := pgtest.New(t)
	share := func(s *config.Settings) { s.Postgres, s.Feed = database.URL(), []string{feedtest.FreeEndpoint(t)} }
	first, second := servertest.Start(t, share), servertest.Start(t, share)
	feeds := []string{first.Feed, second.Feed}
	sub := subscribe(t, configFor(t, feeds...), feed.Options{})
	await := func(key, text string) {
		t.Helper()
		testkit.Until(t, key+" shows "+text, func() bool { return strings.Contains(string(sub.Get(key)), text) })
	}
	client, err := tsp.Dial(second.Endpoint)
	testkit.Must(t, err)
	defer func() { testkit.Must(t, client.Close()) }()
	submit := func(service string) tsp.ID {
		id, err := client.SubmitWith(t.Context(), service, tsp.Options{Envelope: new(true)}, []byte("x"))
		testkit.Must(t, err)
		await(feed.JobKey(service, id), `"pending"`)
		return id
	}

	id := submit("resize")
	await(feed.ServiceKey("resize"), `"pending":1`)
	ctx, stopWorker := context.WithCancel(t.Context())
	defer stopWorker()
	stopped := make(chan error, 1)
	go func() {
		stopped <- mdpworker.Run(ctx, mdpworker.Config{Service: "resize", Brokers: []string{second.Endpoint}, Feeds: feeds},
			func(_ context.Context, r *mdpworker.Request) ([][]byte, error) { return r.Body, r.Progress("half") })
	}()
	await(feed.JobKey("resize", id), `"done"`)
	await(feed.ProgressKey(id), "half")
	stopWorker()
	testkit.Must(t, testkit.Receive(t, "the worker's end", stopped))

	first.Stop()
	testkit.Must(t, client.CloseJob(t.Context(), id))
	testkit.Until(t, "the closed job is gone", func() bool { return sub.Get(feed.JobKey("resize", id)) == nil })

	testkit.Must(t, database.Crash(t.Context()))
	testkit.Must(t, database.Restart(t.Context()))
	testkit.Until(t, "the server has its database back", func() bool {
		_, err := client.Submit(t.Context(), "probe", []byte("x"))
		return err == nil
	})
	submit("after")
}
