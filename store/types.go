package store

import "github.com/titanic/titanic/internal/storage"

// Errors that callers tell apart with errors.Is. Any other is a storage fault,
// after which a write may or may not have been stored.
var (
	ErrNotFound    = storage.ErrNotFound
	ErrFull        = storage.ErrFull // a quota or the disk; nothing was stored
	ErrKeyConflict = storage.ErrKeyConflict
	ErrTickTaken   = storage.ErrTickTaken
	ErrDamaged     = storage.ErrDamaged
	ErrBadCursor   = storage.ErrBadCursor
	ErrClosed      = storage.ErrClosed
)

// The states. Done and Failed are final, except that RetryNow revives a failed job.
const (
	Scheduled = storage.Scheduled // waits for RunAt: a delay, or back-off before a retry
	Pending   = storage.Pending   // waits for a worker
	Running   = storage.Running   // claimed
	Done      = storage.Done
	Failed    = storage.Failed
)

// States lists every state, in the order of a job's life.
func States() []State { return storage.States() }

// The verdicts.
const (
	Succeed = storage.Succeed // stores the reply, and the job is Done
	Fail    = storage.Fail    // makes the job Failed
	Retry   = storage.Retry   // sends the job to the back of its queue after Delay
	Release = storage.Release // returns the job to its old place; the attempt counts
	Unclaim = storage.Unclaim // is Release for an attempt that no worker saw, which does not count
	Snooze  = storage.Snooze  // has the job wait for Delay, and spends no attempt
)

// The fields and methods of these types are described where each is defined.
type (
	// State is where a job is in its life.
	State = storage.State
	// Job is all that is known of a job but its frames: its options, attempts and times.
	Job = storage.Job
	// Submission is one or more jobs for one service, stored all or none. Its Key makes it repeatable.
	Submission = storage.Submission
	// Tick is one due time of a periodic job.
	Tick = storage.Tick
	// Receipt answers one Submission with its jobs' IDs or an error.
	Receipt = storage.Receipt
	// Claim is a job taken for one attempt, with its request.
	Claim = storage.Claim
	// Verdict is what became of an attempt.
	Verdict = storage.Verdict
	// Outcome ends an attempt. One for a job that is closed or final is ignored.
	Outcome = storage.Outcome
	// Record is a whole job, as moved between stores or imported.
	Record = storage.Record
	// Key is a key that is in force, as moved between stores.
	Key = storage.Key
	// Filter selects jobs to list, by service and state.
	Filter = storage.Filter
	// Page is part of a listing, with the cursor for the next.
	Page = storage.Page
	// Service sums up one service.
	Service = storage.Service
	// Counts is the number of jobs in each state.
	Counts = storage.Counts
	// Listener hears of committed changes. Its functions must not block or call the store.
	Listener = storage.Listener
	// Change is one job's new state, or its closing.
	Change = storage.Change
	// Usage is the space that a store takes, in bytes.
	Usage = storage.Usage
	// Quota bounds the number and size of the jobs that exist. Zero means no bound.
	Quota = storage.Quota
	// Options are the settings that all stores share: quotas, the log and OnCommit.
	Options = storage.Options
)
