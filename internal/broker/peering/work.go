package peering

import (
	"maps"
	"slices"

	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/link"
)

// passed is a request that a peer has.
type passed struct {
	request *routing.Request
	offer   *offer
	bytes   int64
	started bool
}

func (s *session) offer(service string) {
	s.send(message{command: cmdOffer, service: service, capacity: s.router.Capacity(service)})
}

func (s *session) noteOffer(service string, capacity routing.Capacity) {
	o := s.offers[service]
	if o == nil {
		if len(s.offers) >= s.router.MaxServices {
			s.router.Drop(routing.QueueFull, "error", "a peer offers too many services")
			return
		}
		o = &offer{session: s, service: service}
		s.offers[service] = o
	}
	s.set(o, capacity)
	s.removeIfUnused(o)
	s.router.PeersChanged(service)
}

func (s *session) removeIfUnused(o *offer) {
	if o.Workers == 0 && o.passed == 0 {
		delete(s.offers, o.service)
	}
}

func (s *session) pass(r *routing.Request, o *offer, idleOnly bool) {
	s.lastRequestID++
	p := &passed{request: r, offer: o, bytes: routing.MemorySize(r.Body)}
	s.passed[s.lastRequestID] = p
	o.passed++
	o.bytes += p.bytes
	o.Idle--
	command := cmdQueue
	if idleOnly {
		command = cmdTry
	}
	s.send(message{command: command, requestID: s.lastRequestID, service: o.service, body: r.Body})
}

func (s *session) noteOutcome(m message, truncated bool) {
	p := s.passed[m.requestID]
	if p == nil {
		return
	}
	r, o := p.request, p.offer
	if m.command == cmdStarted {
		if !p.started {
			p.started = true
			r.Origin.Started(r)
		}
		return
	}
	delete(s.passed, m.requestID)
	o.passed--
	o.bytes -= p.bytes
	s.removeIfUnused(o)
	switch {
	case truncated:
		s.router.Fail(r, link.ReplyTooLarge)
	case m.command == cmdReply:
		o.Idle++
		r.Origin.Replied(r, m.body)
	case m.loss == link.Unsent && !p.started:
		// The offer was stale. A new one follows every refusal.
		o.Slots = 0
		s.router.Return(r)
	default:
		s.router.Fail(r, m.loss)
	}
	s.router.PeersChanged(o.service)
}

// take runs a peer's request on this broker's own workers.
func (s *session) take(m message, truncated bool) {
	if s.taken[m.requestID] != nil {
		s.end("it used a request number twice")
		return
	}
	switch capacity := s.router.Capacity(m.service); {
	case truncated:
		s.router.Drop(routing.TooLarge, "service", m.service)
		s.send(message{command: cmdLost, requestID: m.requestID, loss: link.ReplyTooLarge})
	case capacity.Workers == 0 || m.command == cmdTry && capacity.Idle == 0:
		s.refuse(m.requestID, m.service, link.Unsent)
	default:
		r := &routing.Request{Origin: s, Sender: routing.FromPeer, Address: s.address, Body: m.body, ID: m.requestID}
		s.taken[m.requestID] = r
		s.router.Submit(m.service, r)
	}
}

func (s *session) refuse(requestID uint64, service string, loss link.Loss) {
	s.send(message{command: cmdLost, requestID: requestID, loss: loss})
	s.CapacityChanged(service)
}

func (s *session) Started(r *routing.Request) {
	s.send(message{command: cmdStarted, requestID: r.ID})
}

func (s *session) Replied(r *routing.Request, body [][]byte) {
	if s.ended {
		s.router.Drop(routing.ClientGone, "service", r.Service())
		return
	}
	delete(s.taken, r.ID)
	s.send(message{command: cmdReply, requestID: r.ID, body: body})
}

func (s *session) Lost(r *routing.Request, loss link.Loss) {
	if !s.ended {
		delete(s.taken, r.ID)
		s.refuse(r.ID, r.Service(), loss)
	}
}

// recoverRequests takes back the work of a session that has ended.
func (s *session) recoverRequests() {
	for _, r := range s.taken {
		s.router.Abandon(r)
	}
	for _, o := range s.offers {
		s.set(o, routing.Capacity{})
	}
	// Even one that was not heard to start may have.
	for _, requestID := range slices.Sorted(maps.Keys(s.passed)) {
		s.router.Fail(s.passed[requestID].request, link.WorkerGone)
	}
	for service := range s.offers {
		s.router.PeersChanged(service)
	}
	s.taken, s.passed = nil, nil
}
