package storetest

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
	"pgregory.net/rapid"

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
				Keep: submission.Keep, Size: int64(len(texts[i])),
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
	m.claimFrom(pick(t, "service", modelServices...), pick(t, "limit", 1, 2, 5))
}

func (m *model) claimFrom(service string, limit int) {
	var claims []store.Claim
	now := m.timed(func() { claims = m.s.claims(service, limit) })
	queue := m.queue(service)
	if m.paused[service] {
		queue = nil
	}
	equal(m.s, "claims", len(claims), min(limit, len(queue)))
	for i, claim := range claims {
		job := queue[i]
		equal(m.s, "the next job in the queue", claim.Job.ID, job.Job.ID)
		job.Job.State, job.startedBefore, job.started = store.Running, job.started, now
		job.Job.Attempts++
		m.matches(claim.Job)
		m.s.sameFrames("claimed body", claim.Body, job.Request)
	}
}

func (m *model) settle(t *rapid.T) {
	outcomes := make([]store.Outcome, pick(t, "outcomes", 1, 2, 4))
	running := m.inState("", store.Running)
	for i := range outcomes {
		outcome := store.Outcome{
			ID: m.anyID(t), Attempt: pick(t, "attempt", 1, 2), Delay: pick(t, "delay", 0, moment, never),
			Verdict:  pick(t, "verdict", store.Release, store.Retry, store.Succeed, store.Unclaim, store.Fail),
			Reply:    pick(t, "reply", testkit.Frames("x"), testkit.Frames("", "yy"), nil),
			Reason:   pick(t, "reason", "slow", "\x00\xff"),
			TimedOut: pick(t, "timed out", false, true),
		}
		if len(running) > 0 && pick(t, "current", true, true, false) {
			job := pick(t, "running job", running...).Job
			outcome.ID, outcome.Attempt = job.ID, job.Attempts
		}
		if (outcome.Verdict == store.Succeed || outcome.Verdict == store.Fail) && pick(t, "late", false, true) {
			outcome.Attempt = 0
		}
		outcomes[i] = outcome
	}
	now := m.timed(func() { m.s.settle(outcomes...) })
	if pick(t, "repeat", false, true) {
		m.s.settle(outcomes...)
	}
	for _, outcome := range outcomes {
		if job := m.jobs[outcome.ID]; job != nil {
			m.apply(outcome, job, now)
		}
	}
}

func (m *model) apply(outcome store.Outcome, modelled *modelJob, now interval) {
	job := &modelled.Job
	if job.State.Final() || outcome.Attempt != 0 && (job.State != store.Running || job.Attempts != outcome.Attempt) {
		return
	}
	switch outcome.Verdict {
	case store.Succeed:
		job.State, modelled.Reply, modelled.finished = store.Done, outcome.Reply, now
		job.Size += int64(len(slices.Concat(outcome.Reply...)))
	case store.Fail, store.Retry:
		if job.LastError = outcome.Reason; outcome.TimedOut {
			job.Timeouts++
		}
		if outcome.Verdict == store.Retry {
			m.schedule(modelled, now, outcome.Delay)
		} else {
			job.State, modelled.finished = store.Failed, now
		}
	case store.Release:
		job.State = store.Pending
	case store.Unclaim:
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
	m.s.reopen(m.options)
	for _, job := range m.inState("", store.Running) {
		outcome := store.Outcome{Verdict: store.Release}
		if m.s.job(job.Job.ID).Attempts < job.Job.Attempts {
			outcome.Verdict = store.Unclaim
		}
		m.apply(outcome, job, interval{})
	}
}
