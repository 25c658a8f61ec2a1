package storetest

import (
	"errors"
	"math"
	"slices"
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
		submission.Priority, submission.Delay = pick(t, "priority", 0, 0, 1, -1), pick(t, "delay", 0, 0, 0, never)
		if kind := pick(t, "kind", "", "", "key 1", "key 2", "tick"); kind == "tick" {
			submission.Tick = store.Tick{Name: m.tickName, At: noon.Add(time.Duration(pick(t, "hour", 1, 2, 3, 4)) * time.Hour)}
		} else {
			submission.Key = kind
		}
		submissions[i] = submission
	}
	receipts := m.s.Submit(m.s.ctx, submissions)
	equal(m.s, "receipts", len(receipts), len(submissions))
	for i, receipt := range receipts {
		m.receive(submissions[i], texts[i], receipt)
	}
	equal(m.s, "last tick", m.s.lastTick(m.tickName), m.lastTick)
}

func (m *model) receive(submission store.Submission, texts []string, receipt store.Receipt) {
	s, name := m.s, [2]string{submission.Service, submission.Key}
	key, taken := m.keys[name]
	switch {
	case submission.Tick.Name != "" && !submission.Tick.At.After(m.lastTick):
		s.refused("an old tick", receipt.Err, store.ErrTickTaken)
	case taken && !slices.Equal(key.texts, texts):
		s.refused("a key in use", receipt.Err, store.ErrKeyConflict)
	case taken:
		s.must(receipt.Err)
		s.sameIDs("a repeated key", receipt.IDs, key.ids...)
	case submission.Service == other && len(m.inState(other, store.States()...))+len(texts) > modelQuota:
		s.refused("over quota", receipt.Err, store.ErrFull)
	default:
		s.must(receipt.Err)
		equal(s, "IDs", len(receipt.IDs), len(texts))
		for i, id := range receipt.IDs {
			equal(s, "the ID was used before", slices.Contains(m.seen, id), false)
			job := m.insert(store.Record{Request: submission.Bodies[i], Job: store.Job{
				ID: id, Service: submission.Service, State: store.Pending,
				Key: submission.Key, Priority: submission.Priority, Size: int64(len(texts[i])),
			}})
			if submission.Delay > 0 {
				job.Job.State = store.Scheduled
			}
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
	service, limit := pick(t, "service", modelServices...), pick(t, "limit", 1, 2, 5)
	claims, err := m.s.Claim(m.s.ctx, service, limit, math.MaxInt64)
	m.s.must(err)
	if m.paused[service] {
		limit = 0
	}
	equal(m.s, "claims", len(claims), min(limit, len(m.inState(service, store.Pending))))
	for _, claim := range claims {
		line, job := m.inState(service, store.Pending), m.jobs[claim.Job.ID]
		equal(m.s, "the claimed job was pending", slices.Contains(line, job), true)
		for _, rival := range line {
			ahead := rival.Job.Priority > job.Job.Priority ||
				rival.Job.Priority == job.Job.Priority && rival.place != 0 && rival.place < job.place
			equal(m.s, "a job ahead in line was passed over", ahead, false)
		}
		job.Job.State = store.Running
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
			ID: m.anyID(t), Attempt: pick(t, "attempt", 1, 2), Delay: never,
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
	for range pick(t, "repeats", 1, 2) {
		m.s.settle(outcomes...)
	}
	for _, outcome := range outcomes {
		m.apply(outcome)
	}
}

func (m *model) forget(t *rapid.T) {
	ids := []uuid.UUID{m.anyID(t), m.anyID(t)}
	m.s.forget(ids...)
	m.remove(ids[0])
	m.remove(ids[1])
}

func (m *model) retryNow(t *rapid.T) {
	ids, revived := []uuid.UUID{m.anyID(t), pick(t, "idle job", m.inState("", store.Scheduled, store.Failed)...).Job.ID}, 0
	for _, id := range ids {
		if job := m.jobs[id]; job != nil && (job.Job.State == store.Scheduled || job.Job.State == store.Failed) {
			if job.Job.State == store.Failed || job.Job.Attempts > 0 {
				job.place = 0
			}
			job.Job.State = store.Pending
			revived++
		}
	}
	equal(m.s, "revived", m.s.retryNow(ids...), revived)
}

func (m *model) pause(t *rapid.T) {
	service := pick(t, "service", modelServices...)
	m.paused[service] = pick(t, "paused", false, true, false)
	m.s.must(m.s.SetPaused(m.s.ctx, service, m.paused[service]))
}

func (m *model) load(t *rapid.T) {
	r := record(pick(t, "service", modelServices...), pick(t, "state", store.States()...))
	switch r.Job.State {
	case store.Scheduled:
		r.Job.RunAt = time.Now().Add(never)
	case store.Done, store.Failed:
		r.Job.FinishedAt = noon
	case store.Running:
		r.Job.Attempts = 1
	}
	if existing := m.inState("", store.States()...); len(existing) > 0 && pick(t, "exists", false, true) {
		r.Job.ID = pick(t, "job", existing...).Job.ID
		equal(m.s, "stored", m.s.load(r), 0)
		return
	}
	equal(m.s, "stored", m.s.load(r), 1)
	if job := &m.insert(r).Job; job.State == store.Running {
		job.State = store.Pending
	}
}

// letTimePass has the store's clock make one change, and waits for it.
func (m *model) letTimePass(t *rapid.T) {
	const moment = time.Millisecond
	s, r := m.s, record(echo, store.Pending)
	switch pick(t, "timer", "back-off", "delay", "ttl", "keep") {
	case "back-off":
		job := pick(t, "running job", m.inState("", store.Running)...)
		outcome := store.Outcome{ID: job.Job.ID, Attempt: job.Job.Attempts, Verdict: store.Retry, Reason: "again", Delay: pick(t, "delay", 0, moment)}
		s.settle(outcome)
		m.apply(outcome)
		s.await(job.Job.ID, store.Pending)
		job.Job.State, job.place = store.Pending, m.nextPlace()
	case "delay":
		r.Job.ID = s.add(store.Submission{Delay: moment})
		s.await(r.Job.ID, store.Pending)
		m.insert(r)
	case "ttl":
		r.Job.ID = s.add(store.Submission{TTL: moment, Delay: pick(t, "delay", 0, never)})
		r.Job.State, r.Job.LastError = store.Failed, s.await(r.Job.ID, store.Failed).LastError
		m.insert(r)
	case "keep":
		id := s.add(store.Submission{Keep: moment})
		s.settle(pick(t, "outcome", success(id, "reply"), failure(id, "broken")))
		s.awaitGone(id)
		m.seen = append(m.seen, id)
	}
}

// race closes a job while its reply arrives. Whichever is first, it is gone.
func (m *model) race(t *rapid.T) {
	id := pick(t, "unfinished job", m.inState("", store.Running, store.Pending)...).Job.ID
	var faults [2]error
	together(2, func(i int) {
		if i == 0 {
			faults[i] = m.s.Forget(m.s.ctx, []uuid.UUID{id})
		} else {
			faults[i] = m.s.Settle(m.s.ctx, []store.Outcome{success(id, "reply")})
		}
	})
	m.s.must(errors.Join(faults[:]...))
	m.remove(id)
	m.s.isGone(id)
}

// reopen leaves it to the store whether an interrupted attempt counts.
func (m *model) reopen(*rapid.T) {
	m.s.reopen(modelOptions)
	for _, job := range m.inState("", store.Running) {
		job.Job.State = store.Pending
		if m.s.job(job.Job.ID).Attempts == job.Job.Attempts-1 {
			job.Job.Attempts--
		}
	}
}
