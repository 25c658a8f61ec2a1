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
	s.send(message{command: cmdOffer, service: service, capacity: s.x.Capacity(service)})
}

func (s *session) noteOffer(service string, capacity routing.Capacity) {
	o := s.offers[service]
	if o == nil {
		if len(s.offers) >= s.x.MaxServices {
			s.x.Drop(routing.QueueFull, "error", "a peer offers too many services")
			return
		}
		o = &offer{session: s, service: service}
		s.offers[service] = o
	}
	s.market.set(o, capacity)
	s.tidy(o)
	s.x.PeersChanged(service)
}

func (s *session) tidy(o *offer) {
	if o.Workers == 0 && o.passed == 0 {
		delete(s.offers, o.service)
	}
}

func (s *session) pass(r *routing.Request, o *offer, idleOnly bool) {
	s.ticket++
	p := &passed{request: r, offer: o, bytes: routing.MemorySize(r.Body)}
	s.passed[s.ticket] = p
	o.passed++
	o.bytes += p.bytes
	o.Idle--
	command := cmdQueue
	if idleOnly {
		command = cmdTry
	}
	s.send(message{command: command, ticket: s.ticket, service: o.service, body: r.Body})
}

func (s *session) noteOutcome(m message, truncated bool) {
	p := s.passed[m.ticket]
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
	delete(s.passed, m.ticket)
	o.passed--
	o.bytes -= p.bytes
	s.tidy(o)
	switch {
	case truncated:
		s.x.Fail(r, link.ReplyTooLarge)
	case m.command == cmdReply:
		o.Idle++
		r.Origin.Replied(r, m.body)
	case m.loss == link.Unsent && !p.started:
		// The offer was stale. A new one follows every refusal.
		o.Slots = 0
		s.x.Return(r)
	default:
		s.x.Fail(r, m.loss)
	}
	s.x.PeersChanged(o.service)
}

// take runs a peer's request on this broker's own workers.
func (s *session) take(m message, truncated bool) {
	if s.taken[m.ticket] != nil {
		s.end("it used a ticket twice")
		return
	}
	switch capacity := s.x.Capacity(m.service); {
	case truncated:
		s.x.Drop(routing.TooLarge, "service", m.service)
		s.send(message{command: cmdLost, ticket: m.ticket, loss: link.ReplyTooLarge})
	case capacity.Workers == 0 || m.command == cmdTry && capacity.Idle == 0:
		s.refuse(m.ticket, m.service, link.Unsent)
	default:
		r := &routing.Request{Origin: s, Sender: routing.FromPeer, Address: s.address, Body: m.body, ID: m.ticket}
		s.taken[m.ticket] = r
		s.x.Submit(m.service, r)
	}
}

func (s *session) refuse(ticket uint64, service string, loss link.Loss) {
	s.send(message{command: cmdLost, ticket: ticket, loss: loss})
	s.CapacityChanged(service)
}

func (s *session) Started(r *routing.Request) {
	s.send(message{command: cmdStarted, ticket: r.ID})
}

func (s *session) Replied(r *routing.Request, body [][]byte) {
	if s.ended {
		s.x.Drop(routing.ClientGone, "service", r.Service())
		return
	}
	delete(s.taken, r.ID)
	s.send(message{command: cmdReply, ticket: r.ID, body: body})
}

func (s *session) Lost(r *routing.Request, loss link.Loss) {
	if !s.ended {
		delete(s.taken, r.ID)
		s.refuse(r.ID, r.Service(), loss)
	}
}

// recover winds up the work of a session that has ended.
func (s *session) recover() {
	for _, r := range s.taken {
		s.x.Abandon(r)
	}
	for _, o := range s.offers {
		s.market.set(o, routing.Capacity{})
	}
	// Even one that was not heard to start may have.
	for _, ticket := range slices.Sorted(maps.Keys(s.passed)) {
		s.x.Fail(s.passed[ticket].request, link.WorkerGone)
	}
	for service := range s.offers {
		s.x.PeersChanged(service)
	}
	s.taken, s.passed, s.unsent = nil, nil, nil
}
