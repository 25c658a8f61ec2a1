package dispatcher

import (
	"cmp"
	"time"
)

const (
	// minWindow is the window of a service until it shows that it can use more.
	minWindow = 8
	// roundsPerEpoch is how many windows of replies an estimate is kept for.
	roundsPerEpoch = 16
)

// workerEstimate estimates a service's workers behind a broker that does not count them.
//
// A request that had n ahead of it and took k times as long as the quickest
// shows about n/k workers (Little's law). Twice the best such figure is kept in
// flight, so the window doubles until requests start to wait. While a queue
// lasts no reply shows the true quickest time, so each epoch starts afresh from
// a window small enough to drain the queue.
type workerEstimate struct {
	since       instant // the epoch's start
	firstWindow int     // the window until the epoch's first reply
	replies     int
	quickest    time.Duration // or zero
	workers     float64
}

func (w *workerEstimate) window() int {
	if w.replies > 0 {
		return max(minWindow, int(2*w.workers+0.5))
	}
	return cmp.Or(w.firstWindow, minWindow)
}

// drained says that no request is queued, so replies show the quickest time afresh.
// An earlier, quicker job would make slow ones seem to have waited.
func (w *workerEstimate) drained() { w.quickest = 0 }

func (w *workerEstimate) observe(a *attempt, ahead int, now instant) {
	if a.sentAt < w.since {
		return
	}
	took := max(now-a.sentAt, time.Microsecond)
	w.quickest = min(cmp.Or(w.quickest, took), took)
	w.replies++
	w.workers = max(w.workers, float64(ahead+1)*float64(w.quickest)/float64(took))
	if w.replies >= roundsPerEpoch*w.window() {
		*w = workerEstimate{since: now, firstWindow: max(3, min(w.window(), maxInFlight)/3)}
	}
}
