package routing

import (
	"time"

	"github.com/titanic/titanic/internal/transport/socket"
)

// A Router says that a connection has ended, but not whose. Sending each
// worker a heartbeat finds out, as that fails for one that is gone. The failure
// can lag the news, so the probe is repeated.
var probeDelays = [...]time.Duration{2 * time.Millisecond, 50 * time.Millisecond, 500 * time.Millisecond}

const (
	// Clients hang up all the time, so probes are at least this far apart.
	probeGap          = 100 * time.Millisecond
	probeGapPerWorker = 500 * time.Microsecond

	// A closed connection's last messages are read once the socket has been
	// quiet for one step. One that is never quiet gets many turns instead.
	settleStep     = 10 * time.Millisecond
	maxSettleSteps = 25
)

type prober struct {
	probes *socket.Timer
	round  int // index in probeDelays of the probe that is due
	last   time.Time

	settling *socket.Timer
	closed   []closedWorker
	heard    bool // since the last step
}

type closedWorker struct {
	*Worker
	steps int
}

// Traffic notes a message that Heard is not told of.
func (ro *WorkerSet) Traffic() { ro.prober.heard = true }

// Probe looks for workers whose connection has ended.
func (ro *WorkerSet) Probe() {
	p := &ro.prober
	if len(ro.workers) > 0 && (p.round > 0 || !p.probes.Active()) {
		p.round = 0
		ro.scheduleProbe()
	}
}

func (ro *WorkerSet) scheduleProbe() {
	p := &ro.prober
	gap := max(probeGap, probeGapPerWorker*time.Duration(len(ro.workers)))
	p.probes.Reset(max(probeDelays[p.round], gap-time.Since(p.last)))
}

func (ro *WorkerSet) probe() {
	p := &ro.prober
	p.last = time.Now()
	ro.sendHeartbeats()
	if p.round++; p.round < len(probeDelays) {
		ro.scheduleProbe()
	}
}

// Closed removes a worker whose connection has ended. A busy one stays until a
// reply that it sent just before would have been read.
func (ro *WorkerSet) Closed(w *Worker) {
	p := &ro.prober
	switch {
	case !w.Busy():
		ro.Remove(w)
	case !w.closed:
		w.closed, p.heard = true, true
		p.closed = append(p.closed, closedWorker{Worker: w})
		if !p.settling.Active() {
			p.settling.Reset(settleStep)
		}
	}
}

func (ro *WorkerSet) settle() {
	p := &ro.prober
	unsettled := p.closed[:0]
	for _, w := range p.closed {
		if w.steps++; p.heard && w.steps < maxSettleSteps {
			unsettled = append(unsettled, w)
		} else if w.Busy() {
			ro.x.Log.Info("lost a busy worker", "service", w.service.name)
			ro.Remove(w.Worker)
		}
	}
	clear(p.closed[len(unsettled):])
	p.closed, p.heard = unsettled, false
	if len(p.closed) > 0 {
		p.settling.Reset(settleStep)
	}
}
