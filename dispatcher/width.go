package dispatcher

import "time"

const (
	// minWidth is the window of a service until it shows that it can use more.
	minWidth = 8
	// roundsPerEpoch is how many windows of replies an estimate is kept for.
	roundsPerEpoch = 16
)

// width estimates a service's workers behind a broker that does not count them.
//
// A request that had n ahead of it and took k times as long as the quickest
// shows about n/k workers (Little's law). Twice the best such figure is kept in
// flight, so the window doubles until requests start to wait. With a standing
// line no reply shows the true quickest time any more, so each epoch starts
// afresh from a window small enough to drain the line.
type width struct {
	since    instant // the epoch's start
	opening  int     // the window until the epoch's first reply
	replies  int
	quickest time.Duration // or zero
	workers  float64
}

func (w *width) window() int {
	switch {
	case w.replies > 0:
		return max(minWidth, int(2*w.workers+0.5))
	case w.opening > 0:
		return w.opening
	}
	return minWidth
}

// drained says that no line stands, so replies show the quickest time afresh.
// An earlier, quicker job would make slow ones seem to have waited.
func (w *width) drained() { w.quickest = 0 }

func (w *width) observe(a *attempt, ahead int, now instant) {
	if a.sentAt < w.since {
		return
	}
	took := max(now-a.sentAt, time.Microsecond)
	if w.quickest == 0 || took < w.quickest {
		w.quickest = took
	}
	w.replies++
	w.workers = max(w.workers, float64(ahead+1)*float64(w.quickest)/float64(took))
	if w.replies >= roundsPerEpoch*w.window() {
		*w = width{since: now, opening: max(3, min(w.window(), maxInFlight)/3)}
	}
}
