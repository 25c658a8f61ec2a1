// Package peering lets brokers pass each other the work that they cannot do.
//
// One connection, made by either broker, carries work both ways. Each side
// offers only its own workers and never passes on what it was passed, so a
// request makes at most one hop, whatever the shape of the network.
package peering

import (
	"crypto/rand"
	"fmt"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/socket"
)

// Config lists a broker's peers.
type Config struct {
	// Peers are other brokers' ordinary endpoints. With none, the broker only
	// answers those that list it.
	Peers []string
	// Curve is for connecting to them. On a secured broker, nil expects its own key there.
	Curve *curve.Client
}

const (
	// maxCallers bounds the peers that connect to this broker.
	maxCallers = 256
	// offerDelay gathers changes of capacity, which come with every request.
	offerDelay = 20 * time.Millisecond
	// checkDelay lets a closed connection's sends start to fail, and spaces out checks.
	checkDelay = 100 * time.Millisecond
)

type peering struct {
	router   *routing.Router
	id       string
	sessions []*session          // oldest first
	callers  map[string]*session // those on the broker's own socket, by routing id
	peerOffers
	changed map[string]struct{} // services whose capacity is not yet told

	offerTimer, checkTimer *socket.Timer
}

// Start lets a broker share work with its peers for as long as the loop runs.
func Start(router *routing.Router, config Config) error {
	p := &peering{
		router: router, id: rand.Text(),
		callers: map[string]*session{}, peerOffers: peerOffers{}, changed: map[string]struct{}{},
	}
	p.offerTimer, p.checkTimer = router.Loop.NewTimer(p.offerChanges), router.Loop.NewTimer(p.checkConnections)
	for _, endpoint := range config.Peers {
		d := &dialer{peering: p, endpoint: endpoint, keys: p.router.KeysTowards(config.Curve)}
		d.redialTimer = router.Loop.NewTimer(d.redial)
		if err := d.dial(); err != nil {
			return fmt.Errorf("--peer: %w", err)
		}
	}
	p.router.OnPeer = p.answer
	return nil
}

// answer takes a message from a peer that connected to this broker.
func (p *peering) answer(from routing.Caller, body [][]byte, truncated bool) {
	key := string(from.ID)
	m, err := decode(body)
	s := p.callers[key]
	if s != nil && m.command != cmdHello {
		s.receive(m, err, truncated)
		return
	}
	s.end("it started again")
	send := func(m message) error { return from.Socket.Send(frames([][]byte{from.ID}, m)) }
	// An error from send means that the caller has gone, or does not read.
	switch {
	case err != nil:
		p.router.Drop(routing.Malformed, "error", err)
	case m.command == cmdBye:
	case m.command != cmdHello || len(p.callers) >= maxCallers:
		_ = send(message{command: cmdBye})
	case send(message{command: cmdHello, id: p.id}) == nil && m.id != p.id:
		p.callers[key] = p.begin(m.id, "", send, func() { delete(p.callers, key) })
	}
}

// setSessions has work go by one connection to each peer. Brokers that list
// each other have two, and their workers must not count twice.
func (p *peering) setSessions(sessions []*session) {
	p.sessions, p.router.Peers = sessions, p
	if len(sessions) == 0 {
		p.router.Peers = nil
	}
	seen := map[string]bool{}
	for _, s := range p.sessions {
		s.standby, seen[s.peerID] = seen[s.peerID], true
	}
}

func (p *peering) CapacityChanged(service string) {
	p.changed[service] = struct{}{}
	if !p.offerTimer.Active() {
		p.offerTimer.Reset(offerDelay)
	}
}

func (p *peering) offerChanges() {
	for service := range p.changed {
		for _, s := range p.sessions {
			s.offer(service)
		}
	}
	clear(p.changed)
}

func (p *peering) FindClosed() {
	if len(p.callers) > 0 && !p.checkTimer.Active() {
		p.checkTimer.Reset(checkDelay)
	}
}

func (p *peering) checkConnections() {
	for _, s := range p.callers {
		s.send(message{command: cmdPong})
	}
}
