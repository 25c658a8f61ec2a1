package dispatcher

import (
	"cmp"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
)

const (
	// maxInFlight bounds a target whose every request takes a socket.
	maxInFlight = 2048
	// Requests sent within reorderSpan of each other travel on different
	// sockets and may reach the broker in either order.
	reorderSpan = 250 * time.Millisecond
	// trialAfter is how long an IdleOnly broker's "no workers" is believed.
	trialAfter = 10 * time.Second
)

// target is one service on one broker, or in the exchange. It decides how many requests
// to keep in flight at a broker, and since when each has been with a worker.
//
// Only Titanic's broker says when a worker takes a request. Elsewhere the
// target reasons from the broker's queue being first in, first out: a request was
// taken if one sent well after it has been answered, and until then it may have
// been waiting right up to the latest reply.
type target struct {
	service *service
	link    link.Link // nil for the exchange

	presence       link.Presence
	presenceKnown  bool    // the link has told it
	noWorkersSince instant // since when no worker seems to be there, or never
	resumeAt       instant // after a failure to send

	inFlight []*attempt // in the order sent, but in any order in the exchange
	late     []*attempt // timed out but still listened for, oldest first
	bytes    int64      // of inFlight
	lowest   int        // no priority in inFlight is below it
	checkAt  instant    // no deadline is before it

	replies       int
	timeoutsInRow int           // timeouts since the last reply
	runTime       time.Duration // a moving average of the time that a job takes
	estimate      workerEstimate
	gap           replyGap
}

func newTarget(s *service, l link.Link) *target {
	return &target{service: s, link: l, noWorkersSince: never, checkAt: never}
}

func (t *target) isExchange() bool { return t.link == nil }
func (t *target) reports() bool    { return t.presence.Reports || t.exact() }
func (t *target) exact() bool      { return t.presence.Certainty == link.Exact }
func (t *target) counted() bool    { return t.presence.Certainty >= link.Counted }
func (t *target) noWorkers() bool  { return t.noWorkersSince != never }

// hasWorkers reports whether the target is known to have workers.
func (t *target) hasWorkers() bool {
	return t.presenceKnown && !t.noWorkers() && (t.presence.Certainty > link.StickyMMI || t.replies > 0 && t.timeoutsInRow == 0)
}

// bypassed reports whether this target may have no workers while another has.
// Nothing new is then sent here, and what was sent is not waited for unduly.
func (t *target) bypassed() bool {
	rivals := t.service.targets
	if t.presence.Certainty == link.StickyMMI {
		rivals = t.service.brokers() // the exchange's workers cannot be why it has seen the name
	}
	return !t.hasWorkers() && slices.ContainsFunc(rivals, (*target).hasWorkers)
}

func (t *target) setPresence(p link.Presence, now instant) {
	t.presence, t.presenceKnown = p, true
	switch {
	case p.Workers > 0 || p.Certainty == link.NoMMI:
		t.noWorkersSince = never
	case p.Certainty == link.IdleOnly && len(t.inFlight) > 0:
		// Our own requests explain why every worker is busy.
	default:
		t.noWorkersSince = min(t.noWorkersSince, now)
	}
}

// window returns the requests to keep in flight: those for the workers, and
// the spare ones that wait behind them.
func (t *target) window() (working, spare int) {
	workers := t.presence.Workers
	switch {
	case t.reports() && t.service.keepsNoSpare():
		return workers, 0
	case t.exact() || t.reports() && t.service.recent.grouped > 0:
		working, spare = workers, t.lookahead(localLookahead, maxSpare)
	case t.counted():
		// Two at least, or a job that vanished with its worker would stop the target.
		working, spare = workers, max(2, t.lookahead(remoteLookahead, 2*workers+minWindow))
	case t.replies == 0 && t.presence.Certainty <= link.StickyMMI:
		return 1, 0
	default:
		window := t.estimate.window()
		working, spare = window-window/2, window/2
	}
	if t.bytes >= maxSpareBytes {
		spare = 0
	}
	return working, spare
}

// room is how many more requests to send now.
func (t *target) room(now instant) int {
	if !t.presenceKnown || now < t.resumeAt || t.bypassed() {
		return 0
	}
	if now >= t.trialAt() {
		return 1
	}
	if t.noWorkers() {
		return 0
	}
	working, spare := t.window()
	if t.reports() {
		return max(0, working+spare-len(t.inFlight)-len(t.late))
	}
	if count, _ := t.awaited(); count < working+spare {
		return max(0, min(working+spare-count, maxInFlight-len(t.inFlight)))
	}
	if n, at := t.overtakers(); now >= at {
		return n
	}
	return 0
}

// awaited counts the requests that fill the window. One that was overtaken, or
// whose job has timed out before, may be gone with its worker. It must not keep
// the others waiting for its timeout.
func (t *target) awaited() (count int, newest *attempt) {
	for _, a := range t.inFlight {
		if !a.taken && a.job.Timeouts == 0 {
			count, newest = count+1, a
		}
	}
	return count, newest
}

