// Package live holds what a running server knows and its store does not.
package live

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/mdp"
)

const readTimeout = 3 * time.Second

// Source reads the State. It may be called on any goroutine but the socket
// loop's, and its result belongs to the caller.
type Source func(ctx context.Context) (State, error)

// Read calls s with a deadline, so that a stuck loop gives an error and not a hang.
func (s Source) Read(ctx context.Context) (State, error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	state, err := s(ctx)
	if err != nil {
		return State{}, fmt.Errorf("the socket loop does not answer: %w", err)
	}
	return state, nil
}

// NoWorker returns a test of whether a service is known to have no worker. It reads
// the State a few times a second at most, however many clients ask.
func (s Source) NoWorker() func(ctx context.Context, service string) bool {
	const maxAge = 250 * time.Millisecond
	var mu sync.Mutex
	var state State
	var readAt time.Time
	return func(ctx context.Context, service string) bool {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(readAt) > maxAge {
			state, _ = s.Read(ctx) // The zero State knows of nothing.
			readAt = time.Now()
		}
		presence := state.WorkersOf(service)
		return presence.Workers == 0 && presence.Certainty >= link.StandardMMI && !state.Leased[service]
	}
}

// State is the state of a server's connections at one moment.
type State struct {
	// Links lists each broker in use, a built-in or lone one included.
	Links []Link
	// Workers is by service, and OtherWorkers holds for services not in it.
	Workers      map[string]link.Presence
	OtherWorkers link.Presence
	// Overdue counts, by service, the attempts that have timed out or were told to
	// stop, but are known to be still running.
	Overdue map[string]int
	// Leased says which services have workers that take leases, and so need no broker.
	Leased map[string]bool
	// Limits is by service, and OtherLimits holds for services not in it.
	Limits      map[string]Limits
	OtherLimits Limits
	// Broker is the one in this process, or nil.
	Broker *Broker
}

// Limits is what bounds a service's attempts, and how this server stands to that.
type Limits struct {
	Concurrency, GroupConcurrency int     // zero means none
	Rate                          float64 // attempts a second

	SlotsTaken bool // this server's attempts use up Concurrency
	RateSpent  bool
	// MayClaim is false once the store has given no job. If some are pending then,
	// a limit that the store enforces holds them.
	MayClaim bool
}

// Link is the connection to one broker.
type Link struct {
	Endpoint string
	Reached  bool
}

// Broker sums up Titanic's own broker.
type Broker struct {
	Workers     int
	Queued      int // requests that wait for a worker
	QueuedBytes int64
	Dropped     map[string]uint64 // messages since the start, by reason
	Star        string            // the Binary Star state, or empty outside a pair
	StarPeerUp  bool              // whether the other broker of the pair is alive
}

// Standby reports whether the broker is one of a pair, and not the active one.
func (b *Broker) Standby() bool { return b.Star != "" && b.Star != mdp.BrokerActive }

// Reached reports whether any broker is reached.
func (s State) Reached() bool {
	return slices.ContainsFunc(s.Links, func(l Link) bool { return l.Reached })
}

// WorkersOf returns what is known of a service's workers.
func (s State) WorkersOf(service string) link.Presence {
	if presence, ok := s.Workers[service]; ok {
		return presence
	}
	return s.OtherWorkers
}

// LimitsOf returns a service's limits.
func (s State) LimitsOf(service string) Limits {
	if limits, ok := s.Limits[service]; ok {
		return limits
	}
	return s.OtherLimits
}
