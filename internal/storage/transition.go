package storage

import (
	"fmt"
	"time"

	"github.com/titanic/titanic/mdp"
)

// Move is what a rule has the store do with the job that it returns. Each state
// of a service has a queue, and pending jobs have one for each priority.
type Move int

// The moves.
const (
	Ignore    Move = iota // nothing has changed
	KeepPlace             // store it, in the order that it had
	ToBack                // store it behind the others of its queue
	Remove                // close it
)

// The LastError of jobs that no worker failed.
const (
	ReasonExpired   = "the job expired: there was no reply within its ttl"
	ReasonCancelled = "cancelled on request"
)

// CheckOutcomes refuses outcomes of which one has an unknown verdict.
func CheckOutcomes(outcomes []Outcome) error {
	for i := range outcomes {
		if o := &outcomes[i]; o.Verdict < Succeed || o.Verdict > Snooze {
			return fmt.Errorf("job %s has the unknown verdict %d", o.ID, o.Verdict)
		}
	}
	return nil
}

// Settle applies an outcome to a job, which is Running if anyone has a claim on it.
// held is that claim if this store owns it, or nil. If the job comes back Done,
// the store also writes the reply.
func Settle(job Job, held *Attempt, o *Outcome, now time.Time) (Job, Move) {
	if !counts(&job, held, o) {
		return job, Ignore
	}
	if o.TimedOut && (o.Verdict == Fail || o.Verdict == Retry) {
		job.Timeouts++
	}
	worker := Shorten(o.Worker, maxWorker)
	if worker == "" && !lateSuccess(&job, o) {
		worker = job.Worker
	}
	if job = unclaimed(job); o.Verdict != Release && o.Verdict != Unclaim {
		job.Recoveries = 0
	}
	switch o.Verdict {
	case Succeed:
		job = end(job, Done, now)
		job.Size, job.Worker = job.Size+mdp.Size(o.Reply), worker
		return job, ToBack
	case Fail:
		if job = Failure(job, Shorten(o.Reason, MaxReason), now); o.Exhausted {
			job.Cause = CauseAttempts
		}
		return job, ToBack
	case Retry:
		job.LastError = Shorten(o.Reason, MaxReason)
		return schedule(job, now.Add(o.Delay), now), ToBack
	case Snooze:
		if job.Attempts--; o.Delay > 0 {
			return schedule(job, now.Add(o.Delay), now), ToBack
		}
	case Unclaim:
		if job.Attempts--; held != nil {
			job.StartedAt = held.StartedBefore
		} else if job.Attempts == 0 {
			job.StartedAt = time.Time{}
		}
	}
	job.State = Pending
	return job, KeepPlace
}

// counts reports whether an outcome gets past its fences.
func counts(job *Job, held *Attempt, o *Outcome) bool {
	switch {
	case o.Verdict == Succeed && o.Attempt == 0:
		return !job.State.Final() || job.Cause == CauseAttempts
	case job.State.Final():
		return false
	case o.Attempt != 0 && (held == nil || held.Number != o.Attempt):
		return false
	case o.Token != 0:
		return job.State == Running && job.Token == o.Token
	}
	return o.Attempt != 0 || o.Verdict == Fail
}

// Failure returns a job as it is once it has failed for a reason.
func Failure(job Job, reason string, now time.Time) Job {
	job.LastError = reason
	return end(job, Failed, now)
}

// Cancel fails a job that has not ended. The store then tells Listener.Cancelled.
func Cancel(job Job, now time.Time) (Job, Move) {
	if job.State.Final() {
		return job, Ignore
	}
	job = Failure(job, ReasonCancelled, now)
	job.Cause = CauseCancel
	return job, ToBack
}

// RetryNow makes a scheduled or failed job pending. A failed one goes to the
// back, even if it expired before any attempt. It never lets a job past its
// parents or its series: a failed job may come back Blocked, or fail again at
// once by a failed parent, and then waits again when that parent is revived.
func RetryNow(job Job, now time.Time) (Job, Move) {
	switch {
	case job.State == Scheduled && !job.Blocked:
		return wake(job, now)
	case job.State != Failed || job.Cause == CauseParent:
		return job, Ignore
	}
	if job.ExpiresAt, job.RunAt = (time.Time{}), now; job.FailedParents > 0 {
		return failByParent(job, now), ToBack
	}
	return revive(job, now), ToBack
}

// revive has a failed job wait again.
func revive(job Job, now time.Time) Job {
	job.FinishedAt, job.Cause, job.Recoveries = time.Time{}, CauseOther, 0
	if job = schedule(job, job.RunAt, now); job.Awaited > 0 || TakesTurns(&job) {
		return Block(job)
	}
	return job
}

// DueAt is when the clock next changes a job, or zero for never.
func DueAt(job *Job) time.Time {
	switch {
	case job.State.Final() && job.Keep > 0:
		return stored(job.FinishedAt.Add(job.Keep))
	case job.State.Final():
		return time.Time{}
	case job.State == Scheduled && !job.Blocked && !Expired(job, job.RunAt):
		return job.RunAt
	}
	return job.ExpiresAt
}

// Expired reports whether a job's TTL has run out. It may not be claimed then.
func Expired(job *Job, now time.Time) bool {
	return !job.ExpiresAt.IsZero() && !job.ExpiresAt.After(now)
}

// WhenDue returns what becomes of a job whose DueAt has come.
func WhenDue(job Job, now time.Time) (Job, Move) {
	switch {
	case job.State.Final():
		return job, Remove
	case Expired(&job, now):
		return Failure(job, ReasonExpired, now), ToBack
	case job.Blocked:
		return job, Ignore
	}
	return wake(job, job.RunAt)
}

// schedule has a job wait until a time, or makes it pending if that has come.
func schedule(job Job, at, now time.Time) Job {
	job.State, job.RunAt = Pending, now
	if at = stored(at); at.After(now) {
		job.State, job.RunAt = Scheduled, at
	}
	return job
}

// wake makes a scheduled job pending. One that was only delayed keeps the place
// that it was accepted in; a retry or a snooze goes to the back.
func wake(job Job, runAt time.Time) (Job, Move) {
	if job.State, job.RunAt = Pending, runAt; Started(&job) {
		return job, ToBack
	}
	return job, KeepPlace
}

// Started reports whether a worker may have seen a job.
func Started(job *Job) bool { return job.Attempts > 0 || !job.StartedAt.IsZero() }

// end is the one way into a final state.
func end(job Job, state State, now time.Time) Job {
	job.State, job.FinishedAt, job.Cause, job.Blocked = state, now, CauseOther, false
	return unclaimed(job)
}

// stored rounds a time down to the microseconds that the stores keep.
func stored(t time.Time) time.Time { return FromMicros(ToMicros(t)) }

// ToMicros returns a time as microseconds since 1970, with 0 for the zero time.
func ToMicros(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMicro()
}

// FromMicros undoes ToMicros.
func FromMicros(micros int64) time.Time {
	if micros == 0 {
		return time.Time{}
	}
	return time.UnixMicro(micros)
}
