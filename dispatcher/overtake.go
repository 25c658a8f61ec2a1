package dispatcher

import (
	"cmp"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
)

// Beside an outside broker, a full window that stays silent may be waiting for
// busy workers, or be lost with workers that crashed on it, or be too small for the
// workers there are. Only a request that overtakes it can tell, so a few
// "overtakers" are sent. They are bounded, as they cannot be taken back.

const (
	// maxOvertakers bounds the requests sent beyond a silent window.
	maxOvertakers = 7 * minWindow
	// silenceDivisor divides the timeout to give the shortest silence that sends them.
	silenceDivisor = 32
)

// replyGap remembers how long a target goes without replies when all is well.
type replyGap struct {
	lastReply instant
	longest   time.Duration // shrinks with each reply
	runTime   time.Duration // what a job was last seen to take
}

func (g *replyGap) observe(a *attempt, run time.Duration, now instant) {
	g.runTime = cmp.Or(run, g.runTime)
	g.longest = max(g.longest-g.longest/64, now-max(g.lastReply, a.sentAt))
	g.lastReply = now
}

// overtakers returns how many requests may go beyond a full window, and from when.
func (t *target) overtakers() (int, instant) {
	if !t.presenceKnown || t.reports() || t.noWorkers() || t.bypassed() || t.bytes >= maxSpareBytes {
		return 0, never
	}
	most := maxOvertakers
	switch certainty := t.presence.Certainty; {
	case certainty == link.IdleOnly:
		if t.presence.Workers == 0 {
			return 0, never // every worker is busy, which explains the silence
		}
	case t.replies > 0:
	case certainty <= link.StickyMMI:
		return 0, never
	default: // nothing says yet how long its jobs take
		most = min(most, minWindow<<min(t.timeoutsInRow, 3))
	}
	working, spare := t.window()
	count, newest := t.awaited()
	n := min(minWindow, working+spare+most-count, maxInFlight-len(t.inFlight))
	if n <= 0 || newest == nil {
		return 0, never
	}
	// They must leave late enough for their replies to count as overtaking.
	silence := max(2*reorderSpan, t.firstTimeout(newest)/silenceDivisor, 2*t.gap.longest, 2*t.gap.runTime)
	return n, max(t.gap.lastReply, newest.sentAt) + silence
}
