package servertest

import (
	"context"
	"strings"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

// Dial returns a client of the server, which is closed when the test ends.
func (s *Server) Dial() *tsp.Client {
	client, err := tsp.Dial(s.Endpoint)
	testkit.Must(s.t, err)
	s.t.Cleanup(func() { testkit.Must(s.t, client.Close()) })
	return client
}

// Work runs a worker until stop is called or the test ends. It reports progress
// to the server's feed, and to otherFeeds.
func (s *Server) Work(service string, handler mdpworker.Handler, otherFeeds ...string) (stop func()) {
	config := mdpworker.Config{Service: service, Brokers: []string{s.Endpoint}, Feeds: append(strings.Fields(s.Feed), otherFeeds...), Log: s.log}
	return testkit.Background(s.t, func(ctx context.Context) error { return mdpworker.Run(ctx, config, handler) })
}
