// Package servertest runs real servers in process, on loopback, for tests and examples.
package servertest

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server"
	"github.com/titanic/titanic/internal/testing/testkit"
)

// Server is a running Titanic server or lone broker.
type Server struct {
	// Endpoint is its broker: the built-in one, or the first that it joins.
	Endpoint string
	// URL is its HTTP address. The others are empty unless the settings turn them on.
	URL, Feed, Freelance, Trace string
	// Settings has the ports that were chosen. Changes apply at Restart.
	Settings config.Settings

	t    testing.TB
	log  *slog.Logger
	run  func(context.Context, config.Settings, server.Options) error
	stop func() error
}

// Start runs Titanic until the test ends, with its own data and free ports.
func Start(t testing.TB, adjust ...func(*config.Settings)) *Server {
	t.Helper()
	return start(t, server.Run, adjust)
}

// StartBroker runs a lone broker until the test ends.
func StartBroker(t testing.TB, adjust ...func(*config.Settings)) *Server {
	t.Helper()
	return start(t, server.RunBroker, adjust)
}

func start(t testing.TB, run func(context.Context, config.Settings, server.Options) error, adjust []func(*config.Settings)) *Server {
	t.Helper()
	s := &Server{t: t, log: testkit.Log(t), run: run, Settings: settings(t.TempDir(), adjust)}
	testkit.Must(t, s.launch())
	t.Cleanup(s.Stop)
	return s
}

// Example is Start for runnable examples, which have no testing.TB. It panics on failure.
func Example(adjust ...func(*config.Settings)) (s *Server, stop func()) {
	dir, err := os.MkdirTemp("", "titanic-example-")
	Must(err)
	s = &Server{log: slog.New(slog.DiscardHandler), run: server.Run, Settings: settings(dir, adjust)}
	if err := s.launch(); err != nil {
		panic(errors.Join(err, os.RemoveAll(dir)))
	}
	return s, func() { Must(errors.Join(s.stop(), os.RemoveAll(dir))) }
}

// Must is testkit.Must for runnable examples: it panics on an error.
func Must(err error) {
	if err != nil {
		panic(err)
	}
}

func settings(dir string, adjust []func(*config.Settings)) config.Settings {
	s := config.Default()
	s.Bind, s.HTTP, s.Data = testkit.AnyPort, "127.0.0.1:0", dir
	for _, f := range adjust {
		f(&s)
	}
	return s
}

// Stop stops the server as SIGTERM would. It may be called again.
func (s *Server) Stop() {
	if err := s.stop(); err != nil {
		s.t.Errorf("the server failed: %v", err)
	}
}

// Restart stops the server if it runs, and starts it on the same data and ports.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	testkit.Must(s.t, s.launch())
}

func (s *Server) launch() error {
	ctx, cancel := context.WithCancel(context.Background())
	ready, ended := make(chan server.Addresses, 1), make(chan error, 1)
	go func() {
		ended <- s.run(ctx, s.Settings, server.Options{Log: s.log, Version: "test", OnReady: func(a server.Addresses) { ready <- a }})
	}()
	select {
	case err := <-ended:
		cancel()
		return err
	case addresses := <-ready:
		s.adopt(addresses)
	}
	s.stop = sync.OnceValue(func() error {
		cancel()
		return <-ended
	})
	return nil
}

func (s *Server) adopt(a server.Addresses) {
	s.Endpoint, s.URL, s.Feed, s.Freelance, s.Trace = a.Broker, a.HTTP, a.Feed, a.Freelance, a.Trace
	if a.Broker == "" {
		s.Endpoint = s.Settings.Brokers[0]
	} else {
		s.Settings.Bind = a.Broker
	}
	_, s.Settings.HTTP, _ = strings.Cut(a.HTTP, "://")
	s.Settings.Feed, s.Settings.Freelance, s.Settings.Trace = strings.Fields(a.Feed), strings.Fields(a.Freelance), a.Trace
}
