package dispatcher

import (
	"cmp"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
)

// Beside an outside broker, a full window that stays silent may be waiting for
// busy workers, or be gone with workers that it killed, or be too small for the
// workers there are. Only a request that overtakes it can tell, so a few more
// are sent. They are bounded, as they cannot be recalled.

const (
	// maxScouts bounds the requests sent beyond a silent window.
	maxScouts = 7 * minWidth
	// scoutsPerTimeout sets the least silence, as a share of the timeout.
	scoutsPerTimeout = 32
)

// lull remembers how long a lane goes without replies when all is well.
type lull struct {
	endedAt instant       // the latest reply
	longest time.Duration // fades with each reply
	run     time.Duration // what a job was last seen to take
}

func (u *lull) observe(a *attempt, run time.Duration, now instant) {
	u.run = cmp.Or(run, u.run)
	u.longest = max(u.longest-u.longest/64, now-max(u.endedAt, a.sentAt))
	u.endedAt = now
}

// scouts returns how many requests may go beyond a full window, and from when.
func (l *lane) scouts() (int, instant) {
	if !l.heard || l.exact() || l.vacant() || l.bypassed() || l.bytes >= maxSpareBytes {
		return 0, never
	}
	most := maxScouts
	switch certainty := l.presence.Certainty; {
	case certainty == link.IdleOnly:
		if l.presence.Workers == 0 {
			return 0, never // every worker is busy, which explains the silence
		}
	case l.replies > 0:
	case certainty <= link.StickyMMI:
		return 0, never
	default: // nothing says yet how long its jobs take
		most = min(most, minWidth<<min(l.silences, 3))
	}
	working, spare := l.window()
	count, newest := l.awaited()
	n := min(minWidth, working+spare+most-count, maxInFlight-len(l.out))
	if n <= 0 || newest == nil {
		return 0, never
	}
	// Scouts must leave late enough for their replies to count as overtaking.
	silence := max(2*reorderSpan, newest.timeout/scoutsPerTimeout, 2*l.lull.longest, 2*l.lull.run)
	return n, max(l.lull.endedAt, newest.sentAt) + silence
}
