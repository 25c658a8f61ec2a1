package storetest

import (
	"cmp"
	"slices"

	"github.com/google/uuid"
	"pgregory.net/rapid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// anyToken is mostly that of the job's latest claim, and otherwise an older one or nobody's.
func anyToken(t *rapid.T, job *modelJob) uint64 {
	const nobodys = 1
	if job == nil || len(job.tokens) == 0 {
		return nobodys
	}
	latest := job.tokens[len(job.tokens)-1]
	return pick(t, "token", latest, latest, latest, pick(t, "old token", job.tokens...), nobodys)
}

// mostlyRunning draws a running job's ID if it can, and sometimes any other.
func (m *model) mostlyRunning(t *rapid.T) uuid.UUID {
	if running := m.inState("", store.Running); len(running) > 0 && pick(t, "running", true, true, false) {
		return pick(t, "running job", running...).Job.ID
	}
	return m.anyID(t)
}

func (m *model) renew(t *rapid.T) {
	renewals := make([]storage.Renewal, pick(t, "renewals", 1, 3))
	want := make([]storage.ClaimStatus, len(renewals))
	for i := range renewals {
		id := m.mostlyRunning(t)
		job := m.jobs[id]
		r := storage.Renewal{ID: id, Token: anyToken(t, job), Lease: pick(t, "lease", never, 0, moment)}
		// Jobs that are recovered together have no order, and a third recovery waits for seconds.
		shortLease := func(job *modelJob) bool { return job.Job.Lease == moment }
		if r.Lease == moment && (job == nil || job.Job.Recoveries >= 2 || slices.ContainsFunc(m.inState("", store.Running), shortLease)) {
			r.Lease = 2 * never
		}
		if r.Lease > 0 {
			r.Worker = pick(t, "worker", "ann", "bob\x00\xff", "")
			r.Progress = pick(t, "progress", nil, new("half"), new("\x00\xff"))
			r.Checkpoint = pick(t, "checkpoint", nil, new("row 1"), new("row\x00\xff"), new(""))
		}
		renewals[i], want[i] = r, m.applyRenewal(r, job)
	}
	for i, renewed := range m.s.renew(renewals...) {
		equal(m.s, "the status of a renewal", renewed.Status, want[i])
		if len(renewals) == 1 && m.jobs[renewals[i].ID] != nil {
			m.matches(renewed.Job)
		}
	}
}

func (m *model) applyRenewal(r storage.Renewal, job *modelJob) storage.ClaimStatus {
	switch {
	case job != nil && job.Job.Cause == storage.CauseCancel:
		return storage.Cancelled
	case job == nil || job.Job.State != store.Running || job.Job.Token != r.Token:
		return storage.Lost
	}
	job.ownerless = false
	job.Job.Worker, job.Job.Lease = cmp.Or(r.Worker, job.Job.Worker), cmp.Or(r.Lease, job.Job.Lease)
	if r.Progress != nil {
		job.progress = *r.Progress
	}
	if r.Checkpoint != nil {
		job.Checkpoint = *r.Checkpoint
	}
	return storage.Current
}

func (m *model) cancel(t *rapid.T) {
	ids := []uuid.UUID{m.mostlyRunning(t), m.anyID(t)}[:pick(t, "cancels", 1, 2)]
	var found []bool
	now := m.timed(func() { found = m.s.cancel(ids...) })
	for i, id := range ids {
		job := m.jobs[id]
		equal(m.s, "the job to cancel was found", found[i], job != nil)
		if job != nil && !job.Job.State.Final() {
			job.endAttempt(storage.ResultCancelled, "", "")
			m.fail(job, storage.CauseCancel, storage.ReasonCancelled, now)
		}
	}
}

// endAttempt moves a job's running attempt, if it has one, to its history.
func (j *modelJob) endAttempt(result storage.Result, worker, reason string) {
	if j.Job.State == store.Running {
		j.History = append(j.History, storage.PastAttempt{
			Attempt: j.Job.Attempts, Token: j.Job.Token, Worker: cmp.Or(worker, j.Job.Worker), Result: result, Error: reason,
		})
	}
	j.dropClaim()
}

func (j *modelJob) dropClaim() {
	j.Job.Token, j.Job.Lease, j.Job.Worker, j.progress, j.ownerless, j.reopened = 0, 0, "", "", false, false
}

// recordSuccess credits the attempt whose reply it is. One that still runs has then lost.
func (j *modelJob) recordSuccess(o store.Outcome) {
	worker := o.Worker
	if j.Job.State == store.Running && (o.Token == 0 || o.Token == j.Job.Token) {
		worker = cmp.Or(worker, j.Job.Worker)
		j.endAttempt(storage.ResultSucceeded, worker, "")
	} else {
		i := len(j.History) - 1
		for i >= 0 && o.Token != 0 && j.History[i].Token != o.Token {
			i--
		}
		if i < 0 {
			i, j.History = len(j.History), append(j.History, storage.PastAttempt{Attempt: max(j.Job.Attempts, 1)})
		}
		past := &j.History[i]
		past.Result, past.Error, past.Worker = storage.ResultSucceeded, "", cmp.Or(worker, past.Worker)
		j.endAttempt(storage.ResultLost, "", "")
	}
	j.Job.Worker = worker
}

// outliveTheStore is what a reopening does to a leased claim.
func (m *model) outliveTheStore(job *modelJob, closed interval) {
	if job.ownerless, job.reopened = true, true; job.Job.Lease != moment {
		return
	}
	m.s.await(job.Job.ID, store.Pending)
	job.endAttempt(storage.ResultLost, "", "")
	job.Job.State = store.Pending
	if job.Job.Recoveries++; job.Job.Recoveries > 1 {
		m.schedule(job, interval{closed.from, m.s.now()}, 0)
	}
}

// compareDetail leaves to the store the reasons that no worker gave.
func (m *model) compareDetail(job *modelJob) {
	s, detail := m.s, m.s.inspect(job.Job.ID)
	m.matches(detail.Job)
	equal(s, "the checkpoint", detail.Checkpoint, job.Checkpoint)
	if detail.Progress != "" || !job.reopened {
		equal(s, "the progress", detail.Progress, job.progress)
	}
	history := job.History[max(len(job.History)-10, 0):]
	if len(detail.History) != len(history) {
		s.report.Fatalf("the history:\n got %+v\nwant %+v", detail.History, history)
	}
	for i, got := range detail.History {
		want := history[i]
		s.between("the end of an attempt", got.EndedAt, got.StartedAt, s.now())
		want.Token, want.StartedAt, want.EndedAt = got.Token, got.StartedAt, got.EndedAt
		if want.Error == "" && want.Result != storage.ResultSucceeded {
			want.Error = got.Error
		}
		equal(s, "a past attempt", got, want)
	}
}
