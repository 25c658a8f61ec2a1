package dispatcher

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/jobframe"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

const (
	maxClaim      = 512
	maxClaimBytes = 8 << 20
)

// claimCall is one claim. It is for the brokers or for the exchange, never both,
// since their jobs need different leases.
type claimCall struct {
	storage.ClaimRequest
	// spacing, unless zero, is the time between starts of a rate that must hold
	// across a restart. With first, the last start may be an earlier process's.
	spacing time.Duration
	first   bool
}

// claimResult answers a claimCall.
type claimResult struct {
	claims []store.Claim
	wait   time.Duration // unless zero, a limit holds jobs back for that long
	err    error
}

// claim asks the store for as many jobs as can be sent, or says when to look again.
func (m *machine) claim(s *service, now instant) instant {
	if !s.mayHaveJobs(now) || s.claiming || m.stopping || s.unsettled.blocksClaims() {
		return never
	}
	limit, next := s.allowance(now)
	if limit == 0 {
		return next
	}
	room, next := s.roomAtBrokers(now)
	call := s.limitedCall(now)
	call.Limit = min(limit, room)
	if slices.ContainsFunc(s.brokers(), func(t *target) bool { return t.presence.Leases }) {
		call.Lease = wire.DefaultLease
	}
	// The exchange takes turns with the brokers' idle workers, and goes before spare requests.
	brokersTurn := room > 0 && s.exchangeHadLast && slices.ContainsFunc(s.brokers(), func(t *target) bool { return t.hasIdleWorker(now) })
	if s.forExchange = false; !brokersTurn && len(s.waiting) < maxWaitingRetries {
		places := m.exchange.Reserve(s.name, limit)
		if s.forExchange = places.Jobs > 0; s.forExchange {
			call.Limit, call.Lease = places.Jobs, places.Lease
		}
		if places.Deferred {
			m.deferred = append(m.deferred, s.name)
		}
		if places.RestEnds > 0 {
			next = min(next, now+places.RestEnds)
		}
	}
	if call.Limit == 0 {
		return next
	}
	call.ForBroker = !s.forExchange
	call.spacing, call.first = s.rateLimiter.spacing(), !s.rateLimiter.used
	s.ready, s.claiming, s.claimLimit, s.claimOutdated, s.newPriority = false, true, call.Limit, false, math.MinInt
	s.lookUntil, s.doubted = 0, false
	m.env.claim(call)
	return never
}

// roomAtBrokers is how many requests to send now, and when there may be room for more.
func (s *service) roomAtBrokers(now instant) (total int, next instant) {
	next = never
	for _, t := range s.brokers() {
		if room := t.room(now); t.worthClaiming(room) {
			total += room
		} else if now < t.resumeAt {
			next = min(next, t.resumeAt)
		} else {
			_, overtakeAt := t.overtakers()
			next = min(next, t.trialAt(), overtakeAt)
		}
	}
	if next <= now {
		next = never // a trial request that is due waits for an attempt elsewhere to end
	}
	return total, next
}

// claimed sends the jobs that a claim brought.
func (m *machine) claimed(name string, result claimResult) {
	s, now := m.services[name], m.env.now()
	s.countUnseen(now)
	if result.err != nil {
		result.wait, s.shareAt = retryAfter, now+retryAfter
		s.unshared = s.unshared || s.claimLimit == 0
	} else if s.claimOutdated {
		result.wait = min(result.wait, retryAfter) // it may be by a rate that has changed
	}
	s.claiming, s.claimAt = false, max(s.claimAt, now+result.wait)
	s.ready = s.ready || len(result.claims) > 0 || result.wait > 0
	m.markDirty(s)

	rooms := make([]int, len(s.brokers()))
	for i, t := range s.brokers() {
		rooms[i] = t.room(now)
	}
	free := s.freeSlots(now) // an adoption may have taken one since
	for i := range result.claims {
		c := &result.claims[i]
		s.exchangeHadLast = s.forExchange
		// Jobs on their way back to the store were ahead of these in the queue.
		if i >= free || m.stopping || s.claimOutdated || slices.Contains(s.cancels, c.Job.ID) || !m.place(s, c, rooms, now) {
			m.returnClaim(s, c.Job, store.Unclaim)
		} else {
			s.rateLimiter.spend(now)
		}
	}
	if s.cancels = nil; s.forExchange {
		m.exchange.Release(name, len(result.claims) == s.claimLimit)
	}
}

// place sends a claimed job on its way, unless there is no room for it any more.
func (m *machine) place(s *service, c *store.Claim, rooms []int, now instant) bool {
	if s.forExchange {
		a := m.track(s.exchange(), c.Job, now)
		if !m.give(a, c, now) {
			m.remove(a)
			return false
		}
		return true
	}
	best := s.bestTarget(rooms)
	if best < 0 {
		return false
	}
	t := s.targets[best]
	s.recent.observe(&c.Job)
	if t.nextIsSpare() && (s.keepsNoSpare() || t.exact() && c.Job.Priority < s.newPriority) {
		return false
	}
	rooms[best]--
	m.send(t, *c, now)
	return true
}

// bestTarget is the index of the broker to use next, or -1 if none has room: the
// one with the fewest timeouts in a row, and among those the one with most room.
func (s *service) bestTarget(rooms []int) int {
	best := -1
	for i, t := range s.brokers() {
		if rooms[i] > 0 && (best < 0 || cmp.Or(t.timeoutsInRow-s.targets[best].timeoutsInRow, rooms[best]-rooms[i]) < 0) {
			best = i
		}
	}
	return best
}

func (m *machine) send(t *target, c store.Claim, now instant) {
	c.Job.Size = mdp.Size(c.Body) // with its inputs
	a := m.track(t, c.Job, now)
	m.byID[a.id] = a
	t.link.Send(link.Request{
		ID: a.id, Service: t.service.name, Body: c.Body, Envelope: c.Job.Envelope, Retry: m.retryOf(&c.Job),
		Job: jobframe.Envelope{ID: c.Job.ID, Attempt: c.Job.Attempts, Ticket: a.ticket(), Checkpoint: c.Checkpoint, Meta: c.Job.Meta},
	})
}