// hasIdleWorker reports whether a request sent now may start at once.
func (t *target) hasIdleWorker(now instant) bool { return !t.nextIsSpare() && t.room(now) > 0 }

// worthClaiming holds claims back while plenty of spare requests wait, so that
// each claim fetches many jobs.
func (t *target) worthClaiming(room int) bool {
	_, spare := t.window()
	return room > 0 && (!t.exact() || room > spare/2)
}

// trialAt is when to send one request to a service that seems to have no
// workers, since they may only be busy with other clients.
func (t *target) trialAt() instant {
	if t.presence.Certainty != link.IdleOnly || !t.noWorkers() || len(t.inFlight) > 0 {
		return never
	}
	return t.noWorkersSince + trialAfter
}

func (t *target) add(a *attempt, now instant) {
	a.sentAt, a.ahead, a.replies, a.clockStart, a.beganAt = now, len(t.inFlight), t.replies, never, never
	if a.ahead == 0 {
		t.estimate.drained()
		t.lowest = a.job.Priority
	}
	t.insert(a)
}

// insert puts an attempt in inFlight. Only one that was late is not the newest.
func (t *target) insert(a *attempt) {
	a.target, a.index = t, len(t.inFlight)
	for !t.isExchange() && a.index > 0 && t.inFlight[a.index-1].id > a.id {
		a.index--
	}
	t.inFlight = slices.Insert(t.inFlight, a.index, a)
	t.lowest = min(t.lowest, a.job.Priority)
	t.bytes += a.job.Size
}

func (t *target) remove(a *attempt) {
	switch last := len(t.inFlight) - 1; {
	case a.late:
		t.late = without(t.late, a)
		return
	case t.isExchange():
		moved := t.inFlight[last]
		t.inFlight[a.index], moved.index = moved, a.index
		t.inFlight = slices.Delete(t.inFlight, last, last+1)
	default:
		t.inFlight = without(t.inFlight, a)
	}
	t.bytes -= a.job.Size
}

func without(attempts []*attempt, a *attempt) []*attempt {
	i := slices.Index(attempts, a)
	return slices.Delete(attempts, i, i+1)
}

// observeReply learns from a reply to a, which has been removed.
func (t *target) observeReply(a *attempt, now instant) {
	t.replies, t.timeoutsInRow = t.replies+1, 0
	if t.reports() {
		t.observeRun(now - min(a.began(), now))
		return
	}
	if t.counted() {
		// Leave out the share of the time that it waited behind our others.
		workers := max(1, t.presence.Workers)
		t.observeRun((now - a.sentAt) / time.Duration(a.ahead/workers+1))
	} else {
		t.noWorkersSince = never
		t.estimate.observe(a, t.surelyAhead(a), now)
	}
	t.gap.observe(a, max(t.runTime, t.estimate.quickest), now)
	for _, other := range t.inFlight {
		switch {
		case other.taken:
		case other.sentAt+reorderSpan < a.sentAt:
			other.taken, other.clockStart = true, min(other.clockStart, now)
		default:
			other.clockStart = never
		}
	}
}

// surelyAhead is a.ahead without the requests that left together with a and are
// unanswered, as a may have reached the broker before them.
func (t *target) surelyAhead(a *attempt) int {
	earlier, _ := slices.BinarySearchFunc(t.inFlight, a.sentAt, func(other *attempt, at instant) int {
		return cmp.Compare(other.sentAt, at)
	})
	return min(a.ahead, earlier+t.replies-a.replies-1)
}

func (t *target) observeRun(took time.Duration) {
	took = max(took, time.Microsecond)
	t.runTime = cmp.Or(t.runTime, took)
	t.runTime += (took - t.runTime) / 16
}

// observeTimeout moves a from inFlight to late.
func (t *target) observeTimeout(a *attempt, now instant) {
	t.remove(a)
	a.late, a.beganAt, a.clockStart = true, a.began(), now
	t.late = append(t.late, a)
	if !a.taken {
		t.timeoutsInRow++
		if t.presence.Certainty == link.IdleOnly && t.presence.Workers == 0 {
			t.noWorkersSince = min(t.noWorkersSince, now)
		}
	}
}

// setClocks counts time for the requests that may be with a worker, and for no others.
func (t *target) setClocks(now instant) {
	if t.exact() {
		return
	}
	// A retry would only join the same queue again, unless another broker may do better.
	noneAnywhere := !slices.ContainsFunc(t.service.targets, func(t *target) bool { return t.presenceKnown && !t.noWorkers() })
	for i, a := range t.inFlight {
		switch {
		case a.taken:
		case noneAnywhere:
			a.clockStart = never
		case i < max(1, t.presence.Workers):
			a.clockStart = min(a.clockStart, now)
		}
	}
}
