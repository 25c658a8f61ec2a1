package jobs

import (
	"context"
	"time"

	"github.com/titanic/titanic/internal/wire"
)

// State is where a job is in its life. It is the same type as tsp.State.
type State = wire.State

// The states.
const (
	StateScheduled = wire.StateScheduled // it waits for a time, or for other jobs
	StatePending   = wire.StatePending   // it waits for a worker
	StateRunning   = wire.StateRunning
	StateDone      = wire.StateDone
	StateFailed    = wire.StateFailed
)

// Status is what a server tells of a job. What does not apply is zero.
type Status struct {
	ID          ID                `json:"uuid"`
	Service     string            `json:"service"`
	State       State             `json:"state"`
	Attempts    int               `json:"attempts"`
	MaxAttempts int               `json:"max_attempts,omitzero"`
	LastError   string            `json:"last_error"`
	Priority    int               `json:"priority"`
	Group       string            `json:"group,omitzero"`
	Meta        map[string]string `json:"meta,omitzero"`

	CreatedAt  time.Time `json:"created_at"`
	RunAt      time.Time `json:"run_at,omitzero"`     // when it became, or becomes, pending
	StartedAt  time.Time `json:"started_at,omitzero"` // of the latest attempt
	FinishedAt time.Time `json:"finished_at,omitzero"`
	ExpiresAt  time.Time `json:"expires_at,omitzero"`

	// WaitingFor is up to 100 of the jobs in its After that still hold it back. BlockedBy
	// is one of them, or else the job ahead of it in its group or under its coalesce name.
	WaitingFor []ID `json:"waiting_for,omitzero"`
	BlockedBy  ID   `json:"blocked_by,omitzero"`

	// These four come only over HTTP.
	Worker     string    `json:"worker,omitzero"` // of the latest attempt
	Progress   string    `json:"progress,omitzero"`
	Checkpoint string    `json:"checkpoint,omitzero"`
	History    []Attempt `json:"history,omitzero"` // the last ten that ended, oldest first
}

// Attempt is one run of a job that has ended.
type Attempt struct {
	Attempt   int       `json:"attempt"`
	Worker    string    `json:"worker"`
	StartedAt time.Time `json:"started_at,omitzero"`
	EndedAt   time.Time `json:"ended_at,omitzero"`
	// Result is succeeded, retry, failed, timeout, lost, time-limit, snoozed or cancelled.
	Result string `json:"result"`
	Error  string `json:"error"`
}

// Status returns a job's state at once.
func (c *Client) Status(ctx context.Context, id ID) (status Status, err error) {
	err = c.retry(ctx, time.Now(), func(ctx context.Context) (err error) {
		status, err = c.transport.status(ctx, id)
		return err
	})
	return status, err
}
