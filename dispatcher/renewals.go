package dispatcher

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/leases"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

// Every renewal goes to the store, which alone knows whether a ticket is current:
// its claim may be from before a restart, or have moved to another server and back.
// The store makes this server the owner of a current claim, so the machine must then
// have an attempt in flight for it, or nobody would ever end its lease.

// maxUnverified bounds the tickets that the machine has yet to ask about on its own.
const maxUnverified = 100_000

var errUnsettled = errors.New("the store has refused this service's earlier outcomes; send these again later")

// renewalBuffer holds renewals for the store. One Renew call runs at a time, and
// carries all that arrived during the previous one.
type renewalBuffer struct {
	queued, running []*renewalBatch
	cancels         map[uuid.UUID]bool   // jobs cancelled during the running call
	unverified      map[wire.Ticket]bool // see machine.verify
}

// renewalBatch is the renewals of one call.
type renewalBatch struct {
	renewals []storage.Renewal
	// inFlight says of each whether its attempt was in flight when it came. If not,
	// it waited until all earlier outcomes were stored.
	inFlight []bool
	done     func([]renewResult, error)
}

// renewResult answers one renewal.
type renewResult struct {
	storage.Renewed
	pastTimeLimit bool // of a lost claim, by the job's history
}

func (b *renewalBuffer) noteCancel(id uuid.UUID) {
	if b.running != nil {
		b.cancels[id] = true
	}
}

// renewHeld renews the leases that a call lists.
func (m *machine) renewHeld(r *wire.WorkRequest, done func([]wire.Stop, error)) {
	now, renewals := m.env.now(), make([]storage.Renewal, len(r.Holding))
	for i, h := range r.Holding {
		renewals[i] = storage.Renewal{
			ID: uuid.UUID(h.Ticket.ID), Token: h.Ticket.Token, Worker: r.Worker, Lease: r.Lease, Progress: h.Progress, Checkpoint: h.Checkpoint,
		}
		// Now, so that a slow or absent store ends no lease.
		if a := m.find(h.Ticket); a != nil {
			m.heardFrom(a, &renewals[i], now)
		}
	}
	m.renew(renewals, func(results []renewResult, err error) {
		var stops []wire.Stop
		for i := range results {
			h := &r.Holding[i]
			if reason := m.stopFor(h.Ticket, &results[i]); reason != "" {
				stops = append(stops, wire.Stop{Ticket: h.Ticket, Reason: reason})
			} else if h.Progress != nil && m.config.OnProgress != nil {
				m.config.OnProgress(uuid.UUID(h.Ticket.ID), *h.Progress)
			}
		}
		done(stops, err)
	})
}

func (m *machine) heardFrom(a *attempt, r *storage.Renewal, now instant) {
	a.renewLease(r.Lease, now)
	a.worker, a.named = cmp.Or(r.Worker, a.worker), a.named || r.Worker != ""
	if r.Progress != nil {
		a.progress = *r.Progress
	}
	if r.Progress != nil || r.Checkpoint != nil {
		a.restartClock(now)
	}
	m.recheck(a)
}

func (m *machine) stopFor(ticket wire.Ticket, r *renewResult) wire.StopReason {
	a := m.find(ticket)
	if a != nil && r.pastTimeLimit {
		m.tellToStop(a, wire.StopTimeLimit) // another server's clock may have come to it first
	}
	switch {
	case a != nil && a.stop != "":
		m.told(a)
		return a.stop
	case r.Status == storage.Cancelled:
		return wire.StopCancelled
	case r.pastTimeLimit:
		return wire.StopTimeLimit
	case r.Status == storage.Lost:
		return wire.StopLost
	}
	return ""
}

