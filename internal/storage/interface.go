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

	// SubmitFlow stores a flow, and returns one ID for each of its jobs.
	SubmitFlow(ctx context.Context, flow Flow) Receipt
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
	// Search returns a page of the jobs that a query selects: state by state, in the
	// order of each Section. Its work is bounded, so a page may be short or empty and
	// still have a Next. Following the cursors meets each job that does not change exactly once.
	Search(ctx context.Context, query Query) (Page, error)
	// BodyStarts returns the start of each job's request, or none if it cannot be read.
	BodyStarts(ctx context.Context, ids []uuid.UUID) ([]BodyStart, error)
	// Unfinished returns those of the jobs that exist and have not ended, in any order.
	Unfinished(ctx context.Context, ids []uuid.UUID) ([]uuid.UUID, error)
	// Replies gives the Job and Reply of the first few of ids: at least one, and no
	// more once replies and reasons come to about maxBytes. An unknown job has no State.
	Replies(ctx context.Context, ids []uuid.UUID, maxBytes int64) ([]Record, error)
	// Value returns what SetValue last stored under a name, or nil.
	Value(ctx context.Context, name string) ([]byte, error)
	// SetValue stores a small piece of the server's own state. An empty one removes it.
	SetValue(ctx context.Context, name string, value []byte) error
	// SetQuotas replaces the quotas of Options. Jobs that are over a new one stay.
	SetQuotas(quotas Quotas)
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
	// ForBroker says that the jobs go to a broker, where they may wait for a worker.
	// Renew and Recover allow for that.
	ForBroker bool
	// Room, if positive, bounds the new claims together with the service's running
	// jobs that have no owner, which no dispatcher counts. Ready fires when one ends.
	Room int

	// GroupConcurrency, if positive, bounds the running jobs of each group of the
	// service, at all priorities together. The jobs with no group are one group. A
	// group at its bound holds up no other, and Ready fires when one of its jobs ends.
	GroupConcurrency int
	// Overdue is added to those counts: the caller's attempts that have timed out
	// but still run, by group.
	Overdue map[string]int
	// Shared, if not nil, has a store with several servers count over all of them,
	// also for GroupConcurrency. bbolt ignores it, so the caller keeps to the limits too.
	Shared *Shared
}

// Shared is the limits that a service has over all servers. Zero means none.
type Shared struct {
	Concurrency int
	Rate        float64 // claims a second
}

// Taken answers a ClaimRequest.
type Taken struct {
	Claims []Claim
	// RetryAfter, if positive, says when a shared rate next allows a claim. No Ready says so.
	RetryAfter time.Duration
}

// Detail is a job with what listings leave out.
type Detail struct {
	Job        Job
	History    []PastAttempt // see FullHistory
	Checkpoint string        // kept until the job is closed
	Progress   string        // of the running attempt; a restart may forget it

	Parents      []Edge      // up to MaxRelatives, each once: first the awaited, and otherwise in the order named
	Children     []uuid.UUID // up to MaxRelatives of the jobs that come after it and exist
	MoreChildren bool
	// BlockedBy is a job that a Blocked one waits for: an awaited parent, or else the
	// first of its ordered group, or else of its coalesce name. It is zero for a moment
	// before the job is unblocked.
	BlockedBy uuid.UUID
}

// MaxRelatives bounds the lists of a Detail.
const MaxRelatives = 100
