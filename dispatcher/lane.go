package dispatcher

import (
	"cmp"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/store"
)

const (
	// maxInFlight bounds a lane whose every request takes a socket.
	maxInFlight = 2048
	// The spare requests that wait at the broker, so that no worker waits for a
	// claim or the network, are this much work, within these bounds.
	localLookahead  = 10 * time.Millisecond
	remoteLookahead = 250 * time.Millisecond
	maxSpare        = 512
	maxSpareBytes   = 32 << 20
	// stallAfter is how long a spare request waits before it is taken back, as
	// it would keep jobs of higher priority behind it.
	stallAfter = 250 * time.Millisecond
	// Requests sent within reorderSpan of each other travel on different
	// sockets and may reach the broker in either order.
	reorderSpan = 250 * time.Millisecond
	// probeAfter is how long a Doubtful broker's "none" is believed.
	probeAfter = 10 * time.Second
)

// attempt is one request sent to a broker.
type attempt struct {
	ticket  link.RequestID
	job     store.Job
	lane    *lane
	sibling *attempt // an earlier attempt at the same job

	timeout time.Duration
	sentAt  instant
	ahead   int     // requests in flight when it was sent
	replies int     // the lane's, by then
	from    instant // when its timeout started to count, or never
	taken   bool    // a worker is known to have had it
	late    bool    // it timed out; from is then when
}

// lane is one service on one broker. It decides how many requests to keep in
// flight, and since when each has been with a worker.
//
// Only the built-in broker says when a worker takes a request. Elsewhere the
// lane reasons from the broker's queue being first in, first out: a request was
// taken if one sent well after it has been answered, and until then it may have
// been waiting right up to the latest reply.
type lane struct {
	service *service
	link    link.Link

	presence link.Presence
	heard    bool    // presence is set
	vacantAt instant // since when no worker seems to be there, or never
	resumeAt instant // after a failure to send

	out    []*attempt // in flight, in the order sent
	late   []*attempt // timed out but still listened for, oldest first
	bytes  int64      // of out
	lowest int        // no priority in out is below it

	replies  int
	silences int           // timeouts since the last reply
	run      time.Duration // a moving average of the time that a job takes
	width    width
	lull     lull
}

func newLane(s *service, l link.Link) *lane { return &lane{service: s, link: l, vacantAt: never} }

func (l *lane) exact() bool   { return l.presence.Certainty == link.Exact }
func (l *lane) counted() bool { return l.presence.Certainty >= link.Counted }
func (l *lane) vacant() bool  { return l.vacantAt != never }

// sure reports whether the lane is known to have workers.
func (l *lane) sure() bool {
	return l.heard && !l.vacant() && (l.presence.Certainty > link.StickyMMI || l.replies > 0 && l.silences == 0)
}

// bypassed reports whether this lane may have no workers while another has.
// Nothing new is then sent here, and what was sent is not waited for unduly.
func (l *lane) bypassed() bool {
	return !l.sure() && slices.ContainsFunc(l.service.lanes, (*lane).sure)
}

func (l *lane) setPresence(p link.Presence, now instant) {
	l.presence, l.heard = p, true
	switch {
	case p.Workers > 0 || p.Certainty == link.NoMMI:
		l.vacantAt = never
	case p.Certainty == link.IdleOnly && len(l.out) > 0:
		// Our own requests explain why every worker is busy.
	default:
		l.vacantAt = min(l.vacantAt, now)
	}
}

// window returns the requests to keep in flight: those for the workers, and
// the spare ones that wait behind them.
func (l *lane) window() (working, spare int) {
	workers := l.presence.Workers
	switch {
	case l.exact():
		working, spare = workers, l.lookahead(localLookahead, maxSpare)
	case l.counted():
		// Two at least, or a job that vanished with its worker would stop the lane.
		working, spare = workers, max(2, l.lookahead(remoteLookahead, 2*workers+minWidth))
	case l.replies == 0 && l.presence.Certainty <= link.StickyMMI:
		return 1, 0
	default:
		window := l.width.window()
		working, spare = window-window/2, window/2
	}
	if l.bytes >= maxSpareBytes {
		spare = 0
	}
	return working, spare
}

func (l *lane) lookahead(work time.Duration, most int) int {
	if l.run == 0 {
		return 0
	}
	return min(most, int(time.Duration(l.presence.Workers)*work/l.run))
}

// room is how many more requests to send now.
func (l *lane) room(now instant) int {
	if !l.heard || now < l.resumeAt || l.bypassed() {
		return 0
	}
	if l.vacant() {
		if now >= l.probeAt() {
			return 1
		}
		return 0
	}
	working, spare := l.window()
	if l.exact() {
		return max(0, working+spare-len(l.out)-len(l.late))
	}
	if count, _ := l.awaited(); count < working+spare {
		return max(0, min(working+spare-count, maxInFlight-len(l.out)))
	}
	if scouts, at := l.scouts(); now >= at {
		return scouts
	}
	return 0
}

