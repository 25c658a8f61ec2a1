package store

import (
	"time"

	"github.com/google/uuid"
)

// State is where a job is in its life.
type State string

// The states. Done and Failed are final, except that RetryNow revives a failed job.
const (
	Scheduled State = "scheduled" // waits for RunAt: a delay, or back-off before a retry
	Pending   State = "pending"   // waits for a worker
	Running   State = "running"   // claimed
	Done      State = "done"
	Failed    State = "failed"
)

// States lists every state, in the order of a job's life.
func States() []State { return []State{Scheduled, Pending, Running, Done, Failed} }

// Final reports whether a job in this state has its outcome.
func (s State) Final() bool { return s == Done || s == Failed }

// Job is all that is known of a job but its frames. A zero time means "not
// set" or "not yet". Times are exact to a microsecond at least.
type Job struct {
	ID      uuid.UUID
	Service string
	State   State

	Key         string
	Priority    int
	Timeout     time.Duration // zero leaves it to the dispatcher
	MaxAttempts int           // zero means no limit; the dispatcher enforces it
	Keep        time.Duration // zero means until closed
	Envelope    bool

	Attempts  int    // claims so far, the current one included
	Timeouts  int    // attempts that timed out
	LastError string // the last reason given; it stays after a success
	Size      int64  // bytes in the request's and the reply's frames

	CreatedAt  time.Time
	RunAt      time.Time // when it became, or becomes, pending
	StartedAt  time.Time // the latest claim
	FinishedAt time.Time
	ExpiresAt  time.Time // it fails then unless it is final
}

// Submission is one or more jobs for one service, stored all or none, with new
// version 7 UUIDs.
type Submission struct {
	Service string
	Bodies  [][][]byte // the frames of each job

	// Key makes the submission repeatable: while any of its jobs exists, the
	// same service, key and bodies get the same IDs, and other bodies get
	// ErrKeyConflict. The other fields are not compared.
	Key      string
	Priority int // fits in 32 bits
	// Delay counts from the store's clock. At most one of it and RunAt is set.
	Delay       time.Duration
	RunAt       time.Time
	TTL         time.Duration // counts from acceptance
	Timeout     time.Duration
	MaxAttempts int
	Keep        time.Duration
	Envelope    bool

	// Tick, if named, makes this a periodic job's submission. It is refused
	// with ErrTickTaken unless it is later than the last tick of that name,
	// which it becomes in the same commit. With no Bodies it records only that.
	Tick Tick
}

// Tick is one due time of a periodic job.
type Tick struct {
	Name string
	At   time.Time
}

// Receipt answers one Submission.
type Receipt struct {
	IDs []uuid.UUID // one for each body
	// Repeated means that the key was in use: nothing new was stored, and IDs
	// are those of the first submission.
	Repeated bool
	Err      error
}

// Claim is a job taken for one attempt, with its request.
type Claim struct {
	Job  Job
	Body [][]byte
}

// Verdict is what became of an attempt.
type Verdict int

const (
	// Succeed stores the reply, and the job is Done.
	Succeed Verdict = iota
	// Fail makes the job Failed.
	Fail
	// Retry schedules the job after Delay. It then joins the back of its
	// priority's line, so failing jobs cannot starve the others.
	// A job that was only delayed keeps the place that it was accepted in.
	Retry
	// Release returns the job to its old place in line at once. The attempt
	// counts, as a worker may have seen it.
	Release
	// Unclaim is Release for an attempt that no worker saw: it does not count.
	Unclaim
)

// Outcome ends an attempt. One for a job that is closed or final is ignored,
// so the first reply stored stands.
type Outcome struct {
	ID      uuid.UUID
	Verdict Verdict
	// Attempt, unless zero, has the outcome ignored unless this store's claim
	// with that number is still running. Only Succeed and Fail may leave it
	// zero: a worker's answer counts however late it is.
	Attempt int

	Reply    [][]byte      // for Succeed; may have no frames
	Reason   string        // for Fail and Retry; becomes LastError
	Delay    time.Duration // for Retry
	TimedOut bool          // for Fail and Retry; adds to Timeouts
}

// Record is a whole job, as moved between stores or imported.
type Record struct {
	Job     Job
	Request [][]byte
	Reply   [][]byte // if Done
}

// Filter selects jobs to list.
type Filter struct {
	Service string // empty for all
	State   State  // empty for all
	Cursor  string // a Page's Next, with the same Service and State
	Limit   int    // at least 1
}

// Page is part of a listing. The order is the store's own, and roughly oldest
// first within one service and state. Following the cursors meets each job
// that does not change meanwhile exactly once.
type Page struct {
	Jobs []Job
	Next string // empty at the end
}

// Service sums up one service.
type Service struct {
	Name   string
	Paused bool
	Counts Counts
	Bytes  int64 // the sum of its jobs' Size
	// WaitingSince is the earliest RunAt among the first pending job of each
	// priority, or zero if none is pending.
	WaitingSince time.Time
}

// Counts is the number of jobs in each state.
type Counts struct {
	Scheduled, Pending, Running, Done, Failed int64
}

// Total is the number of jobs in all states.
func (c Counts) Total() int64 { return c.Scheduled + c.Pending + c.Running + c.Done + c.Failed }

// Of returns the count of one state.
func (c Counts) Of(state State) int64 {
	switch state {
	case Scheduled:
		return c.Scheduled
	case Pending:
		return c.Pending
	case Running:
		return c.Running
	case Done:
		return c.Done
	case Failed:
		return c.Failed
	}
	return 0
}
