package dispatcher

import (
	"cmp"
	"math/rand/v2"
	"time"

	"github.com/titanic/titanic/internal/transport/backoff"
)

// Policy is how one service's jobs are sent. Zero fields have their defaults.
type Policy struct {
	// Timeout is the wait for the reply to a first attempt, unless the job has
	// its own. With neither, a worker that shows life has an hour, and a silent one
	// 30 seconds or twice the service's slowest recent success.
	Timeout time.Duration
	// Concurrency bounds the attempts in flight, and those that timed out but are
	// known to be still running. By default the workers do.
	Concurrency int
	// GroupConcurrency is Concurrency for each group. Jobs with no group form one.
	GroupConcurrency int
	// SharedLimits has those two and Rate count over all servers of one store.
	SharedLimits bool
	// Rate bounds the attempts started each second. By default nothing does.
	Rate float64
	// Backoff is the pause before the first retry. It doubles up to MaxBackoff.
	// The defaults are one second and ten minutes.
	Backoff, MaxBackoff time.Duration
}

func (p Policy) withDefaults(defaults Policy) Policy {
	p.Timeout = cmp.Or(p.Timeout, defaults.Timeout)
	p.Concurrency = cmp.Or(p.Concurrency, defaults.Concurrency)
	p.GroupConcurrency = cmp.Or(p.GroupConcurrency, defaults.GroupConcurrency)
	p.SharedLimits = p.SharedLimits || defaults.SharedLimits
	p.Rate = cmp.Or(p.Rate, defaults.Rate)
	p.Backoff = cmp.Or(p.Backoff, defaults.Backoff, time.Second)
	p.MaxBackoff = cmp.Or(p.MaxBackoff, defaults.MaxBackoff, 10*time.Minute)
	return p
}

func (m *machine) policyOf(service string) Policy {
	policy, named := m.config.Services[service]
	if !named {
		policy = m.otherPolicy
	}
	return policy.withDefaults(m.config.Defaults)
}

// setPolicies changes the policies, also of the services that have work. Attempts
// that workers have keep their timeouts, and count against the new limits.
func (m *machine) setPolicies(named map[string]Policy, others Policy) {
	m.config.Services, m.otherPolicy = named, others
	for _, s := range m.services {
		policy := m.policyOf(s.name)
		if policy == s.policy {
			continue
		}
		s.policy = policy
		s.rateLimiter.setRate(policy.Rate)
		// What the old limits held back, or let through to no worker yet, is decided again.
		s.claimAt, s.claimOutdated = 0, true
		for _, t := range s.brokers() {
			if t.exact() {
				m.withdrawDownTo(t, 0)
			}
		}
		m.ready(s.name)
	}
}

// retryDelay is the pause after a failed attempt, give or take a fifth so that
// jobs that failed together do not return together.
func (p Policy) retryDelay(attempt int, random *rand.Rand) time.Duration {
	pause := backoff.Doubled(p.Backoff, max(p.Backoff, p.MaxBackoff), attempt-1)
	return time.Duration(float64(pause) * (0.8 + 0.4*random.Float64()))
}

// rateLimiter is a token bucket for Policy.Rate. It holds a fiftieth of a second's
// worth, which evens out timer delays without allowing a burst.
type rateLimiter struct {
	rate  float64
	spent float64 // tokens missing from a full bucket
	at    instant
	used  bool    // an attempt has started
	last  instant // when the latest did
}

// maxStoredRate is the highest rate whose starts are stored. Above it a restart
// takes longer than the time between two starts.
const maxStoredRate = 10

// spacing is the time between starts, or zero if they need not be stored.
func (p *rateLimiter) spacing() time.Duration {
	if p.rate == 0 || p.rate > maxStoredRate {
		return 0
	}
	return time.Duration(float64(time.Second) / p.rate)
}

// allowance is how many attempts may start now, and if none, when one may.
func (p *rateLimiter) allowance(now instant) (int, instant) {
	if p.rate == 0 {
		return maxClaim, never
	}
	p.spent, p.at = max(0, p.spent-(now-p.at).Seconds()*p.rate), now
	tokens := 1 + p.rate/50 - p.spent
	if tokens >= 1 {
		return int(min(tokens, maxClaim)), never
	}
	return 0, now + time.Duration((1-tokens)/p.rate*float64(time.Second)) + time.Microsecond
}

func (p *rateLimiter) spend(now instant) {
	p.allowance(now)
	p.spent, p.used, p.last = p.spent+1, true, now
}

// setRate has the next attempt keep the new rate's distance from the last.
func (p *rateLimiter) setRate(rate float64) {
	if rate != p.rate && p.used {
		p.spent, p.at = 1+rate/50, p.last
	}
	p.rate = rate
}
