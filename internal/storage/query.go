package storage

import (
	"slices"
	"strings"

	"github.com/titanic/titanic/internal/wire"
)

// Query selects jobs for Search. A job must meet every condition that is set.
type Query struct {
	Service string
	States  []State // in the order wanted; empty for none
	// Key finds the jobs that a submission or flow with this key got, also those
	// that it was merged into.
	Key      string
	Group    string
	Meta     wire.Meta // each of these pairs
	Error    string    // a part of LastError, in either case
	Reason   string    // the ReasonID of LastError
	Retrying *bool
	Blocked  bool // only those that are

	Cursor string // a Page's Next, with the same conditions
	Limit  int    // at least 1
	// MaxRead is roughly the most jobs that one call reads. Zero takes the default.
	MaxRead int
}

// Searches reports whether a query has a condition that List lacks.
func Searches(q *Query) bool {
	return indexed(q) || q.Error != "" || q.Reason != "" || q.Retrying != nil
}

// indexed reports whether the stores have an index for one of a query's conditions.
func indexed(q *Query) bool { return q.Key != "" || q.Group != "" || !q.Meta.IsZero() }

// Retrying reports whether a job waits for another attempt. A snooze spends none.
func Retrying(job *Job) bool {
	return (job.State == Scheduled || job.State == Pending) && job.Attempts > 0
}

// Matcher returns the test of a query's conditions, but for its Key, which
// only an index knows. It is not safe for concurrent use.
func Matcher(q *Query) func(*Job) bool {
	text, pairs := strings.ToLower(q.Error), q.Meta.Map()
	var lastError string // Neighbours often share it.
	var errorMatches bool
	return func(job *Job) bool {
		if !slices.Contains(q.States, job.State) || q.Service != "" && job.Service != q.Service || q.Blocked && !job.Blocked ||
			q.Group != "" && job.Group != q.Group || q.Retrying != nil && Retrying(job) != *q.Retrying {
			return false
		}
		for name, want := range pairs {
			if value, ok := job.Meta.Get(name); !ok || value != want {
				return false
			}
		}
		if q.Error == "" && q.Reason == "" {
			return true
		}
		if job.LastError != lastError || lastError == "" {
			lastError = job.LastError
			errorMatches = strings.Contains(strings.ToLower(lastError), text) && (q.Reason == "" || ReasonID(ReasonPattern(lastError)) == q.Reason)
		}
		return errorMatches
	}
}