// settleReported stores the outcomes that a call reports.
func (m *machine) settleReported(r *wire.WorkRequest, done func(error)) {
	if m.closed {
		done(leases.ErrStopping)
		return
	}
	var (
		services []*service
		unknown  []*wire.Outcome
		looks    []storage.Renewal
		refusal  error
	)
	end := func(a *attempt, o *wire.Outcome) {
		a.worker, a.hasTicket = r.Worker, true
		m.abandon(a)
		m.answered(a, *o)
		if s := a.target.service; !slices.Contains(services, s) {
			services = append(services, s)
		}
	}
	finish := func() { m.afterSettled(services, func(err error) { done(cmp.Or(refusal, err)) }) }
	// A worker repeats what was refused, and the buffer must not keep a copy of each repeat.
	mayRepeat := func(a *attempt) bool { return a.adopted && a.target.service.unsettled.failures > 0 }

	for i := range r.Outcomes {
		o := &r.Outcomes[i]
		if a := m.find(o.Ticket); a != nil && !mayRepeat(a) {
			end(a, o)
		} else {
			unknown, looks = append(unknown, o), append(looks, storage.Renewal{ID: uuid.UUID(o.Ticket.ID), Token: o.Ticket.Token})
		}
	}
	if len(unknown) == 0 {
		finish()
		return
	}
	m.renew(looks, func(results []renewResult, err error) {
		refusal = err
		for i := range results {
			o, job := unknown[i], &results[i].Job
			a := m.find(o.Ticket)
			if a == nil && o.Kind == wire.OutcomeReply && awaitsReply(job) {
				a = m.adopt(job, o.Ticket)
				m.makeLate(a, wire.StopLost)
			}
			if a != nil && mayRepeat(a) {
				refusal = errUnsettled
			} else if a != nil {
				end(a, o)
			}
		}
		finish()
	})
}

// awaitsReply reports whether a success from any attempt would still count.
func awaitsReply(job *store.Job) bool {
	return job.State != "" && (!job.State.Final() || job.Cause == storage.CauseAttempts)
}

// verify asks the store about a ticket that no call is waiting on, until it answers.
func (m *machine) verify(ticket wire.Ticket, lease time.Duration) {
	pending := m.renewals.unverified
	if m.closed || pending[ticket] || len(pending) >= maxUnverified {
		return
	}
	pending[ticket] = true
	m.renew([]storage.Renewal{{ID: uuid.UUID(ticket.ID), Token: ticket.Token, Lease: lease}}, func([]renewResult, error) {
		delete(pending, ticket)
	})
}

// renew takes renewals to the store. Before done is called, the machine's attempts
// agree with the answers.
func (m *machine) renew(renewals []storage.Renewal, done func([]renewResult, error)) {
	batch := &renewalBatch{renewals: renewals, inFlight: make([]bool, len(renewals)), done: done}
	for i := range renewals {
		a := m.find(renewedTicket(&renewals[i]))
		batch.inFlight[i] = a != nil && !a.late
	}
	// An outcome on its way to the store may be about to end the claim.
	var first []*service
	if slices.Contains(batch.inFlight, false) {
		first = m.outcomes.services()
	}
	m.afterSettled(first, func(error) {
		if m.renewals.queued = append(m.renewals.queued, batch); m.closed {
			m.refuseRenewals()
		}
	})
}

func renewedTicket(r *storage.Renewal) wire.Ticket {
	return wire.Ticket{ID: wire.ID(r.ID), Token: r.Token}
}

func (m *machine) refuseRenewals() {
	queued := m.renewals.queued
	m.renewals.queued = nil
	for _, batch := range queued {
		batch.done(nil, leases.ErrStopping)
	}
}

func (m *machine) flushRenewals() {
	b := &m.renewals
	if b.running != nil || b.queued == nil {
		return
	}
	b.running, b.queued = b.queued, nil
	var all []storage.Renewal
	for _, batch := range b.running {
		all = append(all, batch.renewals...)
	}
	m.env.renew(all)
}

