package routing

import "github.com/titanic/titanic/internal/transport/link"

// What one in-process service may have outstanding. Beyond that its requests
// queue, where clients take turns.
const (
	handlerRequests = 4096
	handlerBytes    = 64 << 20

	// The requests of waitService are parked for up to a minute, so they get
	// more places than its handler parks: it then answers early, not late.
	waitService  = "titanic.wait"
	waitRequests = 1 << 18
)

// handler is a service that runs in this process.
type handler struct {
	serve           link.Handler
	requests, limit int
	bytes           int64
}

func (h *handler) hasRoom() bool { return h.requests < h.limit && h.bytes < handlerBytes }

// Serve answers a service's requests in process, in place of any workers.
func (x *Router) Serve(served link.Service) {
	s := x.service(served.Name)
	s.handler = &handler{serve: served.Handler, limit: handlerRequests}
	if s.name == waitService {
		s.handler.limit = waitRequests
	}
	x.hasOwnTitanic = x.hasOwnTitanic || IsTitanic(s.name)
	x.workersChanged(s)
	x.dispatch(s)
}

// Serves reports whether a service is answered in process.
func (x *Router) Serves(name string) bool {
	s := x.services[name]
	return s != nil && s.handler != nil
}

// StopServing hands no more requests to in-process services. Replies to those
// that they have still go out.
func (x *Router) StopServing() {
	x.servingStopped = true
	for _, s := range x.services {
		x.capacityChanged(s)
	}
}

func (x *Router) handle(r *Request) {
	h, body := r.service.handler, r.Body
	r.Body = nil // never needed again, and the reply may be a long time coming
	h.requests++
	h.bytes += r.size
	r.Origin.Started(r)
	h.serve(body, func(reply [][]byte) {
		h.requests--
		h.bytes -= r.size
		r.Origin.Replied(r, reply)
		x.dispatch(r.service)
	})
}
