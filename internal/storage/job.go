// Package storage is what both stores share: the types that package store
// exports, and the rules of a job's life as pure functions.
//
// A store reads a job, asks a rule what it becomes, and writes that. Where
// PostgreSQL applies a rule in SQL, the function here is its definition, and
// package storetest holds the two together.
//
// Rules are functions and not methods, since a method would be public through
// the aliases in package store.
package storage

import (
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/wire"
)

// State is where a job is in its life.
type State string

// The states. Done and Failed are final, but for a failed job that is revived: see Cause.
const (
	Scheduled State = "scheduled" // waits for RunAt (a delay, or back-off before a retry) or is Blocked
	Pending   State = "pending"   // waits for a worker
	Running   State = "running"   // claimed
	Done      State = "done"
	Failed    State = "failed"
)

// States lists every state, in the order of a job's life.
func States() []State { return []State{Scheduled, Pending, Running, Done, Failed} }

// Final reports whether a job in this state has its outcome.
func (s State) Final() bool { return s == Done || s == Failed }

// Cause is why a job failed, where a rule depends on it. RetryNow revives any failed job.
type Cause uint8

// The causes. Their numbers are stored.
const (
	CauseOther    Cause = iota // it has not failed, or did by its worker's word, its TTL or damage
	CauseAttempts              // its attempts ran out; a late success makes it Done
	CauseCancel                // it was cancelled
	CauseParent                // a parent failed; it waits again once no parent has
)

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
	TimeLimit   time.Duration // for one attempt; zero leaves it to the dispatcher

	Group    string
	Ordered  bool
	Coalesce string
	Gather   bool
	Frames   int // in the request; counted only with Coalesce
	Meta     wire.Meta
	When     When
	Inputs   bool
	MaxSize  int64 // with Inputs: bounds the body and the inputs together; zero means no bound

	// Blocked means that it waits for a parent or for its turn in a series. It is
	// Scheduled then, and only its TTL is timed.
	Blocked       bool
	Parents       int       // how many different jobs it comes after
	Awaited       int       // those of them that hold it back; once zero, it stays so
	FailedParents int       // those of the awaited that fail it
	FailedParent  uuid.UUID // one of those

	Attempts  int    // claims so far, the current one included
	Timeouts  int    // attempts that timed out
	LastError string // the last reason given; it stays after a success
	Size      int64  // bytes in the request's and the reply's frames

	Recoveries int   // attempts in a row that a dead server left
	Cause      Cause // if Failed

	Token  uint64        // while Running: names this claim and no other
	Lease  time.Duration // while Running, if the claim outlives its server
	Worker string        // while Running, its holder, and when Done, who replied; if known

	CreatedAt  time.Time
	RunAt      time.Time // when it became, or becomes, pending
	StartedAt  time.Time // the latest claim, or its first renewal if it waited at a broker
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
	TimeLimit   time.Duration

	// Group names the jobs that share a turn. Within a service and priority each
	// group with a job to claim gets one in turn; jobs with no group form one.
	Group    string
	Ordered  bool   // needs Group; the group's ordered jobs run one at a time
	Coalesce string // each body in turn may be merged into a job with this name, whose ID it then gets
	Gather   bool   // needs Coalesce; merging appends
	Meta     wire.Meta
	After    []Parent // for each of the jobs; one may be repeated, and then so is its input
	When     When
	Inputs   bool
	MaxSize  int64 // bounds what Gather and Inputs make of a body; zero means no bound

	// Tick, if named, makes this a periodic job's submission. It is refused
	// with ErrTickTaken unless it is later than the last tick of that name,
	// which it becomes in the same commit. With no Bodies it records only that.
	Tick Tick
}

// Key is a key that is in force, as moved between stores.
type Key struct {
	Service, Key string
	Digest       [32]byte    // see Submission.Digest
	IDs          []uuid.UUID // all of the submission's, also those closed since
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
	Job        Job
	Body       [][]byte // the request, and then any inputs
	Checkpoint string   // the last that an earlier attempt saved
}

// Verdict is what became of an attempt.
type Verdict int

const (
	// Succeed stores the reply, and the job is Done.
	Succeed Verdict = iota
	// Fail makes the job Failed.
	Fail
	// Retry schedules the job after Delay. It then joins the back of its
	// priority's queue, so failing jobs cannot starve the others.
	// A job that was only delayed keeps the place that it was accepted in.
	Retry
	// Release returns the job to its old place in the queue at once. The attempt
	// counts, as a worker may have seen it.
	Release
	// Unclaim is Release for an attempt that no worker saw: it does not count.
	Unclaim
	// Snooze spends no attempt. The job waits for Delay and then joins the back
	// of its queue; with none it returns to its old place.
	Snooze
)

// Outcome ends an attempt. One for a job that is closed or final is ignored,
// so the first reply stored stands. The exception is a success for a job whose
// attempts ran out.
type Outcome struct {
	ID      uuid.UUID
	Verdict Verdict
	// Attempt, unless zero, has the outcome ignored unless this store's claim
	// with that number is still running.
	Attempt int
	// Token, unless zero, has the outcome ignored unless that claim is still
	// running, whichever store owns it. A success with no Attempt counts however
	// late it is, and there Token only says whose it is. Only Succeed and Fail may
	// leave both zero.
	Token uint64

	Reply    [][]byte      // for Succeed; may have no frames
	Reason   string        // for Fail and Retry; becomes LastError
	Delay    time.Duration // for Retry and Snooze
	TimedOut bool          // for Fail and Retry; adds to Timeouts

	Exhausted bool   // for Fail: the attempts have run out, so a late success still counts
	Worker    string // for the history, if known
	Result    Result // for the history; empty has it follow from the fields above
}

// Record is a whole job, as moved between stores or imported.
type Record struct {
	Job     Job
	Request [][]byte
	Reply   [][]byte // if Done

	History    []PastAttempt // as stored: without what FullHistory adds
	Checkpoint string
	// After has the job's parents as it named them, with their present ends. A parent
	// may be imported before or after its child, whose edge then follows it. The jobs
	// of a series are imported in the order that they were accepted.
	After []Edge
}
