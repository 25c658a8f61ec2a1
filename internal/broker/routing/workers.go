package routing

import (
	"fmt"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/jobframe"
	"github.com/titanic/titanic/mdp"
)

// WorkerCodec sends one worker protocol's commands, and returns Socket.Send's error.
type WorkerCodec interface {
	SendRequest(w *Worker, address []byte, body [][]byte) error
	SendHeartbeat(*Worker) error
}

// Worker is one registration.
type Worker struct {
	// ID is its routing id.
	ID []byte
	// Worker has the name that it gave, or else one from WorkerName.
	link.Worker
	// Codec speaks its protocol.
	Codec WorkerCodec
	// NoHeartbeats marks a worker that neither sends nor takes heartbeats.
	NoHeartbeats bool
	// Connection is the codec's own.
	Connection int

	set        *WorkerSet
	service    *service
	serial     uint64
	request    *Request // nil while idle
	assignedAt uint64   // in WorkerSet.ticks
	heartbeats heartbeats
	parts      link.Parts // of the reply, unless they are streamed
	replying   bool       // it has sent a partial reply
	inIdle     node[Worker]
	life       life // zero unless it holds a job
	inHealth   bool // see updateHealth
	retired    bool // it gets no more requests
	closed     bool // its connection has ended, but its reply may be unread
}

// WorkerName names a worker that gave no name, by its IP address if that is known.
// The rest is the identity that it chose, or else the one that titanic trace shows.
func WorkerName(id []byte, address string) string {
	const maxChosen = 128
	name := string(id)
	if len(name) > maxChosen || !link.IsWorkerName(name) {
		name = fmt.Sprintf("%.32x", id)
	}
	if address == "" {
		return name
	}
	return name + "@" + address
}

// Busy reports whether the worker holds a request.
func (w *Worker) Busy() bool { return w.request != nil }

// Client is the address of the request that the worker holds, or else its own id.
func (w *Worker) Client() []byte {
	if w.Busy() {
		return w.request.Address
	}
	return w.ID
}

// Allows reports whether a key with these rights may speak for the worker.
func (w *Worker) Allows(rights curve.Rights) bool {
	return rights&curve.Work != 0 && (rights&curve.Operate != 0 || !IsTitanic(w.service.name))
}

// WorkerSet keeps the workers of one ROUTER socket, and notices when they die.
type WorkerSet struct {
	router         *Router
	workers        map[string]*Worker
	silent         map[string]*Worker // dropped, but see Readmit
	interval       time.Duration
	heartbeatTimer *socket.Timer
	// ticks is the clock for silence. It stands still while the process does,
	// so a pause of the broker's own does not count as a worker's silence.
	ticks  uint64
	closes closeDetector
}

// NewWorkerSet makes a set whose workers get a heartbeat every interval.
func (rt *Router) NewWorkerSet(interval time.Duration) *WorkerSet {
	ws := &WorkerSet{router: rt, workers: map[string]*Worker{}, silent: map[string]*Worker{}, interval: interval}
	ws.heartbeatTimer = rt.Loop.NewTimer(ws.tick)
	ws.closes.checkTimer = rt.Loop.NewTimer(ws.checkConnections)
	ws.closes.drainTimer = rt.Loop.NewTimer(ws.drain)
	rt.sets = append(rt.sets, ws)
	return ws
}

// Heard notes a message from id, and returns its worker if it has one.
func (ws *WorkerSet) Heard(id []byte) *Worker {
	ws.closes.heard = true
	w := ws.workers[string(id)]
	if w != nil {
		h := &w.heartbeats
		h.silence, h.heardAt = ws.ticks-h.heardAt, ws.ticks
	}
	return w
}

// CheckWorker says why a key with these rights may not serve name, or returns nil.
func (rt *Router) CheckWorker(name string, rights curve.Rights) error {
	switch err := mdp.CheckService(name); {
	case err != nil:
		return err
	case IsTitanic(name) && rights&curve.Operate == 0:
		return fmt.Errorf("only an operator's key may serve %q; list the key as one if it is a Titanic server's", name)
	case rights&curve.Work == 0:
		return fmt.Errorf("the key may not serve %q; list it as a worker's", name)
	case rt.Serves(name):
		return fmt.Errorf("%q is served by this process; give a second server a broker of its own, or run both beside titanic broker", name)
	}
	return nil
}

// Add registers w for a service that CheckWorker allows.
func (ws *WorkerSet) Add(w *Worker, name string) {
	rt, s := ws.router, ws.router.service(name)
	rt.serial++
	w.set, w.service, w.serial, w.heartbeats.heardAt = ws, s, rt.serial, ws.ticks
	w.heartbeats.first = rt.Loop.After(time.Duration(firstSilence*float64(ws.interval)), func() { ws.dropIfSilent(w) })
	delete(ws.silent, string(w.ID))
	ws.workers[string(w.ID)] = w
	if !ws.heartbeatTimer.Active() {
		ws.heartbeatTimer.Reset(ws.interval)
	}
	rt.hasOwnTitanic = rt.hasOwnTitanic || IsTitanic(name)
	s.workers++
	if w.Leases {
		s.leaseTakers++
	}
	w.updateHealth()
	s.idle.push(&w.inIdle, w, false)
	rt.workersChanged(s)
	rt.dispatch(s)
}

