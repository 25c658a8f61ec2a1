package feed_test

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/feed"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server/feedserver"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/feedtest"
	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

func configFor(t testing.TB, endpoints ...string) feed.Config {
	return feed.Config{Servers: endpoints, Log: testkit.Log(t)}
}

func subscribe(t testing.TB, config feed.Config, options feed.Options) *feed.Subscriber {
	t.Helper()
	options.Timeout = cmp.Or(options.Timeout, testkit.Timeout)
	sub, err := feed.Subscribe(t.Context(), config, options)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = sub.Close() }) // the tests check how it ends
	return sub
}

// recorder is a handler that keeps updates as "KEY VALUE", with a job's state for its value.
type recorder chan string

func newRecorder() recorder { return make(recorder, 1000) }

func (r recorder) handle(_ context.Context, u feed.Update) error {
	value := string(u.Value)
	if status := (wire.Status{}); json.Unmarshal(u.Value, &status) == nil {
		value = string(status.State)
	} else if u.Value == nil {
		value = "gone"
	}
	if u.Initial {
		value += " at first"
	}
	r <- u.Key + " " + value
	return nil
}

func (r recorder) expect(t *testing.T, key, value string) {
	t.Helper()
	testkit.Same(t, testkit.Receive(t, "an update", r), key+" "+value)
}

func TestReplicaFollowsItsSubtree(t *testing.T) {
	t.Parallel()
	jobs := feedtest.NewStore(t)
	old := jobs.Add("a", 1)[0]
	jobs.Add("b", 1)
	server, got := feedtest.Start(t, jobs, feedserver.Config{}), newRecorder()
	sub := subscribe(t, configFor(t, server.Endpoint()), feed.Options{Subtree: feed.JobsOf("a"), Handler: got.handle})
	if all := sub.All(); len(all) != 1 || sub.Get(feed.JobKey("a", old)) == nil {
		t.Errorf("the replica is %s", all)
	}
	got.expect(t, feed.JobKey("a", old), "pending at first")
	jobs.Add("b", 1)
	got.expect(t, feed.JobKey("a", jobs.Add("a", 1)[0]), "pending")
	jobs.Remove(old)
	got.expect(t, feed.JobKey("a", old), "gone")
	testkit.Same(t, sub.Get(feed.JobKey("a", old)), nil)
	testkit.Must(t, sub.Close())
}

func TestHandlerHearsWhatChangedMeanwhile(t *testing.T) {
	t.Parallel()
	for _, fault := range []string{"missed changes", "restart", "failover"} {
		t.Run(fault, func(t *testing.T) {
			jobs := feedtest.NewStore(t)
			ids := jobs.Add("a", 3)
			server, got := feedtest.Start(t, jobs, feedserver.Config{}), newRecorder()
			config := configFor(t, server.Endpoint())
			if fault == "failover" {
				config.Servers = append(config.Servers, testkit.FreeEndpoint(t))
			}
			subscribe(t, config, feed.Options{Subtree: feed.Jobs, Handler: got.handle})
			for _, id := range ids {
				got.expect(t, feed.JobKey("a", id), "pending at first")
			}

			change := func() {
				jobs.Finish("a", 1)
				jobs.Remove(ids[1])
				ids = append(ids, jobs.Add("b", 1)...)
			}
			if fault == "missed changes" {
				jobs.Unheard(change)
			} else {
				server.Stop()
				change()
				feedtest.Start(t, jobs, feedserver.Config{Endpoint: config.Servers[len(config.Servers)-1]})
			}
			got.expect(t, feed.JobKey("a", ids[0]), "done")
			got.expect(t, feed.JobKey("a", ids[1]), "gone")
			got.expect(t, feed.JobKey("b", ids[3]), "pending")
			got.expect(t, feed.JobKey("c", jobs.Add("c", 1)[0]), "pending")
		})
	}
}

func TestReplicasThatJoinUnderLoadAgreeWithTheStore(t *testing.T) {
	t.Parallel()
	jobs := feedtest.NewStore(t)
	config := configFor(t, feedtest.Start(t, jobs, feedserver.Config{}).Endpoint())
	stop := testkit.Background(t, func(ctx context.Context) error {
		for ctx.Err() == nil {
			ids := jobs.Add("a", 20)
			jobs.Finish("a", 15)
			jobs.Remove(ids[:10]...)
		}
		return nil
	})
	var subs []*feed.Subscriber
	for range 4 {
		subs = append(subs, subscribe(t, config, feed.Options{}))
	}
	stop()
	want := fmt.Sprint(subscribe(t, config, feed.Options{}).All())
	for _, sub := range subs {
		testkit.Until(t, "the replica is complete", func() bool { return fmt.Sprint(sub.All()) == want })
	}
}

