// Package routing queues requests by service and hands them to workers, whatever
// protocol either side speaks. Package broker, above it, describes the rules.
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
	// Lease is how long a job's worker that has shown life may be silent. It gets
	// three heartbeat intervals at least.
	Lease time.Duration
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
	// Hooks are nil until an extension sets them.
	Hooks

	Loop *socket.Loop

	services map[string]*service
	waiting  waiting
	links    []*inProcessLink
	sets     []*WorkerSet
	restLog  socket.Throttle
	drops    [numDrops]dropCount
	serial   uint64 // of the newest worker

	disconnectRuns disconnectRuns
	fullHandlers   int // see chargeHandler

	passive, servingStopped bool
	// hasOwnTitanic is never unset: while its own server restarts, another's
	// would call every job unknown.
	hasOwnTitanic bool
}

// Hooks are where the extensions (binarystar, peering, trace) attach.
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

// New makes a router with no services.
func New(loop *socket.Loop, config Config) *Router {
	rt := &Router{Config: config, Loop: loop, services: map[string]*service{}, disconnectRuns: disconnectRuns{}}
	rt.waiting.clients = map[string]*client{}
	rt.waiting.expiryTimer = loop.NewTimer(rt.expire)
	return rt
}

// IsTitanic reports whether name is one of Titanic's own services.
func IsTitanic(name string) bool { return strings.HasPrefix(name, "titanic.") }

// Active reports whether requests are served.
func (rt *Router) Active() bool { return !rt.passive }

// SetActive starts or stops serving. Stopping drops what is queued, as its
// senders will turn to the active broker; workers stay registered.
func (rt *Router) SetActive(active bool) {
	if rt.passive == !active {
		return
	}
	rt.passive = !active
	for _, l := range rt.links {
		l.setUp(active)
	}
	for _, s := range rt.services {
		for rt.passive && s.queued > 0 {
			rt.discard(s.turns.front().requests.front(), Passive)
		}
		rt.workersChanged(s)
	}
}

// Submit routes a request. Its origin hears what becomes of it.
func (rt *Router) Submit(name string, r *Request) {
	s := rt.services[name]
	if s == nil {
		if err := mdp.CheckService(name); err != nil {
			rt.Drop(Malformed, "error", err)
			r.Origin.Lost(r, link.Unsent)
			return
		}
		s = rt.service(name)
	}
	r.service = s
	if r.size = MemorySize(r.Body); r.Job != nil {
		r.size += int64(len(r.Job.mark.Header))
	}
	if rt.passive || s.queued > 0 || !rt.startHere(r) {
		rt.queueOrDiscard(r, false)
	}
}

// Workers counts a service's workers, with busy ones and those of peers.
func (rt *Router) Workers(name string) int {
	workers := 0
	if s := rt.services[name]; s != nil {
		workers = s.ownWorkers()
	}
	if rt.mayPassOn(name) {
		workers += rt.Peers.Workers(name)
	}
	return workers
}

// MemorySize is the memory that frames hold. Empty frames are not free.
func MemorySize(frames [][]byte) int64 {
	const perFrame = 32
	return mdp.Size(frames) + perFrame*int64(len(frames))
}
