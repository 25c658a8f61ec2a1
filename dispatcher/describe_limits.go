package dispatcher

import (
	"slices"

	"github.com/titanic/titanic/internal/server/live"
)

// describeLimits adds to state each service's limits, and which of them are reached.
func (m *machine) describeLimits(state *live.State) {
	// A service that the machine has forgotten had nothing to claim.
	state.Limits, state.OtherLimits = map[string]live.Limits{}, m.otherPolicy.withDefaults(m.config.Defaults).limits()
	for name, policy := range m.config.Services {
		state.Limits[name] = policy.withDefaults(m.config.Defaults).limits()
	}
	now := m.env.now()
	for name, s := range m.services {
		limits := s.policy.limits()
		limits.MayClaim = s.ready || s.claiming
		limits.SlotsTaken, limits.RateSpent = s.slotsTaken(now), s.rateSpent(now)
		state.Limits[name] = limits
	}
}

func (p Policy) limits() live.Limits {
	return live.Limits{Concurrency: p.Concurrency, GroupConcurrency: p.GroupConcurrency, Rate: p.Rate}
}

// slotsTaken reports whether Policy.Concurrency is used up, by the claim under way
// too. If requests queue at a broker it is workers that are lacking, not slots.
func (s *service) slotsTaken(now instant) bool {
	free := s.freeSlots(now)
	if s.claiming {
		free -= s.claimLimit
	}
	return free <= 0 && !slices.ContainsFunc(s.brokers(), func(t *target) bool { return t.counted() && len(t.inFlight) > t.presence.Workers })
}

// rateSpent reports whether the rate's bucket is at most half full, or the store has
// said to wait. Asking for an empty bucket would miss the moments before each claim.
func (s *service) rateSpent(now instant) bool {
	bucket := s.rateLimiter // a copy, as looking must change nothing
	bucket.allowance(now)
	return bucket.rate > 0 && (bucket.spent > bucket.rate/100 || now < s.claimAt)
}

// describeLeased adds the services that have workers or attempts in the exchange.
func (m *machine) describeLeased(state *live.State) {
	state.Leased = map[string]bool{}
	for name, count := range m.exchange.Counts() {
		state.Leased[name] = count > 0
	}
	for name, s := range m.services {
		state.Leased[name] = state.Leased[name] || len(s.exchange().inFlight) > 0
	}
}
