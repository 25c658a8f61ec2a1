package routing

import (
	"time"
)

// slowTransfer is how many bytes of a request are sure to reach a worker in a second.
const slowTransfer = 1 << 20

// life is what a worker has shown while it holds one job.
type life struct {
	// A stock worker heartbeats until it has read the request, and is then silent.
	// So its first heartbeat is no sign of life, nor is any before trustedAt.
	trustedAt   uint64 // in WorkerSet.ticks
	heartbeats  bool
	heartbeatAt uint64

	alive, silent bool
}

func (ws *WorkerSet) newLife(w *Worker, r *Request) life {
	// Two ticks are at least one whole interval.
	transfer := time.Duration(r.size/slowTransfer) * time.Second
	return life{trustedAt: ws.ticks + 2 + uint64(transfer/ws.interval), alive: w.Leases}
}

// noteLife takes a worker's heartbeat. It reports at most one sign of life a tick.
func (ws *WorkerSet) noteLife(w *Worker) {
	r, l := w.request, &w.life
	if r == nil || r.Job == nil || l.heartbeats && l.heartbeatAt == ws.ticks {
		return
	}
	trusted := w.Leases || l.heartbeats && ws.ticks >= l.trustedAt
	if l.heartbeats, l.heartbeatAt = true, ws.ticks; trusted {
		l.alive, l.silent = true, false
		w.updateHealth()
		r.Origin.Alive(r, true)
	}
}

// checkLife reports a busy worker that showed life and has fallen silent. It keeps
// its request, as it may yet reply.
func (ws *WorkerSet) checkLife(w *Worker) {
	l := &w.life
	limit := max(w.heartbeats.interval.Limit(), uint64(ws.router.Lease/ws.interval))
	if !l.alive || l.silent || ws.ticks-w.heartbeats.heardAt <= limit || ws.ticks < l.trustedAt {
		return
	}
	l.silent = true
	ws.router.Log.Info("a busy worker has gone silent", "service", w.service.name, "worker", w.Name)
	w.request.Origin.Alive(w.request, false)
	w.updateHealth()
	ws.router.dispatch(w.service)
}

// updateHealth has the service's health follow a worker while it can be expected
// to take more jobs, so that none waits for a worker that will not.
func (w *Worker) updateHealth() {
	switch available := !w.retired && !w.life.silent; {
	case available && !w.inHealth:
		w.inHealth = true
		w.service.health.Join(w.Name)
	case !available && w.inHealth:
		w.inHealth = false
		w.service.health.Leave(w.Name)
	}
}
