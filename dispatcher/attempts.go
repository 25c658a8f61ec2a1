package dispatcher

import (
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/jobframe"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

// This file says what each way that an attempt can end means for its job.

// maxReason bounds the part of a worker's reason that is stored.
const maxReason = 8 << 10

func (m *machine) presence(broker int, name string, p link.Presence) {
	if s := m.services[name]; s != nil {
		s.lanes[broker].setPresence(p, m.world.now())
		m.mark(s)
	}
}

func (m *machine) started(ticket link.RequestID) {
	if a := m.tickets[ticket]; a != nil && !a.late {
		a.taken, a.from = true, m.world.now()
		m.mark(a.lane.service)
	}
}

func (m *machine) replied(ticket link.RequestID, reply [][]byte) {
	a, now := m.tickets[ticket], m.world.now()
	if a == nil {
		return
	}
	m.remove(a)
	a.lane.observeReply(a, now)

	failure, failed := jobframe.ParseFailure(reply)
	failure.Reason = failure.Reason[:min(len(failure.Reason), maxReason)]
	switch {
	case failure.Permanent:
		m.conclude(a, Failed, store.Outcome{Verdict: store.Fail, Reason: failure.Reason})
	case failed:
		m.retry(a, Retried, failure.Reason)
	case len(reply) > wire.MaxFrames || mdp.Size(reply) > m.config.MaxReplySize:
		m.refuseReply(a)
	default:
		m.conclude(a, Succeeded, store.Outcome{Verdict: store.Succeed, Reply: reply})
	}
}

// refuseReply fails the job, as running it again would give the same reply.
func (m *machine) refuseReply(a *attempt) {
	m.conclude(a, Failed, store.Outcome{Verdict: store.Fail, Reason: fmt.Sprintf(
		"the reply is over the limit of %d bytes or %d frames; reply with less, or raise the server's --max-reply-size",
		m.config.MaxReplySize, wire.MaxFrames)})
}

func (m *machine) lost(ticket link.RequestID, loss link.Loss) {
	a := m.tickets[ticket]
	if a == nil {
		return
	}
	m.remove(a)
	switch loss {
	case link.WorkerGone:
		m.retry(a, Lost, "the worker went away before it replied")
	case link.ReplyTooLarge:
		m.refuseReply(a)
	case link.Unsent:
		if !a.lane.exact() {
			a.lane.resumeAt = m.world.now() + retryAfter
		}
		if !a.late {
			m.giveBack(a.lane.service, a.job, store.Unclaim)
		}
	}
}

// down returns all that a broker held to its place in line, with no back-off:
// the jobs are not to blame.
func (m *machine) down(broker int) {
	for _, s := range m.services {
		m.empty(s.lanes[broker])
		s.lanes[broker] = newLane(s, m.links[broker])
	}
}

func (m *machine) empty(l *lane) {
	for _, a := range slices.Concat(l.out, l.late) {
		m.abandon(a)
		switch {
		case a.late:
		case l.exact() && !a.taken:
			m.giveBack(l.service, a.job, store.Unclaim)
		default:
			m.giveBack(l.service, a.job, store.Release)
		}
	}
}

// ended takes back the requests of jobs that need no more attempts. Those that
// workers have stay in their lanes, as they keep the workers busy.
func (m *machine) ended(ids []uuid.UUID) {
	for _, id := range ids {
		for a := m.byJob[id]; a != nil; a = a.sibling {
			if !a.late {
				m.withdraw(a)
			} else if !a.lane.exact() {
				m.abandon(a)
			}
		}
	}
}

func (m *machine) withdraw(a *attempt) bool {
	if a.taken || !a.lane.link.Withdraw(a.ticket) {
		return false
	}
	m.remove(a)
	m.giveBack(a.lane.service, a.job, store.Unclaim)
	return true
}

// withdrawDownTo takes requests back from the end of the line until keep are left.
func (m *machine) withdrawDownTo(l *lane, keep int) {
	for len(l.out) > keep {
		if !m.withdraw(l.out[len(l.out)-1]) {
			return
		}
	}
}

// makeWay takes spare requests back, from the first below a priority on, and
// reports whether there were any. Only the built-in broker gives them back.
func (m *machine) makeWay(name string, priority int) (withdrew bool) {
	s := m.services[name]
	if s == nil {
		return false
	}
	s.newcomer = max(s.newcomer, priority)
	for _, l := range s.lanes {
		if !l.exact() || priority <= l.lowest {
			continue
		}
		if first := slices.IndexFunc(l.out, func(a *attempt) bool { return !a.taken && a.job.Priority < priority }); first >= 0 {
			m.withdrawDownTo(l, first)
			withdrew = true
		}
	}
	return withdrew
}

// expire acts on a lane's deadlines and returns the next one.
func (m *machine) expire(l *lane, now instant) instant {
	for len(l.late) > 0 && l.due(l.late[0]) <= now {
		m.abandon(l.late[0])
	}
	l.setClocks(now)
	for i := 0; i < len(l.out); {
		if a := l.out[i]; l.due(a) <= now {
			m.timeOut(a, now)
			l.setClocks(now)
		} else {
			i++
		}
	}
	if l.stallAt() <= now {
		l.run = max(l.run, stallAfter)
		m.withdrawDownTo(l, max(0, l.presence.Workers-len(l.late)))
	}

	next := l.stallAt()
	if next <= now {
		next = never // the link could not take them back, so workers are taking them
	}
	if len(l.late) > 0 {
		next = min(next, l.due(l.late[0]))
	}
	for _, a := range l.out {
		next = min(next, l.due(a))
	}
	return next
}

// timeOut retries a job but keeps listening, since a late reply is still its reply.
func (m *machine) timeOut(a *attempt, now instant) {
	m.retry(a, TimedOut, fmt.Sprintf("no reply within %v", a.lane.patience(a).Round(time.Millisecond)))
	a.lane.observeTimeout(a, now)
	m.lateEntry[a] = m.late.PushBack(a)
	if m.late.Len() > maxLate {
		m.abandon(m.late.Front().Value.(*attempt))
	}
}

// retry schedules another attempt, or fails a job that has had its last.
func (m *machine) retry(a *attempt, result Result, reason string) {
	if a.late {
		return // its timeout has seen to that
	}
	outcome := store.Outcome{Verdict: store.Fail, Attempt: a.job.Attempts, Reason: reason, TimedOut: result == TimedOut}
	if a.job.MaxAttempts == 0 || a.job.Attempts < a.job.MaxAttempts {
		outcome.Verdict, outcome.Delay = store.Retry, a.lane.service.policy.backoff(a.job.Attempts, m.random)
	}
	m.conclude(a, result, outcome)
}

func (m *machine) conclude(a *attempt, result Result, outcome store.Outcome) {
	outcome.ID = a.job.ID
	// After a late answer the job may be pending, and must not be claimed again.
	m.record(a.lane.service, outcome, a.late)
	began := a.sentAt
	if a.lane.exact() && !a.late {
		began = min(a.from, m.world.now())
	}
	m.world.report(Attempt{
		Job: &a.job, Result: result, Final: outcome.Verdict != store.Retry,
		Reason: outcome.Reason, Took: m.world.now() - began,
	})
}

func (m *machine) giveBack(s *service, job store.Job, verdict store.Verdict) {
	m.record(s, store.Outcome{ID: job.ID, Verdict: verdict, Attempt: job.Attempts}, true)
}

// stop starts no more attempts, and takes back those that no worker has.
func (m *machine) stop() {
	m.stopping = true
	for _, s := range m.services {
		for _, l := range s.lanes {
			m.withdrawDownTo(l, 0)
		}
	}
}

// quit gives up on the attempts still in flight.
func (m *machine) quit() {
	for broker := range m.links {
		m.down(broker)
	}
}

// finished reports whether no claim is held.
func (m *machine) finished() bool {
	for _, s := range m.services {
		if s.claiming || s.inFlight() > 0 || s.account.count > 0 {
			return false
		}
	}
	return true
}
