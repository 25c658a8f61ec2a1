package dispatcher

import (
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/leases"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

const (
	// With maxWaitingRetries of a service's jobs waiting for a better worker, the
	// exchange is given no more.
	maxWaitingRetries = 64
	// waitingGrace is how long such a job stays claimed once any worker will do.
	waitingGrace = 2 * time.Second
	// A job claimed on a longer lease goes to no broker, since its worker there
	// might never shorten it, and a crash would hold the job back for that long.
	maxBrokerLease = time.Minute
	// lookLasts is how long a call's wish to have the store asked stands, if it is not met.
	lookLasts = 2 * time.Second
	// maxFailedOn is how many jobs' last workers are remembered, at least.
	maxFailedOn = 1 << 15
)

// waitingRetry is a claim that has been refused to the workers that asked for it.
type waitingRetry struct {
	claim store.Claim
	until instant
}

// give puts an attempt's job in a call's answer, or has it wait for a better worker.
// It reports false if there is no call for it.
func (m *machine) give(a *attempt, c *store.Claim, now instant) (kept bool) {
	s := a.target.service
	given, wait := m.exchange.Give(leases.Offer{
		Job: wire.WorkJob{
			Ticket: a.ticket(), Service: s.name, Attempt: c.Job.Attempts, Frames: c.Body, Checkpoint: c.Checkpoint, Meta: c.Job.Meta,
		},
		Retry: m.retryOf(&c.Job), Waited: now - a.sentAt, Elsewhere: slices.ContainsFunc(s.brokers(), (*target).hasWorkers),
	})
	switch {
	case given:
		a.waiting = nil
	case wait > 0 && a.waiting == nil:
		a.waiting = &waitingRetry{claim: *c, until: now + wait}
		s.waiting = append(s.waiting, a)
	case wait > 0:
		a.waiting.until = now + wait
	default:
		return a.waiting != nil && now < a.waiting.until+waitingGrace
	}
	return true
}

// offerWaiting looks again for workers for the waiting retries, and says when to next.
func (m *machine) offerWaiting(s *service, now instant) instant {
	next := never
	s.waiting = slices.DeleteFunc(s.waiting, func(a *attempt) bool {
		if a.waiting == nil {
			return true
		}
		c := a.waiting.claim
		idle := slices.IndexFunc(s.brokers(), func(t *target) bool { return t.hasWorkers() && t.hasIdleWorker(now) })
		switch {
		case idle >= 0 && c.Job.Lease <= maxBrokerLease:
			m.remove(a)
			m.send(s.targets[idle], c, now)
		case !m.give(a, &c, now):
			m.withdraw(a)
		case a.waiting == nil:
		case now < a.waiting.until:
			next = min(next, a.waiting.until)
		default:
			next = min(next, a.waiting.until+waitingGrace)
		}
		return a.waiting == nil
	})
	return next
}

// retryOf is what a job's earlier attempts mean for the choice of its worker.
func (m *machine) retryOf(job *store.Job) link.Retry {
	if job.Attempts <= 1 {
		return link.Retry{}
	}
	return link.Retry{Again: true, Last: job.MaxAttempts > 0 && job.Attempts >= job.MaxAttempts, Avoid: m.failedOn.get(job.ID)}
}

// recentWorkers maps jobs to workers' names, and forgets the older half when it is full.
type recentWorkers struct{ newer, older map[uuid.UUID]string }

func (r *recentWorkers) set(id uuid.UUID, worker string) {
	if r.newer == nil || len(r.newer) >= maxFailedOn {
		r.newer, r.older = map[uuid.UUID]string{}, r.newer
	}
	r.newer[id] = worker
}

func (r *recentWorkers) get(id uuid.UUID) string {
	if worker, ok := r.newer[id]; ok {
		return worker
	}
	return r.older[id]
}

// exchangeSide is the machine as a leases.Dispatcher.
type exchangeSide struct{ *machine }

func (m exchangeSide) Now() time.Time { return m.env.wallClock() }

func (m exchangeSide) After(d time.Duration, f func()) func() { return m.env.after(d, f) }

func (m exchangeSide) Renew(r *wire.WorkRequest, done func([]wire.Stop, error)) { m.renewHeld(r, done) }

func (m exchangeSide) Settle(r *wire.WorkRequest, done func(error)) { m.settleReported(r, done) }

func (m exchangeSide) Changed(name string, look bool) {
	if look {
		m.service(name).lookUntil = m.env.now() + lookLasts
	}
	if s := m.services[name]; s != nil {
		m.markDirty(s)
	}
}

func (m exchangeSide) CanClaim(name string) bool {
	s, now := m.services[name], m.env.now()
	if s == nil || m.stopping || len(s.waiting) >= maxWaitingRetries {
		return false
	}
	if s.claiming || !s.mayHaveJobs(now) {
		return s.claiming
	}
	limit, _ := s.allowance(now)
	return limit > 0 && s.unsettled.failures == 0
}

func (m exchangeSide) HandOut(ticket wire.Ticket, worker string, lease time.Duration) bool {
	a := m.find(ticket)
	if a != nil {
		a.worker = worker
		a.renewLease(lease, m.env.now())
		m.nameWorkersSoon()
		m.recheck(a)
	}
	return a != nil
}

func (m exchangeSide) HandBack(ticket wire.Ticket) {
	if a := m.find(ticket); a != nil && !a.late {
		m.abandon(a)
		m.returnClaim(a.target.service, a.job, store.Unclaim)
	}
}
