package routing

// service is one name's queue and workers. Its entry lasts while it has either.
type service struct {
	name string

	turns     list[line] // one line for each client with requests here, next to be served first
	linkLine  line
	queued    int
	evictable int // those of queued that are not the link's

	workers, busy int
	idle          list[Worker] // least recently used first
	handler       *handler

	attendedAt  uint64 // the last sweep at which it had a worker
	dispatching bool
}

func (s *service) ownWorkers() int {
	if s.handler != nil {
		return 1
	}
	return s.workers
}

func (x *Router) service(name string) *service {
	s := x.services[name]
	if s == nil {
		s = &service{name: name}
		x.services[name] = s
	}
	return s
}

// release forgets a service that nothing needs.
func (x *Router) release(s *service) {
	if s.queued == 0 && s.ownWorkers() == 0 && x.services[s.name] == s {
		delete(x.services, s.name)
	}
}

// dispatch starts as many queued requests as there is room for.
func (x *Router) dispatch(s *service) {
	// A handler that replies at once comes back here.
	if s.dispatching || s.queued == 0 {
		return
	}
	s.dispatching = true
	for s.queued > 0 && x.hasRoom(s) {
		r := x.takeTurn(s.turns.front())
		if !x.startHere(r) {
			x.enqueue(r, true)
		}
	}
	if x.Peers != nil {
		x.passOn(s)
	}
	s.dispatching = false
	x.release(s)
}

func (x *Router) hasRoom(s *service) bool {
	if s.handler != nil {
		return !x.servingStopped && s.handler.hasRoom()
	}
	return s.idle.head != nil
}

// startHere hands r to the service's handler or to its longest idle worker.
func (x *Router) startHere(r *Request) bool {
	s := r.service
	for x.hasRoom(s) {
		if s.handler != nil {
			x.handle(r)
			return true
		}
		if w := s.idle.front(); w.roster.hand(w, r) {
			return true
		}
	}
	return false
}

// workersChanged tells those who follow a service's number of workers.
func (x *Router) workersChanged(s *service) {
	s.attendedAt = x.waiting.sweeps
	x.tellLinks(s.name)
	x.capacityChanged(s)
	if x.Peers != nil && s.ownWorkers() == 0 {
		x.refusePeers(s)
	}
}

func (x *Router) tellLinks(name string) {
	for _, l := range x.links {
		l.notePresence(name)
	}
}
