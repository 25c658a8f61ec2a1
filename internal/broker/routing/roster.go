package routing

import (
	"errors"
	"fmt"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// WorkerCodec sends one worker protocol's commands, and returns Socket.Send's error.
type WorkerCodec interface {
	SendRequest(*Worker, *Request) error
	SendHeartbeat(*Worker) error
}

// Worker is one registration.
type Worker struct {
	// ID is its routing id.
	ID []byte
	// NoHeartbeats marks a worker that neither sends nor takes heartbeats.
	NoHeartbeats bool
	// Connection is the wire's own.
	Connection int

	roster   *WorkerSet
	service  *service
	serial   uint64
	request  *Request // nil while idle
	handedAt uint64   // in beats
	heardAt  uint64
	inIdle   node[Worker]
	retired  bool // it gets no more requests
	closed   bool // its connection has ended, but its reply may be unread
}

// Busy reports whether the worker holds a request.
func (w *Worker) Busy() bool { return w.request != nil }

// Allows reports whether a key with these rights may speak for the worker.
func (w *Worker) Allows(rights curve.Rights) bool {
	return rights&curve.Work != 0 && (rights&curve.Operate != 0 || !IsTitanic(w.service.name))
}

// WorkerSet keeps the workers of one Router socket, and watches over their lives.
type WorkerSet struct {
	x        *Router
	wire     WorkerCodec
	workers  map[string]*Worker
	interval time.Duration
	heart    *socket.Timer
	// beats is the clock for silence. It stands still while the process does,
	// so a pause of the broker's own is held against nobody.
	beats  uint64
	prober prober
}

// NewWorkerSet makes a roster whose workers get a heartbeat every interval.
func (x *Router) NewWorkerSet(wire WorkerCodec, interval time.Duration) *WorkerSet {
	ro := &WorkerSet{x: x, wire: wire, workers: map[string]*Worker{}, interval: interval}
	ro.heart = x.loop.NewTimer(ro.beat)
	ro.prober.probes = x.loop.NewTimer(ro.probe)
	ro.prober.settling = x.loop.NewTimer(ro.settle)
	return ro
}

// Heard notes a message from id, and returns its worker if it has one.
func (ro *WorkerSet) Heard(id []byte) *Worker {
	ro.prober.heard = true
	w := ro.workers[string(id)]
	if w != nil {
		w.heardAt = ro.beats
	}
	return w
}

// CheckWorker says why a key with these rights may not serve name, or returns nil.
func (x *Router) CheckWorker(name string, rights curve.Rights) error {
	switch err := mdp.CheckService(name); {
	case err != nil:
		return err
	case IsTitanic(name) && rights&curve.Operate == 0:
		return fmt.Errorf("only an operator's key may serve %q; list the key as one if it is a Titanic server's", name)
	case rights&curve.Work == 0:
		return fmt.Errorf("the key may not serve %q; list it as a worker's", name)
	case x.Serves(name):
		return fmt.Errorf("%q is served by this process; give a second server a broker of its own, or run both beside titanic broker", name)
	}
	return nil
}

// Add registers w for a service that CheckWorker allows.
func (ro *WorkerSet) Add(w *Worker, name string) {
	x, s := ro.x, ro.x.service(name)
	x.serial++
	w.roster, w.service, w.serial, w.heardAt = ro, s, x.serial, ro.beats
	ro.workers[string(w.ID)] = w
	if !ro.heart.Active() {
		ro.heart.Reset(ro.interval)
	}
	x.hasOwnTitanic = x.hasOwnTitanic || IsTitanic(name)
	s.workers++
	s.idle.push(&w.inIdle, w, false)
	x.workersChanged(s)
	x.dispatch(s)
}

// hand gives r to an idle worker, or removes the worker and reports false.
func (ro *WorkerSet) hand(w *Worker, r *Request) bool {
	if err := ro.wire.SendRequest(w, r); err != nil {
		ro.Remove(w)
		return false
	}
	w.service.idle.remove(&w.inIdle)
	w.service.busy++
	w.request, w.handedAt = r, ro.beats
	ro.x.capacityChanged(w.service)
	r.Origin.Started(r)
	return true
}

// Reply delivers a busy worker's reply to the sender of the request that it holds.
func (ro *WorkerSet) Reply(w *Worker, body [][]byte, truncated bool) {
	r, s := w.request, w.service
	w.request = nil
	s.busy--
	if truncated {
		ro.x.Fail(r, link.ReplyTooLarge)
	} else {
		r.Origin.Replied(r, body)
	}
	if w.closed {
		ro.Remove(w)
		return
	}
	if !w.retired {
		s.idle.push(&w.inIdle, w, false)
		ro.x.capacityChanged(s)
		ro.x.dispatch(s)
	}
}

// Retire hands a worker no more requests. It keeps the one that it holds.
func (ro *WorkerSet) Retire(w *Worker) {
	w.retired = true
	if w.inIdle.listed() {
		w.service.idle.remove(&w.inIdle)
		ro.x.capacityChanged(w.service)
	}
}

// Remove forgets a worker that has died or misbehaved.
func (ro *WorkerSet) Remove(w *Worker) { ro.remove(w, link.WorkerGone) }

// Leave forgets a worker that said goodbye. A request that it was given just
// now is taken to have crossed the goodbye, and so never to have run.
func (ro *WorkerSet) Leave(w *Worker) {
	if w.Busy() && !w.retired && ro.beats-w.handedAt <= 1 && ro.x.departures.excuse(w) {
		ro.remove(w, link.Unsent)
		return
	}
	ro.Remove(w)
}

func (ro *WorkerSet) remove(w *Worker, loss link.Loss) {
	if ro.workers[string(w.ID)] != w {
		return
	}
	delete(ro.workers, string(w.ID))
	r, s := w.request, w.service
	w.request = nil
	s.workers--
	if w.inIdle.listed() {
		s.idle.remove(&w.inIdle)
	}
	if r != nil {
		s.busy--
		ro.x.Fail(r, loss)
	}
	ro.x.workersChanged(s)
	ro.x.dispatch(s) // with no worker left, peers may take more
	ro.x.release(s)
}

func (ro *WorkerSet) beat() {
	ro.beats++
	for _, w := range ro.workers {
		// Stock workers are silent while they work.
		if !w.Busy() && !w.NoHeartbeats && ro.beats-w.heardAt > mdp.Liveness {
			ro.x.Log.Info("dropped a silent worker", "service", w.service.name)
			ro.Remove(w)
		}
	}
	ro.sendHeartbeats()
	if len(ro.workers) > 0 {
		ro.heart.Reset(ro.interval)
	}
}

func (ro *WorkerSet) sendHeartbeats() {
	for _, w := range ro.workers {
		if !w.NoHeartbeats && !w.closed && errors.Is(ro.wire.SendHeartbeat(w), socket.ErrNoPeer) {
			ro.Closed(w)
		}
	}
}

// departures bounds how often a goodbye excuses a request, since a worker may
// also say goodbye because of its request. Of a run of such goodbyes, those of
// the workers who were there at its start are believed, and a few more.
type departures map[string]*departureRun

type departureRun struct {
	newest uint64 // serial of the last worker to register before it
	spare  int
	end    *socket.Timer
}

func (d departures) excuse(w *Worker) bool {
	const spare, quiet = 2, time.Minute
	x, name := w.roster.x, w.service.name
	run := d[name]
	if run == nil {
		if len(d) >= x.MaxServices {
			return false
		}
		run = &departureRun{newest: x.serial, spare: spare, end: x.loop.NewTimer(func() { delete(d, name) })}
		d[name] = run
	}
	run.end.Reset(quiet)
	if w.serial <= run.newest {
		return true
	}
	run.spare--
	return run.spare >= 0
}
