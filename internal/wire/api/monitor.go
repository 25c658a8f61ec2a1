package api

import (
	"time"

	"github.com/titanic/titanic/internal/wire"
)

// The values of Service.HeldBack's Reason.
const (
	HeldByQuota            = "quota"
	HeldByRate             = "rate"
	HeldByConcurrency      = "concurrency"
	HeldByGroupConcurrency = "group-concurrency"
	HeldByBlockedGroup     = "blocked-group"
)

// StateClosed stands in for the state of a job that no longer exists.
const StateClosed = "closed"

// PeriodicList is a server's periodic jobs.
type PeriodicList struct {
	Periodic []Periodic `json:"periodic"`
}

// Periodic is one schedule.
type Periodic struct {
	Name        string    `json:"name"`
	Cron        string    `json:"cron"`
	TimeZone    string    `json:"time_zone"`
	Service     string    `json:"service"`
	Ref         string    `json:"service_ref"`
	SkipOverlap bool      `json:"skip_overlap"`
	Next        time.Time `json:"next,omitzero"`
	Last        time.Time `json:"last,omitzero"` // a tick that submitted a job, or a run by hand
	LastID      wire.ID   `json:"last_uuid,omitzero"`
	LastState   string    `json:"last_state,omitzero"`
}

// PeriodicRun answers running a periodic job by hand.
type PeriodicRun struct {
	Name string  `json:"name"`
	ID   wire.ID `json:"uuid"`
}

// Graph is the jobs that the option after links to one.
type Graph struct {
	Steps     []Step `json:"steps"` // by depth
	Truncated bool   `json:"truncated"`
}

// Step is one job of a Graph, or many of one depth that are shown as one.
type Step struct {
	Depth int        `json:"depth"`
	After []int      `json:"after"` // indexes of steps, each of a lesser depth
	Jobs  []GraphJob `json:"jobs"`
}

// GraphJob is a job in a Graph. One that is closed has no service.
type GraphJob struct {
	ID           wire.ID   `json:"uuid"`
	Service      string    `json:"service"`
	Ref          string    `json:"service_ref"`
	State        string    `json:"state"`
	LastError    string    `json:"last_error,omitzero"` // shortened
	After        []wire.ID `json:"after,omitzero"`      // its parents in the graph
	Parents      int       `json:"parents,omitzero"`    // all that it has
	Awaited      int       `json:"awaited,omitzero"`
	MoreChildren bool      `json:"more_children,omitzero"` // than the graph has
}
