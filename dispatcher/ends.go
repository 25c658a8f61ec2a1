package dispatcher

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/jobframe"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

const reasonWorkerGone = "the worker went away before it replied"

func (m *machine) replied(id link.RequestID, reply [][]byte) {
	if a := m.byID[id]; a != nil {
		m.remove(a)
		m.answered(a, jobframe.ParseOutcome(reply))
	}
}

// answered acts on a worker's word on an attempt, which has been removed. The
// outcome names the claim but not this server, which may have stopped owning it.
func (m *machine) answered(a *attempt, word wire.Outcome) {
	t, now := a.target, m.env.now()
	t.observeReply(a, now)
	reason := storage.Shorten(word.Reason, storage.MaxReason)
	switch word.Kind {
	case wire.OutcomeReply:
		if len(word.Reply) > wire.MaxFrames || mdp.Size(word.Reply) > m.config.MaxReplySize {
			m.refuseReply(a)
			return
		}
		if !a.adopted { // or else it is not known when it began
			t.service.slowest.observe(now-min(a.began(), now), now)
		}
		m.endAttempt(a, Succeeded, store.Outcome{Verdict: store.Succeed, Reply: word.Reply})
	case wire.OutcomeFail:
		m.endAttempt(a, Failed, store.Outcome{Verdict: store.Fail, Reason: reason})
	case wire.OutcomeRetry:
		m.endAttempt(a, Retried, m.retry(a, reason, word.After))
	case wire.OutcomeSnooze:
		m.endAttempt(a, Snoozed, store.Outcome{Verdict: storage.Snooze, Delay: word.Snooze})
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
	if loss == link.WorkerGone && a.hasTicket && !a.late {
		m.awaitReconnection(a)
		return
	}
	m.remove(a)
	switch loss {
	case link.WorkerGone:
		m.judge(a, Lost, reasonWorkerGone)
	case link.ReplyTooLarge:
		m.refuseReply(a)
	case link.RequestTooLarge:
		m.endAttempt(a, Failed, store.Outcome{Verdict: store.Fail,
			Reason: "the request is larger than the broker keeps; raise the broker's --max-size, and retry the job"})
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
// back-off, since the jobs did not cause the failure. Workers that have tickets keep theirs.
func (m *machine) down(broker int) {
	for _, name := range slices.Sorted(maps.Keys(m.services)) { // sorted, so that a simulation replays
		s := m.services[name]
		t := s.targets[broker]
		for _, a := range slices.Concat(t.inFlight, t.late) {
			t.link.Forget(a.id)
			if a.hasTicket && !a.late {
				m.moveToExchange(a)
				continue
			}
			switch m.remove(a); {
			case a.late:
			case !a.taken && (t.exact() || t.reports() && m.closed):
				m.returnClaim(s, a.job, store.Unclaim)
			case !a.taken && t.reports():
				// Not Unclaim, which would let a new body be merged in: the report of a start may be lost.
				m.returnClaim(s, a.job, storage.Snooze)
			default:
				m.returnClaim(s, a.job, store.Release)
			}
		}
		s.targets[broker] = newTarget(s, t.link)
	}
}

// ended takes back the requests of jobs that need no more attempts. Those that
// workers have stay in their targets, as they keep the workers busy.
func (m *machine) ended(ids []uuid.UUID) {
	for _, id := range ids {
		for _, a := range slices.Backward(m.byJob[id]) { // so that a may be removed
			a.jobEnded = true
			m.markDirty(a.target.service)
			switch {
			case a.late && !a.lastHope && !a.target.reports() && a.overdueUntil() <= m.env.now():
				m.abandon(a)
			case a.late || m.withdraw(a):
			case !a.taken && a.target.reports() && !a.target.exact():
				m.abandon(a) // Titanic's broker then drops the request
			case a.target.isExchange() && a.stop == "":
				m.verify(a.ticket(), 0) // its outcome may have gone to another server
			}
		}
	}
}

// cancelled has the workers of cancelled jobs told to stop.
func (m *machine) cancelled(ids []uuid.UUID) {
	for _, s := range m.services {
		if s.claiming {
			s.cancels = append(s.cancels, ids...)
		}
	}
	for _, id := range ids {
		m.renewals.noteCancel(id)
		for _, a := range slices.Backward(m.byJob[id]) {
			if a.late || !m.withdraw(a) {
				m.cancel(a)
			}
		}
	}
}

func (m *machine) cancel(a *attempt) {
	if !a.late && a.stop == "" {
		m.report(a, Cancelled, true, storage.ReasonCancelled)
	}
	a.jobEnded = true
	m.markDirty(a.target.service)
	m.tellToStop(a, wire.StopCancelled)
}

// judge ends an attempt on the dispatcher's own word, which counts only while
// this server owns the claim.
func (m *machine) judge(a *attempt, result Result, reason string) {
	if !a.late {
		outcome := m.retry(a, reason, nil)
		outcome.Attempt, outcome.TimedOut = a.job.Attempts, result == TimedOut
		m.endAttempt(a, result, outcome)
	}
}

// retry is the outcome that schedules another attempt, or fails a job that has had its last.
func (m *machine) retry(a *attempt, reason string, delay *time.Duration) store.Outcome {
	switch {
	case a.job.MaxAttempts > 0 && a.job.Attempts >= a.job.MaxAttempts:
		return store.Outcome{Verdict: store.Fail, Reason: reason, Exhausted: true}
	case delay != nil:
		return store.Outcome{Verdict: store.Retry, Reason: reason, Delay: *delay}
	}
	return store.Outcome{Verdict: store.Retry, Reason: reason, Delay: a.target.service.policy.retryDelay(a.job.Attempts, m.random)}
}

func (m *machine) endAttempt(a *attempt, result Result, outcome store.Outcome) {
	if a.stop == wire.StopCancelled {
		return
	}
	s := a.target.service
	outcome.ID, outcome.Token, outcome.Worker, outcome.Result = a.job.ID, a.job.Token, a.worker, storage.Result(result)
	// A worker with no ticket cannot know that it is late, so its verdict stands.
	lateFailure := a.late && result == Failed && !a.hasTicket && !a.interrupted()
	if lateFailure {
		outcome.Token = 0
	}
	counts := !a.late || lateFailure || result == Succeeded
	// After a late answer the job may be pending, and must not be claimed again.
	m.record(s, outcome, a.late && counts)
	if !counts {
		return // unless the claim has moved to another server, the store ignores it
	}
	if outcome.Exhausted {
		for _, other := range m.byJob[a.job.ID] {
			other.lastHope = true
		}
	}
	if outcome.Verdict == store.Retry && a.worker != "" {
		m.failedOn.set(a.job.ID, a.worker)
	}
	switch {
	case !a.target.isExchange() || result == Snoozed:
	case result == Succeeded:
		m.exchange.Succeeded(s.name, a.worker)
	default:
		m.exchange.Failed(s.name, a.worker, m.retryOf(&a.job))
	}
	m.report(a, result, outcome.Verdict == store.Succeed || outcome.Verdict == store.Fail, outcome.Reason)
}

func (m *machine) report(a *attempt, result Result, final bool, reason string) {
	began, now := a.sentAt, m.env.now()
	if a.target.reports() {
		began = min(a.began(), now)
	}
	m.env.report(Attempt{Job: &a.job, Result: result, Final: final, Reason: reason, Took: now - began})
}

func (m *machine) returnClaim(s *service, job store.Job, verdict store.Verdict) {
	outcome := store.Outcome{ID: job.ID, Verdict: verdict, Attempt: job.Attempts, Token: job.Token}
	switch {
	case verdict == storage.Snooze:
		outcome.Result, outcome.Reason = storage.ResultLost, "the broker went away before a worker took the job"
	case verdict == store.Release && m.closed:
		outcome.Reason = storage.ReasonStopped
	case verdict == store.Release:
		outcome.Reason = "the broker went away during the attempt"
	}
	m.record(s, outcome, true)
}

// stop starts no more attempts, and takes back those that no worker has.
func (m *machine) stop() {
	m.stopping = true
	for _, s := range m.services {
		for _, t := range s.targets {
			for _, a := range slices.Backward(slices.Clone(t.inFlight)) {
				m.withdraw(a)
			}
		}
	}
}

// quit gives up on the attempts still in flight. Those on leases stay claimed, for
// their workers to renew at the next server.
func (m *machine) quit() {
	m.closed = true
	m.refuseRenewals()
	for broker := range m.links {
		m.down(broker)
	}
	for _, s := range m.services {
		t := s.exchange()
		for _, a := range slices.Concat(t.inFlight, t.late) {
			m.remove(a)
		}
	}
}

// finished reports whether no attempt is in flight, and nothing is on its way to the store.
func (m *machine) finished() bool {
	for _, s := range m.services {
		if s.claiming || s.inFlight() > 0 || s.unsettled.count > 0 {
			return false
		}
	}
	return m.renewals.running == nil
}
