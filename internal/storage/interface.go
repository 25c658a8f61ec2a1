package storage

import (
	"context"
	"time"

	"github.com/google/uuid"
)

// Basic has the methods of store.Store, which describes them.
type Basic interface {
	Submit(ctx context.Context, submissions []Submission) []Receipt
	Claim(ctx context.Context, service string, limit int, maxBytes int64) ([]Claim, error)
	Settle(ctx context.Context, outcomes []Outcome) error
	Forget(ctx context.Context, ids []uuid.UUID) error
	RetryNow(ctx context.Context, ids []uuid.UUID) (int, error)
	SetPaused(ctx context.Context, service string, paused bool) error
	Import(ctx context.Context, records []Record) (int, error)
	Job(ctx context.Context, id uuid.UUID) (Job, error)
	Request(ctx context.Context, id uuid.UUID) ([][]byte, error)
	Reply(ctx context.Context, id uuid.UUID) (Job, [][]byte, error)
	List(ctx context.Context, filter Filter) (Page, error)
	Services(ctx context.Context) ([]Service, error)
	LastTick(ctx context.Context, name string) (time.Time, error)
	Now(ctx context.Context) (time.Time, error)
	Usage(ctx context.Context) (Usage, error)
	Writable(ctx context.Context) error
	Listen(listener Listener) (stop func())
	Close() error
}

// Store is all that the server needs of a store. It is apart from store.Store
// because that is public, and so can gain no method.
type Store interface {
	Basic

	// Take is Claim with more to ask for.
	Take(ctx context.Context, request ClaimRequest) (Taken, error)
	// Renew answers each renewal, in order. A claim that is Current becomes this
	// store's own, and what the renewal changes is synced. Nothing else is changed.
	Renew(ctx context.Context, renewals []Renewal) ([]Renewed, error)
	// Cancel fails those of the jobs that have not ended, and says of each ID
	// whether it is a job's.
	Cancel(ctx context.Context, ids []uuid.UUID) (found []bool, err error)
	// Inspect returns a job with all that is known of it but its frames.
	Inspect(ctx context.Context, id uuid.UUID) (Detail, error)
	// Unfinished returns those of the jobs that exist and have not ended, in any order.
	Unfinished(ctx context.Context, ids []uuid.UUID) ([]uuid.UUID, error)
	// Replies gives the Job and Reply of the first few of ids: at least one, and no
	// more once replies and reasons come to about maxBytes. An unknown job has no State.
	Replies(ctx context.Context, ids []uuid.UUID, maxBytes int64) ([]Record, error)
	// Value returns what SetValue last stored under a name, or nil.
	Value(ctx context.Context, name string) ([]byte, error)
	// SetValue stores a small piece of the server's own state. An empty one removes it.
	SetValue(ctx context.Context, name string, value []byte) error
}

// ClaimRequest asks Take for jobs. The first three fields are Claim's arguments.
type ClaimRequest struct {
	Service  string
	Limit    int
	MaxBytes int64
	// Lease, if positive, has the claims synced before Take returns. They outlive
	// the store's process: the jobs then stay Running, with no owner, until Renew
	// adopts them, or Lease has passed and they are recovered. A store never ends
	// the lease of a claim that it owns; its dispatcher does.
	Lease time.Duration
	// Room, if positive, bounds the new claims together with the service's running
	// jobs that have no owner, which no dispatcher counts. Ready fires when one ends.
	Room int
}

// Taken answers a ClaimRequest.
type Taken struct {
	Claims []Claim
}

// Detail is a job with what listings leave out.
type Detail struct {
	Job        Job
	History    []PastAttempt // see FullHistory
	Checkpoint string        // kept until the job is closed
	Progress   string        // of the running attempt; a restart may forget it
}
