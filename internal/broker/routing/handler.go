package routing

import (
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
)

// What one in-process service may have outstanding. Beyond that its requests
// queue, where clients take turns.
const (
	handlerRequests = 4096
	handlerBytes    = 64 << 20

	// waitRequests is for a service that holds calls. It is above the handler's own
	// limit, so that an excess is answered early and does not queue.
	waitRequests = 1 << 18
)

// handler is a service that runs in this process.
type handler struct {
	serve           link.Handler
	undelivered     func(reply [][]byte)
	requests, limit int
	bytes           int64
}

// Serve answers a service's requests in process, in place of any workers. The
// handler counts as one worker, has many requests at once, and also gets those
// that have no body or were truncated.
func (rt *Router) Serve(served link.Service) {
	s := rt.service(served.Name)
	s.handler = &handler{serve: served.Handler, undelivered: served.Undelivered, limit: handlerRequests}
	if link.HoldsCalls(s.name) {
		s.handler.limit = waitRequests
	}
	rt.hasOwnTitanic = rt.hasOwnTitanic || IsTitanic(s.name)
	rt.workersChanged(s)
	rt.dispatch(s)
}

// Serves reports whether a service is answered in process.
func (rt *Router) Serves(name string) bool {
	s := rt.services[name]
	return s != nil && s.handler != nil
}

// StopServing hands no more requests to in-process services, but for titanic.work,
// which brings the last outcomes. Replies to those that they have still go out.
func (rt *Router) StopServing() {
	rt.servingStopped = true
	for _, s := range rt.services {
		rt.capacityChanged(s)
	}
}

func (rt *Router) stillServes(s *service) bool {
	return !rt.servingStopped || s.name == wire.ServiceWork
}

func (rt *Router) handle(r *Request) {
	h, body := r.service.handler, r.Body
	r.Body = nil // never needed again, and the reply may be a long time coming
	h.requests++
	rt.chargeHandler(r.service, r.size)
	r.Origin.Started(r, link.Worker{})
	h.serve(body, func(reply [][]byte) {
		h.requests--
		rt.chargeHandler(r.service, -r.size)
		r.Origin.Replied(r, reply)
		rt.dispatch(r.service)
	})
}

// chargeHandler has large messages wait at their senders while a handler has all
// the bytes that it may, as they would otherwise fill the queue and be dropped.
// A service that holds calls could keep them waiting for too long.
func (rt *Router) chargeHandler(s *service, bytes int64) {
	wasFull := s.handler.bytes >= handlerBytes
	s.handler.bytes += bytes
	switch isFull := s.handler.bytes >= handlerBytes; {
	case isFull == wasFull || link.HoldsCalls(s.name):
		return
	case isFull:
		rt.fullHandlers++
	default:
		rt.fullHandlers--
	}
	rt.Loop.HoldLargeMessages(rt.fullHandlers > 0)
}
