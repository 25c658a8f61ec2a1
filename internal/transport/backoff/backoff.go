// Package backoff spaces out tries that keep failing.
package backoff

import (
	"cmp"
	"math/rand/v2"
	"time"
)

// Doubled returns first doubled n times, and at most limit.
func Doubled(first, limit time.Duration, n int) time.Duration {
	if n = max(n, 0); first > limit>>n {
		return limit
	}
	return first << n
}

// Backoff gives pauses that double from First to Max. The zero value goes from
// 20 ms to 2 s.
type Backoff struct {
	First, Max time.Duration
	failures   int
}

// Next returns the pause before the next try.
func (b *Backoff) Next() time.Duration {
	b.failures++
	return Doubled(cmp.Or(b.First, 20*time.Millisecond), cmp.Or(b.Max, 2*time.Second), b.failures-1)
}

// NextJittered is between half and all of Next, so that peers that failed
// together do not return together.
func (b *Backoff) NextJittered() time.Duration {
	pause := b.Next()
	return pause - rand.N(pause/2+1)
}

// Reset follows a success.
func (b *Backoff) Reset() { b.failures = 0 }
