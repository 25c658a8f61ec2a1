package peering

import (
	"cmp"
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
	s.send(message{command: cmdOffer, service: service, capacity: s.router.Capacity(service), takesJobs: true})
}

func (s *session) noteOffer(m message) {
	service := m.service
	o := s.offers[service]
	if o == nil {
		if len(s.offers) >= s.router.MaxServices {
			s.router.Drop(routing.QueueFull, "error", "a peer offers too many services")
			return
		}
		o = &offer{session: s, service: service}
		s.offers[service] = o
	}
	o.takesJobs = m.takesJobs
	s.set(o, m.capacity)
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
	if r.Stream != nil {
		s.send(message{command: cmdStream, requestID: s.lastRequestID})
	}
	plain, marked := cmdQueue, cmdQueueJob
	if idleOnly {
		plain, marked = cmdTry, cmdTryJob
	}
	m := message{command: plain, requestID: s.lastRequestID, service: o.service, body: r.Body}
	switch {
	case r.Job == nil:
	case o.takesJobs:
		m.command, m.mark = marked, r.Job.Mark()
		m.mark.Elsewhere = s.router.Workers(o.service) > o.Workers
	default:
		m.body = r.Job.Mark().Body(r.Body, false)
	}
	s.send(m)
}

func (s *session) noteOutcome(m message, truncated bool) {
	p := s.passed[m.requestID]
	if p == nil {
		return
	}
	r, o := p.request, p.offer
	switch m.command {
	case cmdStarted:
		if !p.started {
			p.started = true
			worker := link.ParseWorker(m.body)
			worker.Name = cmp.Or(worker.Name, routing.WorkerName(s.address, "")) // an older peer names none
			r.Origin.Started(r, worker)
		}
		return
	case cmdAlive, cmdSilent:
		r.Origin.Alive(r, m.command == cmdAlive)
		return
	case cmdPartial:
		if r.Stream != nil && !truncated {
			r.PassPartial(m.body)
			return
		}
		truncated = true // the reply cannot be whole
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
		r.PassReply(m.body)
	case m.loss == link.Unsent && !p.started:
		// The offer was stale. A new one follows every refusal.
		o.Slots = 0
		s.router.Return(r, s.peerID)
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
	var job *routing.Job
	tooLarge := link.ReplyTooLarge // the only such loss that an older peer knows
	if m.isJob() {
		job, tooLarge = routing.NewJob(m.mark), link.RequestTooLarge
	}
	switch capacity := s.router.Capacity(m.service); {
	case truncated:
		s.router.Drop(routing.TooLarge, "service", m.service)
		s.send(message{command: cmdLost, requestID: m.requestID, loss: tooLarge})
	case capacity.Workers == 0, capacity.Idle == 0 && (m.command == cmdTry || m.command == cmdTryJob),
		job != nil && s.router.Refuses(m.service, job):
		s.refuse(m.requestID, m.service, link.Unsent)
	default:
		r := &routing.Request{Origin: s, Sender: routing.FromPeer, Address: s.address, Body: m.body, Job: job, ID: m.requestID}
		if m.requestID == s.streamID && s.streamID != 0 {
			r.Stream = s.stream
		}
		s.taken[m.requestID] = r
		s.router.Submit(m.service, r)
	}
}

func (s *session) refuse(requestID uint64, service string, loss link.Loss) {
	s.send(message{command: cmdLost, requestID: requestID, loss: loss})
	s.CapacityChanged(service)
}

func (s *session) Started(r *routing.Request, w link.Worker) {
	m := message{command: cmdStarted, requestID: r.ID}
	if r.Job != nil {
		m.body = w.Frames()
	}
	s.send(m)
}

func (s *session) Alive(r *routing.Request, alive bool) {
	command := cmdSilent
	if alive {
		command = cmdAlive
	}
	s.send(message{command: command, requestID: r.ID})
}

func (s *session) stream(r *routing.Request, body [][]byte) {
	s.send(message{command: cmdPartial, requestID: r.ID, body: body})
}

func (s *session) Replied(r *routing.Request, body [][]byte) {
	if s.ended {
		s.router.Drop(routing.ClientGone, "service", r.Service())
		s.router.Undelivered(r.Service(), body)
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
