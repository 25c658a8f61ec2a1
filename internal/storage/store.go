package storage

import (
	"errors"
	"log/slog"
	"time"

	"github.com/google/uuid"
)

// The errors that package store exports and explains.
var (
	ErrNotFound    = errors.New("no such job")
	ErrFull        = errors.New("the store is full")
	ErrKeyConflict = errors.New("the key is in use by a job with a different body")
	ErrTickTaken   = errors.New("the tick has been submitted already")
	ErrDamaged     = errors.New("the record is damaged")
	ErrBadCursor   = errors.New("the cursor does not belong to this listing")
	ErrClosed      = errors.New("the store is closed")
)

// The errors for submissions that are the caller's fault. Their texts are fit for users.
var (
	ErrUnknownParent = errors.New("a job to wait for does not exist")
	ErrInvalid       = errors.New("the options are invalid")
)

// Listener hears of changes once they are committed, whichever server made
// them. Its functions may be nil. They are called on the store's goroutines,
// must not block or call the store, and must not change or keep their slices.
type Listener struct {
	// Ready says that Claim may now find jobs of this service.
	Ready func(service string)
	// Ended names jobs that became final or were closed.
	Ended func(ids []uuid.UUID)
	// Cancelled names jobs that were cancelled, before Ended does.
	Cancelled func(ids []uuid.UUID)
	// Changed gives jobs as they now are, after any change. Calls do not
	// overlap, and a job's states come in order, though some may be skipped.
	// Nothing is spent on it while no listener sets it.
	Changed func(changes []Change)
	// Missed says that calls may have been lost, so that all must be read anew.
	Missed func()
}

// Change is one job's new state. If Closed, only its ID and Service are set.
type Change struct {
	Job    Job
	Closed bool
}

// Usage is the space that a store takes, in bytes.
type Usage struct {
	Allocated int64 // on disk
	Reusable  int64 // the part of that which is free for new data, if known
}

// Quota bounds the jobs that exist, in any state. Zero means no bound.
type Quota struct {
	Jobs  int64
	Bytes int64 // the sum of their Size
}

// Quotas are all of a store's quotas.
type Quotas struct {
	All      Quota            // for all services together
	Services map[string]Quota // by name
	Others   Quota            // for each service that is not in Services
}

// Of returns a service's own quota.
func (q *Quotas) Of(service string) Quota {
	if quota, named := q.Services[service]; named {
		return quota
	}
	return q.Others
}

// Options are the settings that all stores share. The zero value is usable.
type Options struct {
	Quota         Quota            // for all services together
	ServiceQuotas map[string]Quota // by service name
	Log           *slog.Logger
	// OnCommit is told how long each commit took. It must not block.
	OnCommit func(took time.Duration)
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
