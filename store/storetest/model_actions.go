package storetest

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
	"pgregory.net/rapid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

func (m *model) submit(t *rapid.T) {
	submissions := make([]store.Submission, pick(t, "submissions", 1, 2, 3))
	texts := make([][]string, len(submissions))
	for i := range submissions {
		texts[i] = pick(t, "bodies", []string{"a"}, []string{"bb"}, []string{"a", ""})
		submission := jobs(pick(t, "service", modelServices...), texts[i]...)
		submission.Priority, submission.Delay = pick(t, "priority", 0, 0, 1, -1), pick(t, "delay", 0, 0, 0, moment, never)
		submission.TTL, submission.Keep = pick(t, "ttl", 0, moment, 0, 2*never), pick(t, "keep", 0, 0, 0, never, moment)
		if submission.Key = pick(t, "key", "", "", "", "k", longKey); submission.Key == "" && pick(t, "tick", false, false, true) {
			submission.Tick = store.Tick{Name: m.tickName, At: noon.Add(time.Duration(pick(t, "hour", 1, 2, 3, 4)) * time.Hour)}
		}
		if m.s.full != nil {
			submission.TimeLimit = pick(t, "time limit", 0, never)
		}
		submissions[i] = submission
	}
	var receipts []store.Receipt
	now := m.timed(func() { receipts = m.s.Submit(m.s.ctx, submissions) })
	equal(m.s, "receipts", len(receipts), len(submissions))
	for i, receipt := range receipts {
		m.receive(submissions[i], texts[i], receipt, now)
	}
	equal(m.s, "last tick", m.s.lastTick(m.tickName), m.lastTick)
}

func (m *model) receive(submission store.Submission, texts []string, receipt store.Receipt, now interval) {
	s, name := m.s, [2]string{submission.Service, submission.Key}
	key, taken := m.keys[name]
	exceeds := func(quota, used store.Quota) bool {
		return quota.Jobs > 0 && used.Jobs+int64(len(texts)) > quota.Jobs ||
			quota.Bytes > 0 && used.Bytes+int64(len(strings.Join(texts, ""))) > quota.Bytes
	}
	switch {
	case submission.Tick.Name != "" && !submission.Tick.At.After(m.lastTick):
		s.refused("an old tick", receipt.Err, store.ErrTickTaken)
	case taken && !slices.Equal(key.texts, texts):
		s.refused("a key in use", receipt.Err, store.ErrKeyConflict)
	case taken:
		s.must(receipt.Err)
		s.sameIDs("a repeated key", receipt.IDs, key.ids...)
	case exceeds(m.options.Quota, m.used("")):
		s.refused("over the overall quota", receipt.Err, store.ErrFull)
	case exceeds(m.options.ServiceQuotas[submission.Service], m.used(submission.Service)):
		s.overQuotaOf(submission.Service, receipt.Err)
	default:
		s.must(receipt.Err)
		equal(s, "IDs", len(receipt.IDs), len(texts))
		for i, id := range receipt.IDs {
			job := &modelJob{created: now, Record: store.Record{Request: submission.Bodies[i], Job: store.Job{
				ID: id, Service: submission.Service, Key: submission.Key, Priority: submission.Priority,
				Keep: submission.Keep, TimeLimit: submission.TimeLimit, Size: int64(len(texts[i])),
			}}}
			if submission.TTL > 0 {
				job.expires = now.add(submission.TTL)
			}
			m.schedule(job, now, submission.Delay)
			m.insert(job)
		}
		if submission.Key != "" {
			m.keys[name] = modelKey{texts, receipt.IDs}
		}
		if submission.Tick.Name != "" {
			m.lastTick = submission.Tick.At
		}
	}
}

func (m *model) claim(t *rapid.T) {
	request := storage.ClaimRequest{Service: pick(t, "service", modelServices...), Limit: pick(t, "limit", 1, 2, 5)}
	if m.s.full != nil {
		request.Lease, request.Room = pick(t, "lease", 0, never), pick(t, "room", 0, 0, 2)
	}
	m.claimFrom(request)
}

