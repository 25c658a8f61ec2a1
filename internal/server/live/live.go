// Package live holds what a running server knows and its store does not.
package live

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/mdp"
)

const patience = 3 * time.Second

// Source reads the facts. It may be called on any goroutine but the socket
// loop's, and its result belongs to the caller.
type Source func(ctx context.Context) (State, error)

// Read calls s with a deadline, so that a stuck loop is reported, not joined.
func (s Source) Read(ctx context.Context) (State, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	facts, err := s(ctx)
	if err != nil {
		return State{}, fmt.Errorf("the socket loop does not answer: %w", err)
	}
	return facts, nil
}

// State is the state of a server's connections at one moment.
type State struct {
	// Links lists each broker in use, a built-in or lone one included.
	Links []Link
	// Workers is by service, and OtherWorkers holds for services not in it.
	Workers      map[string]link.Presence
	OtherWorkers link.Presence
	// Broker is the one in this process, or nil.
	Broker *Broker
}

// Link is the way to one broker.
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
	StarPeerUp  bool              // whether the other broker of the pair is heard
}

// Standby reports whether the broker is one of a pair, and not the active one.
func (b *Broker) Standby() bool { return b.Star != "" && b.Star != mdp.BrokerActive }

// Reached reports whether any broker is.
func (f State) Reached() bool {
	return slices.ContainsFunc(f.Links, func(l Link) bool { return l.Reached })
}

// WorkersOf returns what is known of a service's workers.
func (f State) WorkersOf(service string) link.Presence {
	if presence, ok := f.Workers[service]; ok {
		return presence
	}
	return f.OtherWorkers
}
