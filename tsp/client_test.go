package tsp_test

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/tsp"
)

func TestAJobsLifeByEveryRoute(t *testing.T) {
	t.Parallel()
	server := servertest.Start(t, func(s *config.Settings) { s.Freelance = []string{testkit.AnyPort} })
	dead := testkit.FreeEndpoint(t)
	for name, config := range map[string]tsp.Config{
		"broker":  {Brokers: []string{server.Endpoint}},
		"brokers": {Brokers: []string{dead, server.Endpoint}},
		"live":    {Servers: []string{dead, server.Freelance}},
		"in turn": {Servers: []string{dead, server.Freelance}, Strategy: tsp.TryInTurn},
		"all":     {Servers: []string{dead, server.Freelance}, Strategy: tsp.AskAll},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, client := testkit.Context(t), servertest.Connect(t, config, config.Brokers...)
			id, err := client.Submit(ctx, name, testkit.Frames("", "\x00", "")...)
			testkit.Must(t, err)
			_, err = client.Reply(ctx, id)
			testkit.WantIs(t, err, tsp.ErrPending)

			servertest.Echo(t, name, server.Endpoint)
			wantReply(t, client, id, "", "\x00", "")
			if status, err := client.Status(ctx, id); err != nil || status.ID != id || status.State != tsp.StateDone {
				t.Errorf("got %+v, %v", status, err)
			}
			testkit.Must(t, client.CloseJob(ctx, id))
			_, err = client.Wait(ctx, id)
			testkit.WantIs(t, err, tsp.ErrUnknown)
		})
	}
}

func TestBadSubmissionsNeedNoServer(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), servertest.Connect(t, tsp.Config{}, testkit.FreeEndpoint(t))
	_, noBody := client.Submit(ctx, "echo")
	_, badName := client.Submit(ctx, tsp.ServiceClose, nil)
	_, badOption := client.SubmitWith(ctx, "echo", tsp.Options{TTL: -1}, nil)
	_, manyFrames := client.Submit(ctx, "echo", make([][]byte, tsp.MaxFrames+1)...)
	_, manyJobs := client.SubmitBatch(ctx, "echo", tsp.Options{}, make([][]byte, tsp.MaxBatch+1))
	for err, want := range map[error]tsp.Code{
		noBody: tsp.CodeInvalid, badName: tsp.CodeInvalid, badOption: tsp.CodeInvalid, manyFrames: tsp.CodeTooLarge, manyJobs: tsp.CodeTooLarge,
	} {
		testkit.Same(t, codeOf(err), want)
	}
}

func TestConcurrentSubmitsEachGetTheirOwnJob(t *testing.T) {
	t.Parallel()
	server := servertest.Start(t, func(s *config.Settings) { s.MaxSize = 1000 })
	ctx, client := testkit.Context(t), servertest.Connect(t, tsp.Config{}, server.Endpoint)
	servertest.Echo(t, "echo", server.Endpoint)
	var callers errgroup.Group
	for i := range 300 {
		callers.Go(func() error {
			body, oversize := fmt.Sprintf("%100d", i), i%50 == 7
			if oversize {
				body = strings.Repeat(body, 11)
			}
			id, err := client.Submit(ctx, "echo", []byte(body))
			if oversize && codeOf(err) == tsp.CodeTooLarge {
				return nil
			} else if oversize || err != nil {
				return fmt.Errorf("job %d: %w", i, err)
			}
			if reply, err := client.Wait(ctx, id); err != nil || string(reply[0]) != body {
				return fmt.Errorf("job %d: got %q, %w", i, reply, err)
			}
			return nil
		})
	}
	testkit.Must(t, callers.Wait())
}

