package dispatcher

import (
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/jobframe"
)

// simBroker is a broker of one Certainty, its workers, and the link to it.
type simBroker struct {
	sim        *sim
	index      int
	certainty  link.Certainty
	reports    bool // it tells of each start, though it is not Exact
	leases     bool // its workers take leases; only if it tells of starts
	down       bool
	generation int

	services map[string]*simService
	names    []string // of services, as maps have no order that a seed could repeat
	byID     map[link.RequestID]*simRequest
}

type simService struct {
	workers, busy int
	seen          bool
	queue         []*simRequest
	watched       bool
	told          *link.Presence
	longest       int // that the queue has been
}

type simRequest struct {
	id     link.RequestID
	job    *simJob
	ticket wire.Ticket
}

func (s *sim) addBroker(certainty link.Certainty) *simBroker {
	b := &simBroker{sim: s, index: len(s.brokers), certainty: certainty, services: map[string]*simService{}}
	s.brokers = append(s.brokers, b)
	b.attach()
	return b
}

// attach links a new machine. A built-in broker has restarted with the server;
// an outside one still holds the old one's requests.
func (b *simBroker) attach() {
	b.sim.machine.links = append(b.sim.machine.links, b)
	b.byID = map[link.RequestID]*simRequest{}
	if b.certainty == link.Exact {
		b.wipe()
	}
	for _, p := range b.services {
		p.watched, p.told = false, nil
	}
}

func (b *simBroker) wipe() {
	b.generation++
	clear(b.byID)
	for _, p := range b.services {
		p.queue, p.busy, p.told, p.seen = nil, 0, nil, p.workers > 0
	}
}

func (b *simBroker) restart(pause time.Duration) {
	if b.down {
		return
	}
	b.down = true
	b.wipe()
	b.sim.machine.down(b.index)
	b.sim.after(pause, func() {
		b.down = false
		for _, name := range b.names {
			b.match(name)
		}
	})
}

func (b *simBroker) service(service string) *simService {
	if b.services[service] == nil {
		b.services[service], b.names = &simService{}, append(b.names, service)
	}
	return b.services[service]
}

func (b *simBroker) addWorkers(service string, n int) {
	p := b.service(service)
	p.workers, p.seen = p.workers+n, true
	b.match(service)
}

// lag is a message's time on the network.
func (b *simBroker) lag() time.Duration {
	switch s := b.sim; {
	case b.certainty == link.Exact:
		return 0
	case s.chance(s.faults.delayMessage):
		return s.upTo(2 * time.Minute)
	default:
		return s.upTo(2 * time.Millisecond)
	}
}

// event tells the machine of a request, if it is still listening then.
func (b *simBroker) event(after time.Duration, r *simRequest, last bool, deliver func(*machine)) {
	b.sim.deliver(after, func(m *machine) {
		if b.byID[r.id] != r {
			return
		}
		if last && !b.sim.chance(b.sim.faults.repeatReply) {
			delete(b.byID, r.id)
		}
		deliver(m)
	})
}

func (b *simBroker) Watch(service string, on bool) {
	p := b.service(service)
	p.watched, p.told = on, nil
	b.match(service)
}

func (b *simBroker) Send(request link.Request) {
	s, id, service := b.sim, request.ID, request.Service
	envelope, body, wrapped := jobframe.Unwrap(request.PlainBody())
	job := s.store.byID[uuid.UUID(body[0])]
	s.checkSend(job, service, body, wrapped && envelope.ID == job.ID)
	r := &simRequest{id, job, request.Job.Ticket}
	b.byID[id] = r
	arrive := func() {
		p := b.service(service)
		p.queue, p.seen = append(p.queue, r), true
		p.longest = max(p.longest, len(p.queue))
		b.match(service)
	}
	if generation := b.generation; b.certainty == link.Exact {
		arrive()
	} else if !s.chance(s.faults.loseMessage) {
		s.after(b.lag(), func() {
			if b.generation == generation {
				arrive()
			}
		})
	}
}

func (b *simBroker) Withdraw(id link.RequestID) bool {
	r := b.byID[id]
	if b.certainty != link.Exact || r == nil {
		return false
	}
	p := b.service(r.job.Service)
	i := slices.Index(p.queue, r)
	if i >= 0 {
		p.queue = slices.Delete(p.queue, i, i+1)
		delete(b.byID, id)
	}
	return i >= 0
}

func (b *simBroker) Forget(id link.RequestID) {
	b.Withdraw(id)
	delete(b.byID, id)
}

func (b *simBroker) match(service string) {
	p := b.service(service)
	for p.busy < p.workers && len(p.queue) > 0 && !b.down {
		r := p.queue[0]
		p.queue = p.queue[1:]
		p.busy++
		b.work(p, r)
	}
	poll := time.Duration(0)
	if b.certainty != link.Exact {
		poll = b.sim.upTo(100 * time.Millisecond)
	}
	b.sim.deliver(poll, func(m *machine) {
		if now := b.presence(p); p.watched && !b.down && (p.told == nil || *p.told != now) {
			p.told = &now
			m.presence(b.index, service, now)
		}
	})
}

func (b *simBroker) presence(p *simService) link.Presence {
	workers := p.workers
	switch b.certainty {
	case link.NoMMI:
		workers = 0
	case link.StickyMMI:
		if workers = 0; p.seen {
			workers = 1
		}
	case link.IdleOnly:
		workers = min(1, p.workers-p.busy)
	case link.StandardMMI:
		workers = min(1, p.workers)
	case link.Counted, link.Exact:
	}
	return link.Presence{Certainty: b.certainty, Workers: workers, Reports: b.reports, Leases: b.leases}
}

func (b *simBroker) work(p *simService, r *simRequest) {
	s, job, generation := b.sim, r.job, b.generation
	job.runs = append(job.runs, s.clock)
	holder := &simWorker{sim: s, name: "mdp", lease: wire.DefaultLease}
	if b.certainty == link.Exact || b.reports {
		b.event(0, r, false, func(m *machine) {
			if m.started(r.id, link.Worker{Name: holder.name, Leases: b.leases}); b.leases {
				holder.hold(job, r.ticket, s.clock)
			}
		})
	}
	reply := job.answer()
	if len(job.runs) <= job.refusals {
		reply = jobframe.Failure{Reason: "not yet"}.Frames()
	}
	if s.chance(s.faults.crossReplies) {
		reply = s.store.jobs[0].answer()
	}
	s.after(job.takes, func() {
		for _, h := range slices.Clone(holder.held) {
			if b.generation != generation {
				holder.report(h, jobframe.ParseOutcome(reply))
			}
			holder.drop(h)
		}
		if b.generation != generation {
			return
		}
		p.busy--
		switch {
		case job.poison || s.chance(s.faults.crashWorker):
			p.workers--
			s.after(50*time.Millisecond, func() { b.addWorkers(job.Service, 1) })
			if b.certainty == link.Exact {
				b.event(0, r, true, func(m *machine) { m.lost(r.id, link.WorkerGone) })
			}
		case b.certainty == link.Exact || !s.chance(s.faults.loseMessage):
			b.event(b.lag(), r, true, func(m *machine) { m.replied(r.id, reply) })
			if s.chance(s.faults.repeatReply) {
				b.event(b.lag(), r, true, func(m *machine) { m.replied(r.id, reply) })
			}
		}
		b.match(job.Service)
	})
}
