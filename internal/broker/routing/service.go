package routing

import (
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
)

// service is one name's queue and workers. Its entry lasts while it has either.
type service struct {
	name string

	turns     list[clientQueue] // one queue for each client with requests here, next to be served first
	linkQueue clientQueue
	queued    int
	evictable int // those of queued that are not the link's
	deferred  int // those that wait for another worker than an idle one

	workers, busy int
	idle          list[Worker] // least recently used first
	handler       *handler
	leaseTakers   int // of workers
	health        link.Health

	hadWorkerAt   uint64 // the last expiry tick at which it had a worker
	dispatching   bool
	dispatchTimer *socket.Timer // for the end of a rest or of a job's wait; nil until needed
}

func (s *service) ownWorkers() int {
	if s.handler != nil {
		return 1
	}
	return s.workers
}

func (rt *Router) service(name string) *service {
	s := rt.services[name]
	if s == nil {
		s = &service{name: name}
		rt.services[name] = s
	}
	return s
}

// release forgets a service that nothing needs.
func (rt *Router) release(s *service) {
	if s.queued == 0 && s.ownWorkers() == 0 && rt.services[s.name] == s {
		delete(rt.services, s.name)
	}
}

// dispatch starts as many queued requests as there is room for.
func (rt *Router) dispatch(s *service) {
	// A handler that replies at once comes back here.
	if s.dispatching || s.queued == 0 {
		return
	}
	s.dispatching = true
	for s.queued > 0 && rt.hasRoom(s) {
		r := rt.nextToStart(s)
		if r == nil {
			break
		}
		if rt.takeTurn(r); !rt.startHere(r) {
			rt.enqueue(r, true)
		}
	}
	rt.passOn(s)
	s.dispatching = false
	rt.release(s)
}

func (rt *Router) hasRoom(s *service) bool {
	if s.handler != nil {
		return rt.stillServes(s) && s.handler.requests < s.handler.limit && s.handler.bytes < handlerBytes
	}
	return s.idle.head != nil
}

// startHere hands r to the service's handler or to an idle worker that may have it.
func (rt *Router) startHere(r *Request) bool {
	s := r.service
	for rt.hasRoom(s) {
		if s.handler != nil {
			rt.handle(r)
			return true
		}
		if w := rt.choose(r).worker; w == nil || w.set.assign(w, r) {
			return w != nil
		}
	}
	return false
}

// workersChanged tells those who follow a service's number of workers.
func (rt *Router) workersChanged(s *service) {
	s.hadWorkerAt = rt.waiting.ticks
	rt.notifyLinks(s.name)
	rt.capacityChanged(s)
	if rt.Peers != nil && s.ownWorkers() == 0 {
		// The peers get their requests back.
		rt.discardWhere(s, Expired, func(r *Request) bool { return r.Sender == FromPeer })
	}
}

func (rt *Router) notifyLinks(name string) {
	for _, l := range rt.links {
		l.postPresence(name)
	}
}
