package link

import (
	"time"

	"github.com/titanic/titanic/internal/transport/backoff"
)

const (
	// failingAfter is how many failures in a row show that a worker is failing.
	// It grows towards maxTolerance for one that has recovered from such runs.
	failingAfter = 3
	maxTolerance = 32

	firstRest = 250 * time.Millisecond
	maxRest   = 30 * time.Second
	// successLasts is how long a success shows that a service's jobs can succeed.
	successLasts = 10 * time.Minute

	// How long a retry waits for another worker: briefly, unless the idle one is failing.
	shortWait = time.Second
	longWait  = time.Minute
)

// Retry is what a job's earlier attempts mean for the choice of its worker. It is
// zero for a first attempt.
type Retry struct {
	// Again says that an earlier attempt has failed, and Last that this is the job's last.
	Again, Last bool
	// Avoid names the worker of the attempt that failed, if that is known.
	Avoid string
}

// Health follows the workers of one service, by name, so that one bad worker ruins
// no jobs. It has no clock, and its zero value is ready.
//
// A worker is failing once several first attempts in a row have failed on it.
// Retries do not count, so a job that fails everywhere blames nobody. A failing
// worker rests after each failure, but only while another is succeeding.
type Health struct {
	workers map[string]*record
}

type record struct {
	joins       int
	succeededAt time.Time
	// Since its last success:
	failures, firstAttempts, rests int
	restsUntil                     time.Time
	// tolerance is added to failingAfter.
	tolerance int
}

func (r *record) failing() bool { return r.firstAttempts >= failingAfter+r.tolerance }

// Join adds a worker, or one more registration of it.
func (h *Health) Join(worker string) {
	if h.workers == nil {
		h.workers = map[string]*record{}
	}
	if h.workers[worker] == nil {
		h.workers[worker] = &record{}
	}
	h.workers[worker].joins++
}

// Leave undoes one Join. The last forgets the worker.
func (h *Health) Leave(worker string) {
	if r := h.workers[worker]; r != nil {
		if r.joins--; r.joins == 0 {
			delete(h.workers, worker)
		}
	}
}

// Succeeded notes a job's reply. A worker that has not joined is passed over.
func (h *Health) Succeeded(worker string, now time.Time) {
	if r := h.workers[worker]; r != nil {
		// Where many jobs fail on any worker, short runs of failures are chance.
		*r = record{joins: r.joins, succeededAt: now, tolerance: max(r.tolerance, min(2*r.firstAttempts, maxTolerance))}
	}
}

// Failed notes a worker's report that an attempt failed, for now or for good. It
// reports whether the worker has begun a rest.
func (h *Health) Failed(worker string, job Retry, now time.Time) bool {
	r := h.workers[worker]
	if r == nil {
		return false
	}
	if r.failures++; !job.Again {
		r.firstAttempts++
	}
	if !r.failing() || now.Before(r.restsUntil) || !h.anotherSucceeds(r, now) {
		return false
	}
	r.restsUntil = now.Add(backoff.Doubled(firstRest, maxRest, r.rests))
	r.rests++
	return true
}

// Rest is how much longer a worker should get no jobs. The rest is lifted when no
// other worker succeeds any more, so ask again after each Failed and Leave.
func (h *Health) Rest(worker string, now time.Time) time.Duration {
	if r := h.workers[worker]; r != nil && now.Before(r.restsUntil) && h.anotherSucceeds(r, now) {
		return r.restsUntil.Sub(now)
	}
	return 0
}

// Wait is how long in all a job should wait for another worker before it goes to
// this one. elsewhere says that there are workers that h does not follow.
func (h *Health) Wait(worker string, job Retry, elsewhere bool) time.Duration {
	r := h.workers[worker]
	if r == nil || !job.Again || worker != job.Avoid && (!job.Last || !r.failing()) {
		return 0
	}
	better := elsewhere
	for name, other := range h.workers {
		if better = better || other != r && name != job.Avoid && !other.failing(); better {
			break
		}
	}
	switch {
	case !better:
		return 0
	case r.failing():
		return longWait
	}
	return shortWait
}

func (h *Health) anotherSucceeds(r *record, now time.Time) bool {
	for _, other := range h.workers {
		if other != r && other.failures < failingAfter+other.tolerance && now.Sub(other.succeededAt) < successLasts {
			return true
		}
	}
	return false
}
