// Package routing is the inside of the broker: it queues requests by service
// and hands them to workers, whatever protocol either side speaks. Package
// broker puts 7/MDP in front of it, and the broker's extras attach to it.
//
// Everything here runs on one socket loop.
package routing

import (
	"log/slog"
	"strings"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// Config holds the broker's settings, with every default filled in.
type Config struct {
	Heartbeat, Expiry time.Duration
	// MaxMessage is the size at which the broker's sockets stop reading a message.
	MaxMessage int64
	// These bound what clients have waiting, over all services.
	MaxQueued, MaxServices int
	MaxQueuedBytes         int64

	Curve *curve.Server
	Log   *slog.Logger
}

// Router routes requests. It starts active.
type Router struct {
	Config
	// Hooks are nil until an extra sets them.
	Hooks

	loop     *socket.Loop
	services map[string]*service
	waiting  waiting
	links    []*inProcessLink
	drops    [numDrops]dropCount
	serial   uint64 // of the newest worker

	departures departures

	passive, servingStopped bool
	// hasOwnTitanic is never unset: while its own server restarts, another's
	// would call every job unknown.
	hasOwnTitanic bool
}

// Hooks are where the extras attach.
type Hooks struct {
	// Vote takes a client's request to a passive broker. It may activate the
	// broker, now or soon, and then call serve.
	Vote func(size int64, serve func())
	// Tap sees each message on the MDP socket, routing id first. It must not keep frames.
	Tap func(inbound bool, frames [][]byte)
	// OnPeer takes a message for PeerService from an operator's key.
	OnPeer func(from Caller, body [][]byte, truncated bool)
	// Peers takes the work that cannot be done here. It is set only while there are any.
	Peers Peers
}

// New makes an exchange with no services.
func New(loop *socket.Loop, config Config) *Router {
	x := &Router{Config: config, loop: loop, services: map[string]*service{}, departures: departures{}}
	x.waiting.clients = map[string]*client{}
	x.waiting.janitor = loop.NewTimer(x.sweep)
	return x
}

// IsTitanic reports whether name is one of Titanic's own services.
func IsTitanic(name string) bool { return strings.HasPrefix(name, "titanic.") }

// Active reports whether requests are served.
func (x *Router) Active() bool { return !x.passive }

// SetActive starts or stops serving. Stopping drops what is queued, as its
// senders will turn to the active broker; workers stay registered.
func (x *Router) SetActive(active bool) {
	if x.passive == !active {
		return
	}
	x.passive = !active
	for _, l := range x.links {
		l.setUp(active)
	}
	for _, s := range x.services {
		for x.passive && s.queued > 0 {
			x.discard(s.turns.front().requests.front(), Passive)
		}
		x.workersChanged(s)
	}
}

// Submit routes a request. Its origin hears what becomes of it.
func (x *Router) Submit(name string, r *Request) {
	s := x.services[name]
	if s == nil {
		if err := mdp.CheckService(name); err != nil {
			x.Drop(Malformed, "error", err)
			r.Origin.Lost(r, link.Unsent)
			return
		}
		s = x.service(name)
	}
	r.service = s
	r.size = MemorySize(r.Body)
	if x.passive {
		x.discard(r, Passive)
		return
	}
	if s.queued == 0 && x.startHere(r) {
		return
	}
	x.enqueue(r, false)
	x.dispatch(s)
	x.enforceLimits()
}

// Workers counts a service's workers, with busy ones and those of peers.
func (x *Router) Workers(name string) int {
	workers := 0
	if s := x.services[name]; s != nil {
		workers = s.ownWorkers()
	}
	if x.mayPassOn(name) {
		workers += x.Peers.Workers(name)
	}
	return workers
}

// MemorySize is the memory that frames hold. Empty frames are not free.
func MemorySize(frames [][]byte) int64 {
	const perFrame = 32
	return mdp.Size(frames) + perFrame*int64(len(frames))
}
