// Package feedtest runs a real feed on a real store, for tests.
package feedtest

import (
	"slices"
	"sync"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/feedserver"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// Store is a store with shorthands, whose events to the feed can be lost.
type Store struct {
	store.Store
	t testing.TB

	mu        sync.Mutex
	muted     bool
	listeners []store.Listener
}

// NewStore opens a store that lasts as long as the test.
func NewStore(t testing.TB) *Store {
	bolt, err := store.Open(t.Context(), t.TempDir(), store.Options{})
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, bolt.Close()) })
	return &Store{Store: bolt, t: t}
}

// Add submits n jobs in one commit.
func (s *Store) Add(service string, n int) []uuid.UUID {
	receipt := s.Submit(s.t.Context(), []store.Submission{{Service: service, Bodies: slices.Repeat([][][]byte{testkit.Frames("secret body")}, n)}})[0]
	testkit.Must(s.t, receipt.Err)
	return receipt.IDs
}

// Finish runs up to n jobs to their end.
func (s *Store) Finish(service string, n int) {
	claims, err := s.Claim(s.t.Context(), service, n, 1<<30)
	testkit.Must(s.t, err)
	outcomes := make([]store.Outcome, len(claims))
	for i, claim := range claims {
		outcomes[i] = store.Outcome{ID: claim.Job.ID, Reply: testkit.Frames("secret reply")}
	}
	testkit.Must(s.t, s.Settle(s.t.Context(), outcomes))
}

// Remove closes jobs.
func (s *Store) Remove(ids ...uuid.UUID) { testkit.Must(s.t, s.Forget(s.t.Context(), ids)) }

// Listen is the store's, but for Unheard.
func (s *Store) Listen(listener store.Listener) (stop func()) {
	s.mu.Lock()
	s.listeners = append(s.listeners, listener)
	s.mu.Unlock()
	return s.Store.Listen(store.Listener{Changed: func(changes []store.Change) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !s.muted {
			listener.Changed(changes)
		}
	}})
}

// Unheard keeps what f changes from the listeners, and then tells them that
// they have missed something, as a store that lost its database does.
func (s *Store) Unheard(f func()) {
	s.mu.Lock()
	s.muted = true
	s.mu.Unlock()
	f()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.muted = false
	for _, listener := range s.listeners {
		listener.Missed()
	}
}

// Server is a running feed.
type Server struct {
	*feedserver.Server
	// Stop ends it before the test does.
	Stop func()
}

// Start runs a feed, on free ports unless config names one. adjust runs first.
func Start(t testing.TB, jobs store.Store, config feedserver.Config, adjust ...func(*feedserver.Server)) Server {
	if config.Log = testkit.Log(t); config.Endpoint == "" {
		config.Endpoint = testkit.FreeEndpoint(t)
	}
	server, err := feedserver.New(jobs, config)
	testkit.Must(t, err)
	for _, f := range adjust {
		f(server)
	}
	return Server{Server: server, Stop: testkit.Background(t, server.Run)}
}
