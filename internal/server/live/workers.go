package live

import (
	"context"
	"time"

	"github.com/google/uuid"
)

// WorkerSource lists, by name, the workers that take leases or hold a job of this
// server. It is apart from Source since its cost grows with the jobs under way.
type WorkerSource func(ctx context.Context) ([]Worker, error)

// Worker is one worker that the server can tell from others.
type Worker struct {
	Name     string
	Services []string  // that it asks for or holds jobs of, sorted
	LastSeen time.Time // its last call or sign of life, or when it took its last job
	Resting  bool      // it keeps failing while others succeed, and gets few jobs
	Jobs     []Held    // oldest first
}

// Held is an attempt that a worker has.
type Held struct {
	ID       uuid.UUID
	Service  string
	Attempt  int
	Since    time.Time
	Progress string
	// Overdue means that the attempt has timed out or was told to stop, but is
	// known to be still running.
	Overdue bool
}
