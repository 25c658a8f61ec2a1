package dispatcher

import (
	"cmp"
	"math/rand/v2"
	"time"
)

// Policy is how one service's jobs are sent. Zero fields have their defaults.
type Policy struct {
	// Timeout is the wait for the reply to a first attempt, unless the job has
	// its own. The default is 30 seconds.
	Timeout time.Duration
	// Concurrency bounds the attempts in flight. By default the workers do.
	Concurrency int
	// Rate bounds the attempts started each second. By default nothing does.
	Rate float64
	// Backoff is the pause before the first retry. It doubles up to MaxBackoff.
	// The defaults are one second and ten minutes.
	Backoff, MaxBackoff time.Duration
}

// timeoutCeiling is where doubling stops, unless the timeout starts above it.
const timeoutCeiling = time.Hour

func (p Policy) withDefaults(defaults Policy) Policy {
	p.Timeout = cmp.Or(p.Timeout, defaults.Timeout, 30*time.Second)
	p.Concurrency = cmp.Or(p.Concurrency, defaults.Concurrency)
	p.Rate = cmp.Or(p.Rate, defaults.Rate)
	p.Backoff = cmp.Or(p.Backoff, defaults.Backoff, time.Second)
	p.MaxBackoff = cmp.Or(p.MaxBackoff, defaults.MaxBackoff, 10*time.Minute)
	return p
}

// backoff is the pause after a failed attempt, give or take a fifth so that
// jobs that failed together do not return together.
func (p Policy) backoff(attempt int, random *rand.Rand) time.Duration {
	pause := doubled(p.Backoff, attempt-1, p.MaxBackoff)
	return time.Duration(float64(pause) * (0.8 + 0.4*random.Float64()))
}

// doubled doubles d so many times, but not past a ceiling that it is below.
func doubled(d time.Duration, times int, ceiling time.Duration) time.Duration {
	for ; times > 0 && d < ceiling; times-- {
		d += min(d, ceiling-d)
	}
	return d
}

// pacer is a token bucket for Policy.Rate. It holds a fiftieth of a second's
// worth, which evens out timer delays without allowing a burst.
type pacer struct {
	rate  float64
	spent float64 // tokens missing from a full bucket
	at    instant
}

// allowance is how many attempts may start now, and if none, when one may.
func (p *pacer) allowance(now instant) (int, instant) {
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

func (p *pacer) spend(now instant) {
	p.allowance(now)
	p.spent++
}
