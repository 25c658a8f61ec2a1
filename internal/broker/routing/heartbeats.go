package routing

import (
	"errors"

	"github.com/titanic/titanic/internal/transport/heartbeat"
	"github.com/titanic/titanic/internal/transport/socket"
)

const (
	// firstSilence is how many intervals a new worker has for its first heartbeat. By
	// default that covers the slowest stock worker, which takes 10 s.
	firstSilence = 4.5
	// So many workers that were dropped for silence are remembered, for so many ticks.
	maxSilent, silentTicks = 10_000, 1440
)

// heartbeats is what is known of one worker's heartbeats.
type heartbeats struct {
	interval heartbeat.Interval
	heardAt  uint64 // in WorkerSet.ticks
	silence  uint64 // the ticks before that
	// first runs while a new worker's first heartbeat is awaited.
	first *socket.Timer
	// sent says that the worker's next heartbeat may be an echo of ours.
	sent bool
}

// Heartbeat takes a worker's heartbeat, after Heard.
func (ws *WorkerSet) Heartbeat(w *Worker) {
	h := &w.heartbeats
	h.first.Stop()
	if !w.Busy() {
		h.interval.Observe(h.silence)
	}
	// A worker with a shorter interval would give up on us. Answering at most every
	// second heartbeat keeps it, and ends the exchange with one that echoes ours.
	if h.sent = !h.sent; h.sent && !w.NoHeartbeats {
		_ = w.Codec.SendHeartbeat(w) // the next tick finds a closed connection
	}
	ws.noteLife(w)
}

func (ws *WorkerSet) tick() {
	ws.ticks++
	for _, w := range ws.workers {
		if w.Busy() {
			ws.checkLife(w)
		} else {
			ws.dropIfSilent(w)
		}
	}
	for id, w := range ws.silent {
		if ws.ticks-w.heartbeats.heardAt > silentTicks {
			delete(ws.silent, id)
		}
	}
	ws.sendHeartbeats()
	if len(ws.workers) > 0 || len(ws.silent) > 0 {
		ws.heartbeatTimer.Reset(ws.interval)
	}
}

func (ws *WorkerSet) dropIfSilent(w *Worker) {
	h := &w.heartbeats
	if w.Busy() || w.NoHeartbeats || h.first.Active() || ws.ticks-h.heardAt <= h.interval.Limit() {
		return
	}
	ws.router.Log.Info("dropped a silent worker", "service", w.service.name, "worker", w.Name)
	if !w.retired && len(ws.silent) < maxSilent {
		ws.silent[string(w.ID)] = w
	}
	ws.Remove(w)
}

// Readmit takes back a worker that was dropped for silence and has now sent a
// heartbeat, which shows that its interval is longer than ours. It reports false if
// there is no such worker, or if allowed refuses it.
func (ws *WorkerSet) Readmit(id []byte, allowed func(service string) bool) bool {
	old := ws.silent[string(id)]
	if old == nil || !allowed(old.service.name) {
		return false
	}
	w := &Worker{ID: old.ID, Worker: old.Worker, Codec: old.Codec, Connection: old.Connection}
	w.heartbeats.interval.Observe(ws.ticks - old.heartbeats.heardAt)
	ws.router.Log.Info("a silent worker is back, and gets longer between heartbeats", "service", old.service.name, "worker", w.Name)
	ws.Add(w, old.service.name)
	return true
}

// ForgetSilent rules out Readmit for a worker that has left, or has been told to.
func (ws *WorkerSet) ForgetSilent(id []byte) { delete(ws.silent, string(id)) }

func (ws *WorkerSet) sendHeartbeats() {
	for _, w := range ws.workers {
		if w.NoHeartbeats || w.closed {
			continue
		}
		if w.heartbeats.sent = true; errors.Is(w.Codec.SendHeartbeat(w), socket.ErrNoPeer) {
			ws.Closed(w)
		}
	}
}
