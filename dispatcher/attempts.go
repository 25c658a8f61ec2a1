package dispatcher

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/jobframe"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

// maxReason bounds the part of a worker's reason that is stored.
const maxReason = 8 << 10

func (m *machine) presence(broker int, name string, p link.Presence) {
	if s := m.services[name]; s != nil {
		s.targets[broker].setPresence(p, m.env.now())
		m.markDirty(s)
	}
}

func (m *machine) started(id link.RequestID) {
	if a := m.byID[id]; a != nil && !a.late {
		a.taken, a.clockStart = true, m.env.now()
		m.markDirty(a.target.service)
	}
}

func (m *machine) replied(id link.RequestID, reply [][]byte) {
	a, now := m.byID[id], m.env.now()
	if a == nil {
		return
	}
	m.remove(a)
	a.target.observeReply(a, now)

	failure, failed := jobframe.ParseFailure(reply)
	failure.Reason = failure.Reason[:min(len(failure.Reason), maxReason)]
	switch {
	case failure.Permanent:
		m.endAttempt(a, Failed, store.Outcome{Verdict: store.Fail, Reason: failure.Reason})
	case failed:
		m.retry(a, Retried, failure.Reason)
	case len(reply) > wire.MaxFrames || mdp.Size(reply) > m.config.MaxReplySize:
		m.refuseReply(a)
	default:
		m.endAttempt(a, Succeeded, store.Outcome{Verdict: store.Succeed, Reply: reply})
	}
}

// refuseReply fails the job, as running it again would give the same reply.
func (m *machine) refuseReply(a *attempt) {
	m.endAttempt(a, Failed, store.Outcome{Verdict: store.Fail, Reason: fmt.Sprintf(
		"the reply is over the limit of %d bytes or %d frames; reply with less, or raise the server's --max-reply-size",
		m.config.MaxReplySize, wire.MaxFrames)})
}

func (m *machine) lost(id link.RequestID, loss link.Loss) {
	a := m.byID[id]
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
		if !a.target.exact() {
			a.target.resumeAt = m.env.now() + retryAfter
		}
		if !a.late {
			m.returnClaim(a.target.service, a.job, store.Unclaim)
		}
	}
}

// down returns the jobs that a broker held to their places in the queue, with no
// back-off, since the jobs did not cause the failure.
func (m *machine) down(broker int) {
	for _, name := range slices.Sorted(maps.Keys(m.services)) { // sorted, so that a simulation replays
		s := m.services[name]
		m.abandonAll(s.targets[broker])
		s.targets[broker] = newTarget(s, m.links[broker])
	}
}

func (m *machine) abandonAll(t *target) {
	for _, a := range slices.Concat(t.inFlight, t.late) {
		m.abandon(a)
		switch {
		case a.late:
		case t.exact() && !a.taken:
			m.returnClaim(t.service, a.job, store.Unclaim)
		default:
			m.returnClaim(t.service, a.job, store.Release)
		}
	}
}

// ended takes back the requests of jobs that need no more attempts. Those that
// workers have stay in their targets, as they keep the workers busy.
func (m *machine) ended(ids []uuid.UUID) {
	for _, id := range ids {
		for _, a := range slices.Backward(m.byJob[id]) { // so that a may be removed
			if !a.late {
				m.withdraw(a)
			} else if !a.target.exact() {
				m.abandon(a)
			}
		}
	}
}

func (m *machine) withdraw(a *attempt) bool {
	if a.taken || !a.target.link.Withdraw(a.id) {
		return false
	}
	m.remove(a)
	m.returnClaim(a.target.service, a.job, store.Unclaim)
	return true
}

// withdrawDownTo takes requests back from the end of the queue until keep are left.
func (m *machine) withdrawDownTo(t *target, keep int) {
	for len(t.inFlight) > keep {
		if !m.withdraw(t.inFlight[len(t.inFlight)-1]) {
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
	s.newPriority = max(s.newPriority, priority)
	for _, t := range s.targets {
		if !t.exact() || priority <= t.lowest {
			continue
		}
		if first := slices.IndexFunc(t.inFlight, func(a *attempt) bool { return !a.taken && a.job.Priority < priority }); first >= 0 {
			m.withdrawDownTo(t, first)
			withdrew = true
		}
	}
	return withdrew
}

// expire acts on a target's deadlines and returns the next one.
func (m *machine) expire(t *target, now instant) instant {
	for len(t.late) > 0 && t.deadline(t.late[0]) <= now {
		m.abandon(t.late[0])
	}
	t.setClocks(now)
	for i := 0; i < len(t.inFlight); {
		if a := t.inFlight[i]; t.deadline(a) <= now {
			m.timeOut(a, now)
			t.setClocks(now)
		} else {
			i++
		}
	}
	if t.stallAt() <= now {
		t.runTime = max(t.runTime, stallAfter)
		m.withdrawDownTo(t, max(0, t.presence.Workers-len(t.late)))
	}

	next := t.stallAt()
	if next <= now {
		next = never // the link could not take them back, so workers are taking them
	}
	if len(t.late) > 0 {
		next = min(next, t.deadline(t.late[0]))
	}
	for _, a := range t.inFlight {
		next = min(next, t.deadline(a))
	}
	return next
}

// timeOut retries a job but keeps listening, since a late reply is still its reply.
func (m *machine) timeOut(a *attempt, now instant) {
	m.retry(a, TimedOut, fmt.Sprintf("no reply within %v", a.target.effectiveTimeout(a).Round(time.Millisecond)))
	a.target.observeTimeout(a, now)
	if m.late = append(m.late, a); len(m.late) > maxLate {
		m.abandon(m.late[0])
	}
}

// retry schedules another attempt, or fails a job that has had its last.
func (m *machine) retry(a *attempt, result Result, reason string) {
	if a.late {
		return // its timeout already did this
	}
	outcome := store.Outcome{Verdict: store.Fail, Attempt: a.job.Attempts, Reason: reason, TimedOut: result == TimedOut}
	if a.job.MaxAttempts == 0 || a.job.Attempts < a.job.MaxAttempts {
		outcome.Verdict, outcome.Delay = store.Retry, a.target.service.policy.retryDelay(a.job.Attempts, m.random)
	}
	m.endAttempt(a, result, outcome)
}

func (m *machine) endAttempt(a *attempt, result Result, outcome store.Outcome) {
	outcome.ID = a.job.ID
	// After a late answer the job may be pending, and must not be claimed again.
	m.record(a.target.service, outcome, a.late)
	began := a.sentAt
	if a.target.exact() && !a.late {
		began = min(a.clockStart, m.env.now())
	}
	m.env.report(Attempt{
		Job: &a.job, Result: result, Final: outcome.Verdict != store.Retry,
		Reason: outcome.Reason, Took: m.env.now() - began,
	})
}

func (m *machine) returnClaim(s *service, job store.Job, verdict store.Verdict) {
	m.record(s, store.Outcome{ID: job.ID, Verdict: verdict, Attempt: job.Attempts}, true)
}

// stop starts no more attempts, and takes back those that no worker has.
func (m *machine) stop() {
	m.stopping = true
	for _, s := range m.services {
		for _, t := range s.targets {
			m.withdrawDownTo(t, 0)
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
		if s.claiming || s.inFlight() > 0 || s.unsettled.count > 0 {
			return false
		}
	}
	return true
}
