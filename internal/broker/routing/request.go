package routing

import (
	"time"

	"github.com/titanic/titanic/internal/transport/link"
)

// Sender is the kind of party that a request came from.
type Sender uint8

const (
	// FromClient is recovered here if its worker goes.
	FromClient Sender = iota
	// FromPeer is recovered by the broker that passed it on, and never passed on again.
	FromPeer
	// fromLink is recovered by the dispatcher. It has no expiry and counts towards no limit.
	fromLink
)

// Origin hears what becomes of its requests: Started, then one of Replied and
// Lost, which may also come alone. It must not call back into the exchange.
type Origin interface {
	Started(*Request)
	Replied(r *Request, body [][]byte)
	Lost(*Request, link.Loss)
}

// Request is one request on its way through the broker.
type Request struct {
	Origin Origin
	// Address names the client, to workers and for fairness.
	Address []byte
	Body    [][]byte
	// ID is the origin's own.
	ID     uint64
	Sender Sender

	abandoned       bool // its origin no longer listens
	deaths, returns uint8

	service  *service
	size     int64
	line     *line // nil unless queued
	inLine   node[Request]
	ofClient node[Request]
	queuedAt uint64 // in sweeps
}

// Service is the name that the request was sent to.
func (r *Request) Service() string { return r.service.name }

const (
	// maxDeaths is how many workers a client's request may outlive.
	maxDeaths = 3
	// maxReturns bounds how often one is handed back unrun.
	maxReturns = 200
	// suspectRest keeps a request that has outlived two workers from taking
	// the next one before other requests have had their turn.
	suspectRest = time.Second
)

// Fail reports that a request which was handed out will get no reply.
func (x *Router) Fail(r *Request, loss link.Loss) {
	switch {
	case r.Sender != FromClient:
		r.Origin.Lost(r, loss)
	case loss == link.ReplyTooLarge:
		x.discard(r, TooLarge)
	case loss == link.Unsent && r.returns < maxReturns:
		r.returns++
		x.requeue(r, true)
	default:
		switch r.deaths++; r.deaths {
		case 1:
			x.requeue(r, false)
		case maxDeaths:
			x.discard(r, WorkersLost)
		default:
			x.loop.After(suspectRest, func() { x.requeue(r, false) })
		}
	}
}

// Return puts back a request that a peer did not start.
func (x *Router) Return(r *Request) { x.requeue(r, true) }

func (x *Router) requeue(r *Request, atFront bool) {
	if r.abandoned {
		return
	}
	// The service's entry may have gone with its last worker.
	s := x.service(r.service.name)
	r.service = s
	if x.passive {
		x.discard(r, Passive)
		return
	}
	x.enqueue(r, atFront)
	x.dispatch(s)
	x.enforceLimits()
}

// discard gives up on a request that no worker holds.
func (x *Router) discard(r *Request, why Drop) {
	if r.line != nil {
		x.dequeue(r)
	}
	if r.Sender == FromClient {
		x.Drop(why, "service", r.service.name)
	}
	r.Origin.Lost(r, link.Unsent)
	x.release(r.service)
}

// Abandon says that a request's origin no longer listens. One that is queued never runs.
func (x *Router) Abandon(r *Request) {
	r.abandoned = true
	if r.line != nil {
		x.dequeue(r)
		x.release(r.service)
	}
}