func TestSlowHandlerEndsTheSubscription(t *testing.T) {
	t.Parallel()
	for limit, options := range map[string]feed.Options{"MaxBacklog": {MaxBacklog: 10}, "MaxLag": {MaxLag: 50 * time.Millisecond}} {
		t.Run(limit, func(t *testing.T) {
			jobs := feedtest.NewStore(t)
			server := feedtest.Start(t, jobs, feedserver.Config{})
			options.Handler = func(ctx context.Context, _ feed.Update) error {
				<-ctx.Done()
				return ctx.Err()
			}
			sub := subscribe(t, configFor(t, server.Endpoint()), options)
			jobs.Add("a", 20)
			testkit.WantIs(t, sub.Wait(), feed.ErrTooSlow)
			testkit.WantError(t, sub.Wait(), limit)
		})
	}
}

func TestFirstSnapshotIsNoLagAndAHandlersErrorEnds(t *testing.T) {
	t.Parallel()
	jobs := feedtest.NewStore(t)
	jobs.Add("a", 60)
	enough, seen := errors.New("enough"), 0
	sub := subscribe(t, configFor(t, feedtest.Start(t, jobs, feedserver.Config{}).Endpoint()), feed.Options{
		Subtree: feed.Jobs, MaxBacklog: 1, MaxLag: time.Millisecond,
		Handler: func(context.Context, feed.Update) error {
			time.Sleep(10 * time.Millisecond)
			if seen++; seen == 60 {
				return enough
			}
			return nil
		},
	})
	testkit.WantIs(t, sub.Wait(), enough)
}

func TestSubscribeErrors(t *testing.T) {
	t.Parallel()
	keys := brokertest.NewKeys(t)
	secure, absent := feedtest.Start(t, feedtest.NewStore(t), feedserver.Config{Curve: keys.Server}).Endpoint(), testkit.FreeEndpoint(t)
	subscribe(t, feed.Config{Servers: []string{secure}, Curve: keys.Client}, feed.Options{})

	for _, key := range []*curve.Client{keys.Worker, nil} {
		_, err := feed.Subscribe(t.Context(), feed.Config{Servers: []string{secure}, Curve: key}, feed.Options{Timeout: testkit.Timeout})
		// A server may hang up on a client with no key before it says why.
		if err == nil || !strings.Contains(err.Error(), "CurveZMQ") || key != nil && !errors.Is(err, curve.ErrRefused) {
			t.Errorf("the wrong key gives %v", err)
		}
	}
	_, err := feed.Subscribe(t.Context(), configFor(t, absent), feed.Options{Timeout: 100 * time.Millisecond})
	testkit.WantIs(t, err, feed.ErrNoServer)
	testkit.WantError(t, err, absent)
	for _, options := range []feed.Options{{Subtree: "/jobs"}, {Subtree: "/jobs/a b/"}, {Parallel: -1}} {
		if _, err := feed.Subscribe(t.Context(), configFor(t, absent), options); err == nil || errors.Is(err, feed.ErrNoServer) {
			t.Errorf("%+v gives %v", options, err)
		}
	}
	for _, config := range []feed.Config{{}, configFor(t, "5556")} {
		_, err := feed.Subscribe(t.Context(), config, feed.Options{})
		testkit.WantError(t, err)
	}
}

func TestFeedCoversEveryServerOfADatabase(t *testing.T) {
	t.Parallel()
	database := pgtest.New(t)
	share := func(s *config.Settings) { s.Postgres, s.Feed = database.URL(), []string{testkit.FreeEndpoint(t)} }
	first, second := servertest.Start(t, share), servertest.Start(t, share)
	sub := subscribe(t, configFor(t, first.Feed, second.Feed), feed.Options{})
	await := func(key, text string) {
		t.Helper()
		testkit.Until(t, key+" shows "+text, func() bool { return strings.Contains(string(sub.Get(key)), text) })
	}
	client := second.Dial()
	submit := func(service string) tsp.ID {
		id, err := client.SubmitWith(t.Context(), service, tsp.Options{Envelope: new(true)}, []byte("x"))
		testkit.Must(t, err)
		await(feed.JobKey(service, id), `"pending"`)
		return id
	}

	id := submit("resize")
	await(feed.ServiceKey("resize"), `"pending":1`)
	stopWorker := second.Work("resize", func(_ context.Context, r *mdpworker.Request) ([][]byte, error) {
		return r.Body, r.Progress("half")
	}, first.Feed)
	await(feed.JobKey("resize", id), `"done"`)
	await(feed.ProgressKey(id), "half")
	stopWorker()

	first.Stop()
	testkit.Must(t, client.CloseJob(t.Context(), id))
	testkit.Until(t, "the closed job is gone", func() bool { return sub.Get(feed.JobKey("resize", id)) == nil })

	testkit.Must(t, database.Crash(t.Context()))
	testkit.Must(t, database.Restart(t.Context()))
	testkit.Until(t, "the server has its database back", func() bool {
		_, err := client.Submit(t.Context(), "check", []byte("x"))
		return err == nil
	})
	submit("after")
}
