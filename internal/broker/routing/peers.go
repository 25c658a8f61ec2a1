package routing

// PeerService carries all that brokers say to each other. As a management
// service, it gets a plain 501 from a broker that does not peer.
const PeerService = "mmi.peer"

// Peers is the other brokers that share work with this one.
type Peers interface {
	// Workers counts their own workers for a service.
	Workers(service string) int
	// TakeLeases reports whether one of those workers does.
	TakeLeases(service string) bool
	// HasRoom reports whether a peer, other than the one named except, would take a
	// request now. With idleOnly, only an idle worker counts as room.
	HasRoom(service, except string, idleOnly bool) bool
	// Pass hands over a request for which HasRoom just held. It ends with a
	// reply to its origin, Router.Return or Router.Fail, never before Pass returns.
	Pass(r *Request, except string, idleOnly bool)
	// CapacityChanged says that Router.Capacity may have changed.
	CapacityChanged(service string)
	// FindClosed says that some connection to the broker's socket has ended.
	FindClosed()
}

// Caller is a connection to the broker's socket.
type Caller struct {
	ID     []byte
	Socket interface{ Send(frames [][]byte) error }
}

// Capacity is what a broker's own workers can do for a service.
type Capacity struct {
	Workers int
	// Slots is how many requests can run at once, and Idle how many more can start now.
	Slots, Idle int
	// Leases says that some worker takes leases.
	Leases bool
}

// Capacity is what this broker offers to its peers.
func (rt *Router) Capacity(name string) Capacity {
	switch s := rt.services[name]; {
	case s == nil || rt.passive || s.handler != nil && !rt.stillServes(s):
		return Capacity{}
	case s.handler != nil:
		return Capacity{Workers: 1, Slots: s.handler.limit, Idle: s.handler.limit - s.handler.requests}
	default:
		return Capacity{Workers: s.workers, Slots: s.workers, Idle: s.idle.len, Leases: s.leaseTakers > 0}
	}
}

// Offered lists the services that have workers of their own.
func (rt *Router) Offered() []string {
	var names []string
	for name, s := range rt.services {
		if s.ownWorkers() > 0 {
			names = append(names, name)
		}
	}
	return names
}

// PeersChanged acts on a change in the peers' capacity for a service.
func (rt *Router) PeersChanged(name string) {
	rt.notifyLinks(name)
	if s := rt.services[name]; s != nil {
		rt.dispatch(s)
	}
}

func (rt *Router) capacityChanged(s *service) {
	if rt.Peers != nil {
		rt.Peers.CapacityChanged(s.name)
	}
}

func (rt *Router) mayPassOn(name string) bool {
	return rt.Peers != nil && !rt.passive && (!rt.hasOwnTitanic || !IsTitanic(name))
}

// passOn sends queued requests to peers. While the service has workers here, a
// request goes only to an idle worker, since it may wait less here.
func (rt *Router) passOn(s *service) {
	if s.handler != nil || !rt.mayPassOn(s.name) {
		return
	}
	idleOnly := s.workers > 0
	for s.queued > 0 && rt.Peers.HasRoom(s.name, "", idleOnly) {
		r := s.firstQueued(func(r *Request) bool {
			return r.Sender != FromPeer && (r.refusedBy() == "" || rt.Peers.HasRoom(s.name, r.refusedBy(), idleOnly))
		})
		if r == nil {
			return
		}
		rt.takeTurn(r)
		rt.Peers.Pass(r, r.refusedBy(), idleOnly)
	}
}

func (r *Request) refusedBy() string {
	if r.Job == nil {
		return ""
	}
	return r.Job.refusedBy
}
