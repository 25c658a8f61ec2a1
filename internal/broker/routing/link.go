package routing

import "github.com/titanic/titanic/internal/transport/link"

// linkAddress is what workers see as the client of a link's request.
var linkAddress = []byte("titanic")

// inProcessLink fills link.Link. Its events are posted to the loop, which keeps
// their order, so the listener is never called from inside the router.
type inProcessLink struct {
	router   *Router
	listener link.Events
	requests map[link.RequestID]*Request
	watched  map[string]link.Presence // as last reported, or zero
	up       bool                     // as last reported
}

// Link attaches a dispatcher in process. It is up while the router is active.
func (rt *Router) Link(events link.Events) link.Link {
	l := &inProcessLink{router: rt, listener: events, requests: map[link.RequestID]*Request{}, watched: map[string]link.Presence{}}
	rt.links = append(rt.links, l)
	if rt.Active() {
		l.setUp(true)
	}
	return l
}

func (l *inProcessLink) Watch(service string, on bool) {
	if !on {
		delete(l.watched, service)
		return
	}
	l.watched[service] = link.Presence{}
	l.postPresence(service)
}

func (l *inProcessLink) Send(request link.Request) {
	r := &Request{Origin: l, Sender: fromLink, Address: linkAddress, Body: request.Body, Job: NewJob(request.Mark()), ID: uint64(request.ID)}
	l.requests[request.ID] = r
	l.router.Submit(request.Service, r)
}

func (l *inProcessLink) Withdraw(id link.RequestID) bool {
	r := l.requests[id]
	if r == nil || r.queue == nil {
		return false
	}
	l.end(r)
	return true
}

func (l *inProcessLink) Forget(id link.RequestID) {
	if r := l.requests[id]; r != nil {
		l.end(r)
	}
}

func (l *inProcessLink) end(r *Request) {
	delete(l.requests, link.RequestID(r.ID))
	l.router.Abandon(r)
}

func (l *inProcessLink) Started(r *Request, w link.Worker) {
	l.router.Loop.Post(func() {
		if !r.abandoned {
			l.listener.Started(link.RequestID(r.ID), w)
		}
	})
}

func (l *inProcessLink) Alive(r *Request, alive bool) {
	l.router.Loop.Post(func() {
		switch {
		case r.abandoned:
		case alive:
			l.listener.Alive(link.RequestID(r.ID))
		default:
			l.listener.Silent(link.RequestID(r.ID))
		}
	})
}

func (l *inProcessLink) Replied(r *Request, body [][]byte) {
	l.router.Loop.Post(func() {
		if !r.abandoned {
			l.end(r)
			l.listener.Replied(link.RequestID(r.ID), body)
		}
	})
}

func (l *inProcessLink) Lost(r *Request, loss link.Loss) {
	l.router.Loop.Post(func() {
		if !r.abandoned {
			l.end(r)
			l.listener.Lost(link.RequestID(r.ID), loss)
		}
	})
}

func (l *inProcessLink) setUp(up bool) {
	l.router.Loop.Post(func() {
		l.up = up
		for service := range l.watched {
			l.Watch(service, true)
		}
		if !up {
			for _, r := range l.requests {
				l.end(r)
			}
		}
		l.listener.Up(up)
	})
}

func (l *inProcessLink) postPresence(service string) {
	if _, watched := l.watched[service]; !watched {
		return
	}
	l.router.Loop.Post(func() {
		reported, watched := l.watched[service]
		presence := l.router.Presence(service)
		if presence.Certainty = link.Exact; watched && l.up && presence != reported {
			l.watched[service] = presence
			l.listener.Presence(service, presence)
		}
	})
}
