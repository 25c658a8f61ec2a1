package store

import (
	"context"
	"time"

	"github.com/google/uuid"
)

// Store is a durable set of jobs, safe for concurrent use. A write returns
// only once it is synced, and no read shows a reply, a failure or a close that
// is not. Frames that are returned belong to the caller.
//
// The store moves jobs along by its own clock: from Scheduled to Pending at
// RunAt, to Failed at ExpiresAt, and away Keep after they end.
//
// Service names, keys and reasons are arbitrary bytes.
type Store interface {
	// Submit stores submissions in order and returns a receipt for each.
	Submit(ctx context.Context, submissions []Submission) []Receipt
	// Claim makes up to limit of a service's pending jobs Running, and returns
	// them by priority and then by place in the queue. It stops early once their
	// bodies come to maxBytes, and returns none only if none can be claimed. A
	// paused service has none. An expired or damaged job is failed, not returned.
	//
	// A claim lasts until it is settled, the job ends or the store's process does.
	Claim(ctx context.Context, service string, limit int, maxBytes int64) ([]Claim, error)
	// Settle applies outcomes in order. Repeating it after an error is safe.
	// Quotas never refuse a reply.
	Settle(ctx context.Context, outcomes []Outcome) error
	// Forget closes jobs. Unknown ones are ignored. It works on a full disk.
	Forget(ctx context.Context, ids []uuid.UUID) error
	// RetryNow makes those of the jobs that are Scheduled or Failed pending,
	// and returns how many they were. Attempts keep counting; a failed job
	// loses its ExpiresAt.
	RetryNow(ctx context.Context, ids []uuid.UUID) (int, error)
	// SetPaused stops or resumes claims for a service, which need not have jobs.
	SetPaused(ctx context.Context, service string, paused bool) error
	// Import stores records, in order, under their own IDs and without regard
	// to quotas. It skips IDs that exist and returns how many it stored. A
	// running job becomes pending. Keys are kept as text but not enforced.
	Import(ctx context.Context, records []Record) (int, error)

	// Job returns one job.
	Job(ctx context.Context, id uuid.UUID) (Job, error)
	// Request returns a job's request.
	Request(ctx context.Context, id uuid.UUID) ([][]byte, error)
	// Reply returns a job and, if it is Done, its reply. A job whose reply is
	// damaged comes back Failed, with the reason.
	Reply(ctx context.Context, id uuid.UUID) (Job, [][]byte, error)
	// List returns one page, at a cost that does not grow with the backlog.
	List(ctx context.Context, filter Filter) (Page, error)
	// Services sums up, by name, each service that has jobs or is paused, at a
	// cost that does not grow with the backlog.
	Services(ctx context.Context) ([]Service, error)
	// LastTick returns the time of a periodic job's last tick, or zero.
	LastTick(ctx context.Context, name string) (time.Time, error)
	// Now reads the store's clock.
	Now(ctx context.Context) (time.Time, error)
	// Usage measures the space taken.
	Usage(ctx context.Context) (Usage, error)
	// Writable says why writes fail at present, or returns nil. A quota is no
	// such reason; a full disk is.
	Writable(ctx context.Context) error

	// Listen calls the listener's functions until stop returns.
	Listen(listener Listener) (stop func())
	// Close finishes the writes under way and frees the store.
	Close() error
}
