package conversation

import (
	"math/rand/v2"
	"time"
)

const (
	firstPause   = 20 * time.Millisecond
	longestPause = 2 * time.Second
)

// Backoff spaces out tries that keep failing. The zero value is ready.
type Backoff struct{ last time.Duration }

// Next returns the pause before the next try: about twice the last, up to two
// seconds. The jitter keeps peers that failed together from returning together.
func (b *Backoff) Next() time.Duration {
	b.last = min(max(2*b.last, firstPause), longestPause)
	return b.last/2 + rand.N(b.last/2)
}

// Reset follows a success.
func (b *Backoff) Reset() { b.last = 0 }
