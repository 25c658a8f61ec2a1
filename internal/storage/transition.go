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

// ReasonExpired is the LastError of a job that outlived its TTL.
const ReasonExpired = "the job expired: there was no reply within its ttl"

// Attempt is a running claim.
type Attempt struct {
	Number        int
	StartedAt     time.Time
	StartedBefore time.Time // the job's StartedAt without this claim, for Unclaim
}

// NextAttempt returns the attempt that a claim of a pending job begins.
func NextAttempt(job *Job, now time.Time) Attempt {
	return Attempt{Number: job.Attempts + 1, StartedAt: now, StartedBefore: job.StartedAt}
}

// Claimed returns a job as it is during an attempt.
func Claimed(job Job, attempt *Attempt) Job {
	job.State, job.Attempts, job.StartedAt = Running, attempt.Number, attempt.StartedAt
	return job
}

// CheckOutcomes refuses outcomes of which one has an unknown verdict.
func CheckOutcomes(outcomes []Outcome) error {
	for i := range outcomes {
		if o := &outcomes[i]; o.Verdict < Succeed || o.Verdict > Unclaim {
			return fmt.Errorf("job %s has the unknown verdict %d", o.ID, o.Verdict)
		}
	}
	return nil
}

// Settle applies an outcome. held is the attempt that this store runs, or nil.
// If the job comes back Done, the store also writes the reply.
func Settle(job Job, held *Attempt, o *Outcome, now time.Time) (Job, Move) {
	forAnyAttempt := o.Attempt == 0 && (o.Verdict == Succeed || o.Verdict == Fail)
	if job.State.Final() || !forAnyAttempt && (held == nil || held.Number != o.Attempt) {
		return job, Ignore
	}
	if o.TimedOut && (o.Verdict == Fail || o.Verdict == Retry) {
		job.Timeouts++
	}
	switch o.Verdict {
	case Succeed:
		job.Size += mdp.Size(o.Reply)
		return end(job, Done, now), ToBack
	case Fail:
		return Failure(job, o.Reason, now), ToBack
	case Retry:
		job.LastError = o.Reason
		return schedule(job, now.Add(o.Delay), now), ToBack
	case Unclaim:
		job.Attempts, job.StartedAt = held.Number-1, held.StartedBefore
	}
	job.State = Pending
	return job, KeepPlace
}

// Failure returns a job as it is once it has failed for a reason.
func Failure(job Job, reason string, now time.Time) Job {
	job.LastError = reason
	return end(job, Failed, now)
}

// RetryNow makes a scheduled or failed job pending. A failed one goes to the
// back, even if it expired before any attempt.
func RetryNow(job Job, now time.Time) (Job, Move) {
	switch job.State {
	case Scheduled:
		return wake(job, now)
	case Failed:
		job.ExpiresAt, job.FinishedAt = time.Time{}, time.Time{}
		return schedule(job, now, now), ToBack
	}
	return job, Ignore
}

// DueAt is when the clock next changes a job, or zero for never.
func DueAt(job *Job) time.Time {
	switch {
	case job.State.Final() && job.Keep > 0:
		return stored(job.FinishedAt.Add(job.Keep))
	case job.State.Final():
		return time.Time{}
	case job.State == Scheduled && !Expired(job, job.RunAt):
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
// that it was accepted in; a retry goes to the back.
func wake(job Job, runAt time.Time) (Job, Move) {
	if job.State, job.RunAt = Pending, runAt; job.Attempts > 0 {
		return job, ToBack
	}
	return job, KeepPlace
}

// end is the one way into a final state.
func end(job Job, state State, now time.Time) Job {
	job.State, job.FinishedAt = state, now
	return job
}

// stored rounds a time down to the microseconds that the stores keep. In bbolt, 0 means not set.
func stored(t time.Time) time.Time {
	if t.IsZero() || t.UnixMicro() == 0 {
		return time.Time{}
	}
	return time.UnixMicro(t.UnixMicro())
}