// assign gives r to an idle worker, or removes the worker and reports false.
func (ws *WorkerSet) assign(w *Worker, r *Request) bool {
	var body [][]byte
	if r.Job == nil {
		body = jobframe.WithoutTicket(r.Body)
	} else {
		body, r.Job.startedAt, w.life = r.Job.mark.Body(r.Body, w.Leases), time.Now(), ws.newLife(w, r)
	}
	if err := w.Codec.SendRequest(w, r.Address, body); err != nil {
		ws.Remove(w)
		return false
	}
	w.service.idle.remove(&w.inIdle)
	w.service.busy++
	w.request, w.assignedAt = r, ws.ticks
	ws.router.capacityChanged(w.service)
	r.Origin.Started(r, w.Worker)
	return true
}

// Reply delivers a busy worker's reply to the sender of the request that it holds.
func (ws *WorkerSet) Reply(w *Worker, body [][]byte, truncated bool) {
	r, s := w.request, w.service
	body, fits := w.parts.Finish(body, ws.router.MaxMessage)
	w.request, w.life, w.replying, w.heartbeats.sent = nil, life{}, false, false
	w.updateHealth()
	s.busy--
	if r.Job != nil {
		ws.router.noteResult(w, r, body)
	}
	if truncated || !fits {
		ws.router.Fail(r, link.ReplyTooLarge)
	} else {
		r.PassReply(body)
	}
	if w.closed {
		ws.Remove(w)
		return
	}
	if !w.retired {
		s.idle.push(&w.inIdle, w, false)
		ws.router.capacityChanged(s)
		ws.router.dispatch(s)
	}
}

// Retire hands a worker no more requests. It keeps the one that it holds.
func (ws *WorkerSet) Retire(w *Worker) {
	w.retired = true
	if w.inIdle.listed() {
		w.service.idle.remove(&w.inIdle)
		ws.router.capacityChanged(w.service)
	}
	w.updateHealth()
	ws.router.dispatch(w.service) // jobs may have been waiting for it
}

// Remove forgets a worker that has died or misbehaved.
func (ws *WorkerSet) Remove(w *Worker) { ws.remove(w, link.WorkerGone) }

// Leave forgets a worker that sent DISCONNECT. A request that it was given just
// now is taken to have crossed that message, and so never to have run.
func (ws *WorkerSet) Leave(w *Worker) {
	if ws.mayHaveCrossed(w) && ws.router.disconnectRuns.countsAsUnsent(w) {
		ws.remove(w, link.Unsent)
		return
	}
	ws.Remove(w)
}

// mayHaveCrossed is stricter for a job, every run of which must be counted.
func (ws *WorkerSet) mayHaveCrossed(w *Worker) bool {
	if !w.Busy() || w.retired || w.replying || ws.ticks-w.assignedAt > 1 {
		return false
	}
	return w.request.Job == nil || time.Since(w.request.Job.startedAt) < time.Second
}

func (ws *WorkerSet) remove(w *Worker, loss link.Loss) {
	if ws.workers[string(w.ID)] != w {
		return
	}
	delete(ws.workers, string(w.ID))
	r, s := w.request, w.service
	w.request, w.retired, w.parts = nil, true, link.Parts{}
	w.heartbeats.first.Stop()
	w.updateHealth()
	s.workers--
	if w.Leases {
		s.leaseTakers--
	}
	if w.inIdle.listed() {
		s.idle.remove(&w.inIdle)
	}
	if r != nil {
		s.busy--
		ws.router.Fail(r, loss)
	}
	ws.router.workersChanged(s)
	ws.router.dispatch(s) // with no worker left, peers may take more
	ws.router.release(s)
}

// disconnectRuns bounds, by service, how often a busy worker's DISCONNECT counts
// its request as unsent, since the request may also be why it left. In one run of
// them, it does for the workers that were registered at the start, and a few more.
type disconnectRuns map[string]*disconnectRun

type disconnectRun struct {
	newest uint64 // serial of the last worker to register before it
	spare  int
	end    *socket.Timer
}

func (d disconnectRuns) countsAsUnsent(w *Worker) bool {
	const spare, quiet = 2, time.Minute
	rt, name := w.set.router, w.service.name
	run := d[name]
	if run == nil {
		if len(d) >= rt.MaxServices {
			return false
		}
		run = &disconnectRun{newest: rt.serial, spare: spare, end: rt.Loop.NewTimer(func() { delete(d, name) })}
		d[name] = run
	}
	run.end.Reset(quiet)
	if w.serial <= run.newest {
		return true
	}
	run.spare--
	return run.spare >= 0
}