func TestThousandsOfWaitsStarveNothingAndSurviveARestart(t *testing.T) {
	t.Parallel()
	server := servertest.Start(t)
	ctx, client := testkit.Context(t), servertest.Connect(t, tsp.Config{}, server.Endpoint)
	idle, err := client.Submit(ctx, "nobody", nil)
	testkit.Must(t, err)
	late, err := client.Submit(ctx, "echo", []byte("late"))
	testkit.Must(t, err)

	const crowd = 2000
	waiting, release := context.WithCancel(t.Context())
	var waiters sync.WaitGroup
	defer waiters.Wait()
	defer release()
	for range crowd {
		waiters.Go(func() {
			if _, err := client.Wait(waiting, idle); waiting.Err() == nil {
				t.Errorf("a Wait ended with %v", err)
			}
		})
	}
	testkit.Until(t, "all wait", func() bool { return client.Waiters() == crowd })
	for range 20 {
		_, err := client.Submit(ctx, "other", nil)
		testkit.Must(t, err)
	}
	server.Restart()
	servertest.Echo(t, "echo", server.Endpoint)
	wantReply(t, client, late, "late")
}

func TestWaitOutlastsALongOutage(t *testing.T) {
	t.Parallel()
	server := servertest.Start(t)
	ctx, client := testkit.Context(t), servertest.Connect(t, tsp.Config{}, server.Endpoint)
	id, err := client.Submit(ctx, "echo", []byte("x"))
	testkit.Must(t, err)
	short, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	_, err = client.Wait(short, id)
	testkit.WantIs(t, err, tsp.ErrPending, context.DeadlineExceeded)

	server.Stop()
	var waiter errgroup.Group
	waiter.Go(func() error {
		_, err := client.Wait(ctx, id)
		return err
	})
	_, err = client.Reply(ctx, id)
	testkit.WantIs(t, err, tsp.ErrNoBroker)
	server.Restart()
	servertest.Echo(t, "echo", server.Endpoint)
	testkit.Must(t, waiter.Wait())
}

func TestRequestThatNoSocketTakesIsTooLarge(t *testing.T) {
	t.Parallel()
	server := servertest.Start(t, func(s *config.Settings) {
		s.MaxSize, s.MaxReplySize, s.Freelance = 1000, 1000, []string{testkit.AnyPort}
	})
	job := make([]byte, socket.Headroom(1000)+1)
	for _, config := range []tsp.Config{{Brokers: []string{server.Endpoint}}, {Servers: []string{server.Freelance}}} {
		_, err := servertest.Connect(t, config, config.Brokers...).Submit(testkit.Context(t), "echo", job)
		if !strings.Contains(fmt.Sprint(err), "--max-size") || config.Brokers != nil && codeOf(err) != tsp.CodeTooLarge {
			t.Errorf("%+v: got %v", config, err)
		}
	}
}

func TestBinaryStarFailover(t *testing.T) {
	t.Parallel()
	states := []string{testkit.FreeEndpoint(t), testkit.FreeEndpoint(t)}
	var pair []*servertest.Server
	for i, role := range []string{"primary", "backup"} {
		pair = append(pair, servertest.StartBroker(t, func(s *config.Settings) { s.Star, s.StarBind, s.StarPeer = role, states[i], states[1-i] }))
	}
	brokers := []string{pair[0].Endpoint, pair[1].Endpoint}
	servertest.Start(t, beside(brokers...))
	servertest.Echo(t, "echo", brokers...)
	client := servertest.Connect(t, tsp.Config{}, brokers...)
	for _, dying := range pair {
		id, err := client.Submit(testkit.Context(t), "echo", []byte("x"))
		testkit.Must(t, err)
		wantReply(t, client, id, "x")
		dying.Stop()
	}
}

func BenchmarkSubmit(b *testing.B) {
	for name, options := range map[string]tsp.Options{"merged": {}, "alone": {Priority: new(0)}} {
		b.Run(name, func(b *testing.B) {
			client, job := servertest.Connect(b, tsp.Config{}, servertest.Start(b).Endpoint), make([]byte, 256)
			b.SetParallelism(32)
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					if _, err := client.SubmitWith(b.Context(), "echo", options, job); err != nil {
						b.Error(err)
					}
				}
			})
		})
	}
}

func TestClientsLinkNoServerCode(t *testing.T) {
	t.Parallel()
	packages := testkit.Run(t, "go", "list", "-deps", ".", "../mdpclient", "../mdpworker")
	testkit.WantText(t, packages, "pebbe/zmq4")
	if heavy := regexp.MustCompile(`(?m)^(.*(bbolt|pgx|viper|cobra|prometheus).*|net/http)$`).FindAllString(packages, -1); heavy != nil {
		t.Errorf("the client packages link %q", heavy)
	}
}