// awaited counts the requests that fill the window. One that was overtaken, or
// whose job has timed out before, may be gone with its worker. It must not keep
// the others waiting for its timeout.
func (l *lane) awaited() (count int, newest *attempt) {
	for _, a := range l.out {
		if !a.taken && a.job.Timeouts == 0 {
			count, newest = count+1, a
		}
	}
	return count, newest
}

// reserving reports whether the next request would wait at the built-in broker.
func (l *lane) reserving() bool { return l.exact() && len(l.out)+len(l.late) >= l.presence.Workers }

// worthClaiming holds claims back while plenty of spare requests wait, so that
// each claim fetches many jobs.
func (l *lane) worthClaiming(room int) bool {
	_, spare := l.window()
	return room > 0 && (!l.exact() || room > spare/2)
}

// probeAt is when to send one request to a vacant service, whose workers may
// only be busy with other clients.
func (l *lane) probeAt() instant {
	if l.presence.Certainty != link.IdleOnly || !l.vacant() || len(l.out) > 0 {
		return never
	}
	return l.vacantAt + probeAfter
}

func (l *lane) add(a *attempt, now instant) {
	a.lane, a.sentAt, a.ahead, a.replies, a.from = l, now, len(l.out), l.replies, never
	if a.ahead == 0 {
		l.width.drained()
		l.lowest = a.job.Priority
	}
	l.lowest = min(l.lowest, a.job.Priority)
	l.out = append(l.out, a)
	l.bytes += a.job.Size
}

func (l *lane) remove(a *attempt) {
	if a.late {
		l.late = without(l.late, a)
		return
	}
	l.out = without(l.out, a)
	l.bytes -= a.job.Size
}

func without(attempts []*attempt, a *attempt) []*attempt {
	i := slices.Index(attempts, a)
	return slices.Delete(attempts, i, i+1)
}

// observeReply learns from a reply to a, which has been removed.
func (l *lane) observeReply(a *attempt, now instant) {
	l.replies, l.silences = l.replies+1, 0
	if l.exact() {
		l.observeRun(now - min(a.from, now))
		return
	}
	if l.counted() {
		// Leave out the share of the time that it waited behind our others.
		workers := max(1, l.presence.Workers)
		l.observeRun((now - a.sentAt) / time.Duration(a.ahead/workers+1))
	} else {
		l.vacantAt = never
		l.width.observe(a, l.surelyAhead(a), now)
	}
	l.lull.observe(a, max(l.run, l.width.quickest), now)
	for _, other := range l.out {
		switch {
		case other.taken:
		case other.sentAt+reorderSpan < a.sentAt:
			other.taken, other.from = true, min(other.from, now)
		default:
			other.from = never
		}
	}
}

// surelyAhead is a.ahead without the requests that left together with a and are
// unanswered, as a may have reached the broker before them.
func (l *lane) surelyAhead(a *attempt) int {
	earlier, _ := slices.BinarySearchFunc(l.out, a.sentAt, func(other *attempt, at instant) int {
		return cmp.Compare(other.sentAt, at)
	})
	return min(a.ahead, earlier+l.replies-a.replies-1)
}

func (l *lane) observeRun(took time.Duration) {
	if took = max(took, time.Microsecond); l.run == 0 {
		l.run = took
	}
	l.run += (took - l.run) / 16
}

// observeTimeout moves a from out to late.
func (l *lane) observeTimeout(a *attempt, now instant) {
	l.remove(a)
	a.late, a.from = true, now
	l.late = append(l.late, a)
	if !a.taken {
		l.silences++
		if l.presence.Certainty == link.IdleOnly && l.presence.Workers == 0 {
			l.vacantAt = min(l.vacantAt, now)
		}
	}
}

// setClocks counts time for the requests that may be with a worker, and for no others.
func (l *lane) setClocks(now instant) {
	if l.exact() {
		return
	}
	// A retry would only join the same queue again, unless another broker may do better.
	nowhere := !slices.ContainsFunc(l.service.lanes, func(l *lane) bool { return l.heard && !l.vacant() })
	for i, a := range l.out {
		switch {
		case a.taken:
		case nowhere:
			a.from = never
		case i < max(1, l.presence.Workers):
			a.from = min(a.from, now)
		}
	}
}

// patience is how long a may stay with a worker. Where a silent service may
// just be absent, each silence doubles it: every timeout there leaves one more
// request in a queue that never expires.
func (l *lane) patience(a *attempt) time.Duration {
	doublings := a.job.Timeouts
	if !a.taken && !l.counted() && !l.bypassed() {
		doublings = max(doublings, l.silences)
	}
	return doubled(a.timeout, doublings, timeoutCeiling)
}

// due is when an attempt in flight times out, or a late one is given up.
func (l *lane) due(a *attempt) instant {
	switch {
	case a.from == never:
		return never
	case a.late:
		return a.from + max(timeoutCeiling, a.timeout)
	}
	return a.from + l.patience(a)
}

// stallAt is when to take the spare requests back.
func (l *lane) stallAt() instant {
	first := max(0, l.presence.Workers-len(l.late))
	if !l.exact() || len(l.out) <= first || l.out[len(l.out)-1].taken {
		return never
	}
	if l.vacant() {
		return 0
	}
	return l.out[first].sentAt + stallAfter
}
