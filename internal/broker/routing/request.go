package routing

import (
	"cmp"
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
	// FromServer is recovered by the Titanic server that sent it over a socket.
	FromServer
	// fromLink is recovered by the dispatcher. It has no expiry and counts towards no limit.
	fromLink
)

// Origin hears what becomes of its requests: Started, then one of Replied and
// Lost, which may also come alone. It must not call back into the router.
type Origin interface {
	Started(*Request, link.Worker)
	// Alive says that a job's worker has shown life, or has then fallen silent.
	Alive(r *Request, alive bool)
	Replied(r *Request, body [][]byte)
	Lost(*Request, link.Loss)
}

// Request is one request on its way through the broker.
type Request struct {
	Origin Origin
	// Stream, if set, gets partial replies as they come, under the rules of an Origin.
	// Otherwise they are joined to the final one.
	Stream func(r *Request, body [][]byte)
	// Address names the client, to workers and for fairness.
	Address []byte
	Body    [][]byte
	// Job is nil for a plain request.
	Job *Job
	// ID is the origin's own.
	ID     uint64
	Sender Sender

	abandoned       bool // its origin no longer listens
	streamed        bool // part of its reply has been passed on
	deaths, returns uint8

	service  *service
	size     int64
	queue    *clientQueue // nil unless queued
	inQueue  node[Request]
	ofClient node[Request]
	queuedAt uint64 // in waiting.ticks
}

// Service is the name that the request was sent to.
func (r *Request) Service() string { return r.service.name }

// Queued reports whether the request waits at this broker.
func (r *Request) Queued() bool { return r.queue != nil }

const (
	// maxDeaths is how many workers die with a client's request before it is dropped.
	maxDeaths = 3
	// maxReturns bounds how often one is handed back unrun.
	maxReturns = 200
	// requeueDelay keeps a request that two workers have died with from taking
	// the next one before other requests have had their turn.
	requeueDelay = time.Second
	// refusalLasts is how long a peer that has refused a retry is not offered it again.
	refusalLasts = 250 * time.Millisecond
)

// Fail reports that a request which was handed out will get no reply.
func (rt *Router) Fail(r *Request, loss link.Loss) {
	switch {
	case r.Sender != FromClient:
		r.Origin.Lost(r, loss)
	case loss == link.ReplyTooLarge:
		rt.discard(r, TooLarge)
	case r.streamed: // a second run would repeat what the client has
		rt.discard(r, WorkersLost)
	case loss == link.Unsent && r.returns < maxReturns:
		r.returns++
		rt.requeue(r, true)
	default:
		switch r.deaths++; r.deaths {
		case 1:
			rt.requeue(r, false)
		case maxDeaths:
			rt.discard(r, WorkersLost)
		default:
			rt.Loop.After(requeueDelay, func() { rt.requeue(r, false) })
		}
	}
}

// Return puts back a request that a peer did not start.
func (rt *Router) Return(r *Request, peerID string) {
	if j := r.Job; j != nil && j.mark.Retry.Again {
		j.refusedBy, j.deferredAt = peerID, cmp.Or(j.deferredAt, time.Now())
		rt.Loop.After(refusalLasts, func() {
			j.refusedBy = ""
			rt.dispatch(r.service)
		})
	}
	rt.requeue(r, true)
}

func (rt *Router) requeue(r *Request, atFront bool) {
	if r.abandoned {
		return
	}
	// The service's entry may have gone with its last worker.
	r.service = rt.service(r.service.name)
	rt.queueOrDiscard(r, atFront)
}

func (rt *Router) queueOrDiscard(r *Request, atFront bool) {
	if rt.passive {
		rt.discard(r, Passive)
		return
	}
	rt.enqueue(r, atFront)
	rt.dispatch(r.service)
	rt.enforceLimits()
}

// discard gives up on a request that no worker holds.
func (rt *Router) discard(r *Request, why Drop) {
	if r.queue != nil {
		rt.dequeue(r)
	}
	if r.Sender == FromClient {
		rt.Drop(why, "service", r.service.name)
	}
	r.Origin.Lost(r, link.Unsent)
	rt.release(r.service)
}

// Abandon says that a request's origin no longer listens. One that is queued never runs.
func (rt *Router) Abandon(r *Request) {
	r.abandoned = true
	if r.queue != nil {
		rt.dequeue(r)
		rt.release(r.service)
	}
}
