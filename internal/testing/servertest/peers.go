package servertest

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"sync"
	"testing"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

// Connect returns a client that is closed when the test ends.
func Connect(t testing.TB, config tsp.Config, brokers ...string) *tsp.Client {
	config.Brokers = brokers
	client, err := tsp.NewClient(config)
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, client.Close()) })
	return client
}

// Dial connects to the server.
func (s *Server) Dial() *tsp.Client { return Connect(s.t, tsp.Config{}, s.Endpoint) }

// Echo returns the jobs of a service as their replies, until the test ends.
func Echo(t testing.TB, service string, brokers ...string) {
	config := mdpworker.Config{Service: service, Brokers: brokers, Concurrency: 8, Log: testkit.Log(t)}
	echo := func(_ context.Context, r *mdpworker.Request) ([][]byte, error) { return r.Body, nil }
	testkit.Background(t, func(ctx context.Context) error { return mdpworker.Run(ctx, config, echo) })
}

// Work runs a worker until stop is called or the test ends. It reports progress
// to the server's feed, and to otherFeeds.
func (s *Server) Work(service string, handler mdpworker.Handler, otherFeeds ...string) (stop func()) {
	config := mdpworker.Config{Service: service, Brokers: []string{s.Endpoint}, Feeds: append(strings.Fields(s.Feed), otherFeeds...), Log: s.log}
	return testkit.Background(s.t, func(ctx context.Context) error { return mdpworker.Run(ctx, config, handler) })
}

// ExampleWithWorker is Example with Freelance on, and with a worker of "upper" that fails empty jobs.
func ExampleWithWorker() (s *Server, stop func()) {
	s, stopServer := Example(func(s *config.Settings) { s.Freelance = []string{testkit.AnyPort} })
	upper := func(_ context.Context, request *mdpworker.Request) ([][]byte, error) {
		if len(request.Body[0]) == 0 {
			return nil, mdpworker.Permanent(errors.New("there is no text"))
		}
		return [][]byte{bytes.ToUpper(bytes.Join(request.Body, nil))}, nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	var worker sync.WaitGroup
	worker.Go(func() {
		Must(mdpworker.Run(ctx, mdpworker.Config{Service: "upper", Brokers: []string{s.Endpoint}}, upper))
	})
	return s, func() {
		cancel()
		worker.Wait()
		stopServer()
	}
}