func (m *model) claimFrom(request storage.ClaimRequest) {
	var claims []store.Claim
	now := m.timed(func() {
		if m.s.full == nil {
			claims = m.s.claims(request.Service, request.Limit)
		} else {
			claims = m.s.take(request)
		}
	})
	queue := m.queue(request.Service)
	if m.paused[request.Service] {
		queue = nil
	}
	limit := request.Limit
	if request.Room > 0 {
		ownerless := slices.DeleteFunc(m.inState(request.Service, store.Running), func(job *modelJob) bool { return !job.ownerless })
		limit = min(limit, max(request.Room-len(ownerless), 0))
	}
	equal(m.s, "claims", len(claims), min(limit, len(queue)))
	for i, claim := range claims {
		job := queue[i]
		equal(m.s, "the next job in the queue", claim.Job.ID, job.Job.ID)
		job.Job.State, job.startedBefore, job.started = store.Running, job.started, now
		job.Job.Attempts++
		if m.s.full != nil {
			equal(m.s, "the token is new", claim.Job.Token != 0 && !slices.Contains(job.tokens, claim.Job.Token), true)
		}
		job.Job.Token, job.Job.Lease, job.tokens = claim.Job.Token, request.Lease, append(job.tokens, claim.Job.Token)
		m.matches(claim.Job)
		m.s.sameFrames("claimed body", claim.Body, job.Request)
		equal(m.s, "the claim's checkpoint", claim.Checkpoint, job.Checkpoint)
	}
}

func (m *model) settle(t *rapid.T) {
	outcomes := make([]store.Outcome, pick(t, "outcomes", 1, 2, 4))
	for i := range outcomes {
		outcomes[i] = m.drawOutcome(t)
	}
	now := m.timed(func() { m.s.settle(outcomes...) })
	if pick(t, "repeat", false, true) {
		m.s.settle(outcomes...)
	}
	for _, outcome := range outcomes {
		if job := m.jobs[outcome.ID]; job != nil && job.heeds(outcome) {
			m.apply(outcome, job, now)
		}
	}
}

func (m *model) drawOutcome(t *rapid.T) store.Outcome {
	outcome := store.Outcome{
		ID: m.mostlyTried(t), Attempt: pick(t, "attempt", 1, 2), Delay: pick(t, "delay", 0, moment, never),
		Verdict:  pick(t, "verdict", store.Release, store.Retry, store.Succeed, store.Unclaim, store.Fail),
		Reply:    pick(t, "reply", testkit.Frames("x"), testkit.Frames("", "yy"), nil),
		Reason:   pick(t, "reason", "slow", "\x00\xff"),
		TimedOut: pick(t, "timed out", false, true),
	}
	if running := m.inState("", store.Running); len(running) > 0 && pick(t, "current", true, true, false) {
		job := pick(t, "running job", running...).Job
		outcome.ID, outcome.Attempt = job.ID, job.Attempts
	}
	if m.s.full != nil {
		outcome.Worker, outcome.Exhausted = pick(t, "worker", "", "cy"), pick(t, "exhausted", true, false)
		if pick(t, "snooze", false, false, false, false, true) {
			outcome.Verdict = storage.Snooze
		}
		if pick(t, "with a token", true, false) {
			outcome.Token = anyToken(t, m.jobs[outcome.ID])
		}
	}
	if (outcome.Verdict == store.Succeed || outcome.Verdict == store.Fail || outcome.Token != 0) && pick(t, "no attempt", false, true) {
		outcome.Attempt = 0
	}
	return outcome
}

func (j *modelJob) heeds(o store.Outcome) bool {
	running := j.Job.State == store.Running
	if o.Verdict == store.Succeed && o.Attempt == 0 {
		cancelled := func(p storage.PastAttempt) bool { return p.Token == o.Token && p.Result == storage.ResultCancelled }
		return (!j.Job.State.Final() || j.Job.Cause == storage.CauseAttempts) && !slices.ContainsFunc(j.History, cancelled)
	}
	return !j.Job.State.Final() &&
		(o.Attempt == 0 || running && !j.ownerless && j.Job.Attempts == o.Attempt) && (o.Token == 0 || running && j.Job.Token == o.Token)
}

func (m *model) apply(o store.Outcome, modelled *modelJob, now interval) {
	job := &modelled.Job
	if o.Verdict != store.Release && o.Verdict != store.Unclaim {
		job.Recoveries = 0
	}
	switch o.Verdict {
	case store.Succeed:
		modelled.recordSuccess(o)
		job.State, job.Cause, modelled.Reply, modelled.finished = store.Done, storage.CauseOther, o.Reply, now
		job.Size += int64(len(slices.Concat(o.Reply...)))
	case store.Fail, store.Retry:
		result := map[store.Verdict]storage.Result{store.Fail: storage.ResultFailed, store.Retry: storage.ResultRetry}[o.Verdict]
		if job.LastError = o.Reason; o.TimedOut {
			job.Timeouts, result = job.Timeouts+1, storage.ResultTimeout
		}
		modelled.endAttempt(result, o.Worker, o.Reason)
		switch {
		case o.Verdict == store.Retry:
			m.schedule(modelled, now, o.Delay)
		case o.Exhausted:
			m.fail(modelled, storage.CauseAttempts, o.Reason, now)
		default:
			m.fail(modelled, storage.CauseOther, o.Reason, now)
		}
	case store.Release:
		modelled.endAttempt(storage.ResultLost, o.Worker, "")
		job.State = store.Pending
	case storage.Snooze:
		modelled.endAttempt(storage.ResultSnoozed, o.Worker, "")
		if job.State, job.Attempts = store.Pending, job.Attempts-1; o.Delay > 0 {
			m.schedule(modelled, now, o.Delay)
		}
	case store.Unclaim:
		if modelled.reopened { // The store need not remember the start before.
			modelled.startedBefore = interval{to: modelled.started.to}
		}
		modelled.dropClaim()
		job.State, job.Attempts, modelled.started = store.Pending, job.Attempts-1, modelled.startedBefore
	}
}

