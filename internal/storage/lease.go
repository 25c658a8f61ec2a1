package storage

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/google/uuid"
)

// Bounds on what workers and the server have a store keep, in bytes.
const (
	MaxCheckpoint = 64 << 10
	MaxValue      = 64 << 10
	maxWorker     = 256 // a longer name is cut
)

// Attempt is a running claim.
type Attempt struct {
	Number        int
	Token         uint64
	Worker        string
	Lease         time.Duration
	StartedAt     time.Time
	StartedBefore time.Time // the job's StartedAt without this claim, for Unclaim
}

// NextAttempt returns the attempt that a claim of a pending job begins.
func NextAttempt(job *Job, r *ClaimRequest, now time.Time) Attempt {
	return Attempt{Number: job.Attempts + 1, Token: NewToken(r), Lease: max(r.Lease, 0), StartedAt: now, StartedBefore: job.StartedAt}
}

// A token is random but for its TokenMarks. Of those, one keeps it from being
// zero, and the other records ClaimRequest.ForBroker.
const (
	tokenSet uint64 = 1 << iota
	tokenForBroker
	TokenMarks = tokenSet | tokenForBroker
)

// NewToken returns a token for one of a request's claims.
func NewToken(r *ClaimRequest) uint64 {
	token := rand.Uint64()&^TokenMarks | tokenSet
	if r.ForBroker {
		token |= tokenForBroker
	}
	return token
}

// firstRenewal is how long a worker at a broker has a job before it renews, at least.
const firstRenewal = 250 * time.Millisecond

// mayBeQueued reports whether a running job may still be waiting at a broker, for all that a store knows.
func mayBeQueued(job *Job) bool { return job.Token&tokenForBroker != 0 && job.Worker == "" }

// Claimed returns a job as it is during an attempt.
func Claimed(job Job, attempt *Attempt) Job {
	job.State, job.Attempts, job.StartedAt = Running, attempt.Number, attempt.StartedAt
	job.Token, job.Worker, job.Lease = attempt.Token, attempt.Worker, attempt.Lease
	return job
}

// Renewal says that a worker still holds a claim.
type Renewal struct {
	ID     uuid.UUID
	Token  uint64
	Worker string // empty leaves it as it is
	// Lease, if positive, becomes the claim's, which need not have had one.
	Lease      time.Duration
	Progress   *string // nil leaves it as it is
	Checkpoint *string // likewise; an empty one removes it
	// Ran, if positive, makes this the server's own note that Worker has had the claim for that
	// long. It is Lost if the claim names a worker already, who may be renewing it elsewhere.
	Ran time.Duration
}

// ClaimStatus is what has become of a claim.
type ClaimStatus int

// The statuses.
const (
	Lost      ClaimStatus = iota // the attempt has ended, or the job is unknown
	Current                      // it is still running
	Cancelled                    // the job has been cancelled
)

// Renewed answers one Renewal.
type Renewed struct {
	Job    Job // after the renewal; zero if there is no such job
	Status ClaimStatus
	// Quiet, if positive, is the time since a Current claim's start, or its last progress or
	// checkpoint at any server. A store with one server leaves that to the dispatcher.
	Quiet time.Duration
}

// CheckRenewals refuses renewals of which one has too large a checkpoint.
func CheckRenewals(renewals []Renewal) error {
	for i := range renewals {
		if r := &renewals[i]; r.Checkpoint != nil && len(*r.Checkpoint) > MaxCheckpoint {
			return fmt.Errorf("the checkpoint of job %s has %d bytes, over the limit of %d; shorten it", r.ID, len(*r.Checkpoint), MaxCheckpoint)
		}
	}
	return nil
}

// CheckValue refuses a name or value that is too large for SetValue.
func CheckValue(name string, value []byte) error {
	if len(value) > MaxValue {
		return fmt.Errorf("a value of %d bytes is over the store's limit of %d", len(value), MaxValue)
	}
	return CheckNames(name)
}

// Renew answers a renewal. Only if it is Current does the store keep the job's
// Worker, Lease and StartedAt, the progress and the checkpoint, and become the claim's owner.
func Renew(job Job, r *Renewal, now time.Time) Renewed {
	switch {
	case job.Cause == CauseCancel:
		return Renewed{Job: job, Status: Cancelled}
	case job.State != Running || job.Token != r.Token || r.Token == 0 || r.Ran > 0 && job.Worker != "":
		return Renewed{Job: job, Status: Lost}
	}
	if r.Worker != "" {
		// The wait at a broker is no part of the attempt, whose limits any server may have to time.
		if began := stored(now.Add(-max(r.Ran, firstRenewal))); mayBeQueued(&job) && began.After(job.StartedAt) {
			job.StartedAt = began
		}
		job.Worker = Shorten(r.Worker, maxWorker)
	}
	if r.Lease > 0 {
		job.Lease = r.Lease
	}
	return Renewed{Job: job, Status: Current}
}

// The reasons for attempts that no worker ended.
const (
	ReasonStopped   = "the server stopped during the attempt"
	ReasonRecovered = "the server went away during the attempt, and no worker came back with the job"
)

// maxRecoveries is how many recoveries in a row fail a job that is out of attempts.
const maxRecoveries = 3

// Recover ends an attempt that a dead process left, or whose lease ran out with
// no owner. As the job may be what brought the machine down, it keeps its place
// only the first time, and only then is an attempt not counted that no worker
// seems to have had: one at a broker, on a lease that was never renewed. From the
// third it also waits, so that lower priorities get their turn, and for a time of
// its own, so that it is parted from the jobs that only ran beside it.
func Recover(job Job, now time.Time) (Job, Move) {
	if job.State != Running {
		return job, Ignore
	}
	if job.Recoveries == 0 && job.Lease > 0 && mayBeQueued(&job) {
		job.Attempts-- // StartedAt stays: a worker may yet reply, so no new body may be merged in
	}
	job = unclaimed(job)
	switch job.Recoveries++; {
	case job.Recoveries == 1:
		job.State = Pending
		return job, KeepPlace
	case job.Recoveries == 2:
		return schedule(job, now, now), ToBack
	case job.MaxAttempts > 0 && job.Attempts >= job.MaxAttempts && job.Recoveries >= maxRecoveries:
		job = Failure(job, fmt.Sprintf("the server went away during %d attempts in a row; the job may be the cause", job.Recoveries), now)
		job.Cause = CauseAttempts
		return job, ToBack
	}
	delay := time.Second << min(job.Recoveries-3, 5)
	delay += delay * time.Duration(job.ID[len(job.ID)-1]) / 256
	return schedule(job, now.Add(delay), now), ToBack
}

// unclaimed takes the marks of a claim off a job.
func unclaimed(job Job) Job {
	job.Token, job.Worker, job.Lease = 0, "", 0
	return job
}