func (m *machine) renewed(results []renewResult, err error) {
	b := &m.renewals
	if m.closed {
		err = leases.ErrStopping
	}
	for _, batch := range b.running {
		if err != nil {
			batch.done(nil, err)
			m.verifyLater(batch)
			continue
		}
		own := results[:len(batch.renewals)]
		results = results[len(own):]
		var again []*storage.Renewal
		for i := range own {
			if b.cancels[own[i].Job.ID] {
				own[i].Status = storage.Cancelled
			}
			if batch.renewals[i].Ran > 0 && own[i].Status == storage.Lost {
				continue // see nameWorkers
			}
			if !m.agree(&batch.renewals[i], &own[i], batch.inFlight[i]) {
				again = append(again, &batch.renewals[i])
			}
		}
		batch.done(own, nil)
		for _, r := range again {
			m.verify(renewedTicket(r), r.Lease)
		}
	}
	b.running = nil
	clear(b.cancels)
}

// verifyLater follows a failed call, which may yet have made this server the owner
// of claims that it has no attempts in flight for.
func (m *machine) verifyLater(batch *renewalBatch) {
	if !slices.Contains(batch.inFlight, false) {
		return
	}
	m.env.after(retryAfter, func() {
		for i := range batch.renewals {
			if r := &batch.renewals[i]; !batch.inFlight[i] {
				m.verify(renewedTicket(r), r.Lease)
			}
		}
	})
}

// agree brings a ticket's attempt in line with the store's answer. It reports false
// if the attempt has changed since the question, which must then be asked again.
func (m *machine) agree(r *storage.Renewal, answer *renewResult, wasInFlight bool) bool {
	ticket, now := renewedTicket(r), m.env.now()
	a := m.find(ticket)
	if a != nil && answer.Status == storage.Current && !a.target.reports() && answer.Job.StartedAt.After(a.job.StartedAt) {
		m.takeStart(a, &answer.Job) // its start was only a guess
	}
	switch {
	case answer.Status == storage.Cancelled:
		if a != nil {
			m.cancel(a)
		}
	case answer.Status == storage.Lost:
		if a != nil && !a.late && a.stop == "" {
			m.supersede(a, &answer.Job)
		}
	case a == nil && !wasInFlight:
		a = m.adopt(&answer.Job, ticket)
		a.clockStart = now - answer.Quiet
		m.heardFrom(a, r, now)
	case a == nil:
	case !a.late:
		if answer.Quiet > 0 && now-answer.Quiet > a.clockStart {
			a.restartClock(now - answer.Quiet) // another server has heard of progress
		}
	case wasInFlight:
		return false
	case a.target.service.unsettled.failures == 0:
		m.revive(a, now-answer.Quiet) // its end was ignored, as another server owned the claim
		m.heardFrom(a, r, now)
	}
	return true
}

// supersede deals with an attempt in flight whose claim has ended by another's doing.
func (m *machine) supersede(a *attempt, job *store.Job) {
	if a.target.isExchange() && job.State == store.Done && job.Worker == a.worker {
		m.remove(a) // its worker gave another server the reply
		return
	}
	m.makeLate(a, wire.StopLost)
	m.recheck(a)
}

// adopt makes an attempt for a claim that this server did not send, or has forgotten.
// Its timeout starts afresh, unless the store knows of its last progress.
func (m *machine) adopt(job *store.Job, ticket wire.Ticket) *attempt {
	now := m.env.now()
	m.ready(job.Service) // the store may have held jobs back on its account
	a := m.track(m.services[job.Service].exchange(), *job, now)
	a.job.Token, a.worker, a.adopted = ticket.Token, job.Worker, true
	if a.renewLease(job.Lease, now); !job.StartedAt.IsZero() {
		m.takeStart(a, job)
	}
	m.recheck(a)
	return a
}

// takeStart has an attempt's limits count from its start as the store knows it.
func (m *machine) takeStart(a *attempt, job *store.Job) {
	a.job.StartedAt, a.beganAt = job.StartedAt, m.env.now()-max(0, m.env.wallClock().Sub(job.StartedAt))
	a.clockStart = max(a.clockStart, a.beganAt)
}

func (m *machine) revive(a *attempt, clockStart instant) {
	a.target.remove(a)
	m.late = without(m.late, a)
	a.late, a.stop, a.toldStop, a.clockStart = false, "", false, clockStart
	a.target.insert(a)
}
