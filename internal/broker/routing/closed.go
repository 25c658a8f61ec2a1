package routing

import (
	"time"

	"github.com/titanic/titanic/internal/transport/socket"
)

// A ROUTER socket says that a connection has ended, but not whose. Sending each
// worker a heartbeat finds out, as that fails for one that is gone. The failure
// can lag the event, so the check is repeated.
var checkDelays = [...]time.Duration{2 * time.Millisecond, 50 * time.Millisecond, 500 * time.Millisecond}

const (
	// Clients hang up all the time, so checks are at least this far apart.
	checkGap          = 100 * time.Millisecond
	checkGapPerWorker = 500 * time.Microsecond

	// A closed connection's last messages are read once the socket has been
	// quiet for one step. One that is never quiet gets maxDrainSteps instead.
	drainStep     = 10 * time.Millisecond
	maxDrainSteps = 25
)

type closeDetector struct {
	checkTimer *socket.Timer
	round      int // index in checkDelays of the check that is due
	last       time.Time

	drainTimer *socket.Timer
	closed     []closedWorker
	heard      bool // since the last step
}

type closedWorker struct {
	*Worker
	steps int
}

// NoteTraffic notes a message that Heard is not told of.
func (ws *WorkerSet) NoteTraffic() { ws.closes.heard = true }

// FindClosed looks for workers whose connection has ended.
func (ws *WorkerSet) FindClosed() {
	d := &ws.closes
	if len(ws.workers) > 0 && (d.round > 0 || !d.checkTimer.Active()) {
		d.round = 0
		ws.scheduleCheck()
	}
}

func (ws *WorkerSet) scheduleCheck() {
	d := &ws.closes
	gap := max(checkGap, checkGapPerWorker*time.Duration(len(ws.workers)))
	d.checkTimer.Reset(max(checkDelays[d.round], gap-time.Since(d.last)))
}

func (ws *WorkerSet) checkConnections() {
	d := &ws.closes
	d.last = time.Now()
	ws.sendHeartbeats()
	if d.round++; d.round < len(checkDelays) {
		ws.scheduleCheck()
	}
}

// Closed removes a worker whose connection has ended. A busy one stays until a
// reply that it sent just before would have been read.
func (ws *WorkerSet) Closed(w *Worker) {
	d := &ws.closes
	switch {
	case !w.Busy():
		ws.Remove(w)
	case !w.closed:
		w.closed, d.heard = true, true
		d.closed = append(d.closed, closedWorker{Worker: w})
		if !d.drainTimer.Active() {
			d.drainTimer.Reset(drainStep)
		}
	}
}

func (ws *WorkerSet) drain() {
	d := &ws.closes
	draining := d.closed[:0]
	for _, w := range d.closed {
		if w.steps++; d.heard && w.steps < maxDrainSteps {
			draining = append(draining, w)
		} else if w.Busy() {
			ws.router.Log.Info("lost a busy worker", "service", w.service.name, "worker", w.Name)
			ws.Remove(w.Worker)
		}
	}
	clear(d.closed[len(draining):])
	d.closed, d.heard = draining, false
	if len(d.closed) > 0 {
		d.drainTimer.Reset(drainStep)
	}
}