func (m *model) forget(t *rapid.T) {
	ids := []uuid.UUID{m.anyID(t), m.anyID(t)}
	m.s.forget(ids...)
	m.remove(ids[0])
	m.remove(ids[1])
}

func (m *model) retryNow(t *rapid.T) {
	idle := m.inState("", store.Scheduled, store.Failed)
	ids, revived := []uuid.UUID{m.anyID(t), pick(t, "idle job", idle...).Job.ID}, 0
	now := m.timed(func() { revived = m.s.retryNow(ids...) })
	for _, id := range ids {
		switch job := m.jobs[id]; {
		case job != nil && job.Job.State == store.Scheduled:
			job.runAt = now
			m.wake(job)
		case job != nil && job.Job.State == store.Failed:
			job.expires, job.finished = interval{}, interval{}
			job.Job.Cause, job.Job.Recoveries = storage.CauseOther, 0
			m.schedule(job, now, 0)
		default:
			continue
		}
		revived--
	}
	equal(m.s, "jobs revived too many", revived, 0)
}

func (m *model) pause(t *rapid.T) {
	m.setPaused(pick(t, "service", modelServices...), pick(t, "paused", false, true, false))
}

func (m *model) setPaused(service string, paused bool) {
	m.paused[service] = paused
	m.s.pause(service, paused)
}

func (m *model) importOne(t *rapid.T) {
	r := record(pick(t, "service", modelServices...), pick(t, "state", store.States()...))
	switch r.Job.State {
	case store.Scheduled:
		r.Job.RunAt = m.s.now().Add(never)
	case store.Done, store.Failed:
		r.Job.FinishedAt = noon
	case store.Running:
		r.Job.Attempts, r.Job.StartedAt = 1, noon
	}
	if existing := m.inState("", store.States()...); len(existing) > 0 && pick(t, "exists", false, true) {
		r.Job.ID = pick(t, "job", existing...).Job.ID
		equal(m.s, "stored", m.s.load(r), 0)
		return
	}
	equal(m.s, "stored", m.s.load(r), 1)
	job := &modelJob{
		Record: r, place: m.nextPlace(), created: exactly(noon),
		runAt: exactly(r.Job.RunAt), started: exactly(r.Job.StartedAt), finished: exactly(r.Job.FinishedAt),
	}
	if job.Job.State == store.Running {
		job.Job.State = store.Pending
	}
	m.insert(job)
}

// race closes a job while its reply arrives. Whichever is first, it is gone.
func (m *model) race(t *rapid.T) {
	id := pick(t, "unfinished job", m.inState("", store.Running, store.Pending)...).Job.ID
	m.s.must(errors.Join(together(2, func(i int) error {
		if i == 0 {
			return m.s.Forget(m.s.ctx, []uuid.UUID{id})
		}
		return m.s.Settle(m.s.ctx, []store.Outcome{success(id, "reply")})
	})...))
	m.remove(id)
	m.s.isGone(id)
}

// reopen draws new quotas. It leaves it to the store whether an interrupted attempt counts.
func (m *model) reopen(t *rapid.T) {
	m.options = store.Options{
		Quota:         pick(t, "quota", store.Quota{}, store.Quota{}, store.Quota{Jobs: 12}, store.Quota{Bytes: 25}),
		ServiceQuotas: map[string]store.Quota{other: pick(t, "service quota", store.Quota{Jobs: 6}, store.Quota{Bytes: 9})},
	}
	closed := m.timed(func() { m.s.reopen(m.options) })
	for _, job := range m.inState("", store.Running) {
		if job.Job.Lease > 0 {
			m.outliveTheStore(job, closed)
			continue
		}
		outcome := store.Outcome{Verdict: store.Release}
		if m.s.job(job.Job.ID).Attempts < job.Job.Attempts {
			outcome.Verdict = store.Unclaim
		}
		m.apply(outcome, job, interval{})
	}
}
