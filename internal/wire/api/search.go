package api

import (
	"cmp"
	"time"

	"github.com/titanic/titanic/internal/wire"
)

// The orders of a listing.
const (
	OrderQueue = "queue" // the store's own, roughly oldest first
	OrderTime  = "time"  // by state, with the latest failure first and scheduled jobs by due time
)

// Failures is some jobs, grouped by their last errors. The calls of one count add up by Reason.ID.
type Failures struct {
	Reasons []Reason `json:"reasons"` // the largest first
	Next    string   `json:"next,omitzero"`
}

// Reason is the jobs whose last errors differ only in numbers and IDs.
type Reason struct {
	ID      string    `json:"reason"` // as a filter, it selects them
	Pattern string    `json:"pattern"`
	Count   int       `json:"count"`
	Example wire.ID   `json:"example"`
	Latest  time.Time `json:"latest,omitzero"` // the example's failure, or the start of its last attempt
}

// Add counts more jobs of the same reason, and keeps the latest example.
func (r *Reason) Add(more Reason) {
	if r.Count == 0 || more.Latest.After(r.Latest) {
		r.Example, r.Latest = more.Example, more.Latest
	}
	r.Count += more.Count
}

// LargestFirst is the order of Failures.Reasons.
func LargestFirst(a, b Reason) int {
	return cmp.Or(b.Count-a.Count, b.Latest.Compare(a.Latest), cmp.Compare(a.ID, b.ID))
}
