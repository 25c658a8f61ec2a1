package dispatcher

import (
	"maps"
	"math"

	"github.com/titanic/titanic/internal/storage"
)

// The machine keeps to a service's concurrency and rate. The store keeps to its
// group concurrency and to limits that servers share, by counting running jobs. It
// is told of the attempts that still run though their jobs no longer do.

// allowance is how many attempts the service's limits let start now, and if none,
// when to look again. The end of an attempt is no time, but an event.
func (s *service) allowance(now instant) (int, instant) {
	if now < s.claimAt {
		return 0, s.claimAt
	}
	free := s.freeSlots(now)
	if free <= 0 {
		return 0, never
	}
	allowed, refillAt := s.rateLimiter.allowance(now)
	return min(free, allowed), refillAt
}

// freeSlots is what Policy.Concurrency leaves.
func (s *service) freeSlots(now instant) int {
	if s.policy.Concurrency == 0 {
		return math.MaxInt
	}
	free := s.policy.Concurrency - s.inFlight()
	s.overdue(now, func(*attempt) { free-- })
	return free
}

// storeCounts reports whether the store enforces a bound on the attempts under way.
func (p Policy) storeCounts() bool {
	return p.GroupConcurrency > 0 || p.SharedLimits && p.Concurrency > 0
}

// countUnseen finds the attempts that run but that the store does not count.
func (s *service) countUnseen(now instant) {
	if !s.policy.storeCounts() {
		return
	}
	var unseen map[string]int // a claim may be reading the old one
	s.running(now, func(a *attempt) {
		if a.late || a.jobEnded {
			if unseen == nil {
				unseen = map[string]int{}
			}
			unseen[a.job.Group]++
		}
	})
	if !maps.Equal(unseen, s.unseen) {
		// With fewer, a group may have room again. With more, the claim under way may overfill one.
		s.unseen, s.ready, s.claimOutdated, s.unshared = unseen, true, true, s.policy.SharedLimits
	}
}

// holdsOutcomes reports whether a service's outcomes wait until other servers can
// see its overdue attempts. A timeout stored sooner would free a place that is taken.
func (s *service) holdsOutcomes() bool { return s.claiming && (s.unshared || s.claimLimit == 0) }

// shareUnseen tells the store of a change in unseen, by a claim of no jobs. It says
// when to try, if the store has just failed.
func (m *machine) shareUnseen(s *service, now instant) instant {
	switch {
	case !s.unshared || s.claiming || m.closed:
	case now < s.shareAt:
		return s.shareAt
	default:
		s.claiming, s.claimLimit, s.forExchange, s.unshared = true, 0, false, false
		m.env.claim(s.limitedCall(now))
	}
	return never
}

// limitedCall is a claim of no jobs yet, within the service's limits.
func (s *service) limitedCall(now instant) claimCall {
	p := &s.policy
	call := claimCall{ClaimRequest: storage.ClaimRequest{
		Service: s.name, MaxBytes: maxClaimBytes, GroupConcurrency: p.GroupConcurrency, Overdue: s.unseen,
	}}
	if p.Concurrency > 0 {
		call.Room = max(1, s.freeSlots(now))
	}
	if p.SharedLimits {
		call.Shared = &storage.Shared{Concurrency: p.Concurrency, Rate: p.Rate}
	}
	return call
}
