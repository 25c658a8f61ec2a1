package workerpool

import (
	"fmt"
	"time"

	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

const (
	// linger lets a last reply out after its socket is closed.
	linger = 3 * time.Second
	// drainTime is how long after Stop more requests are waited for.
	drainTime = time.Second
	// handover is how long a broker gets to follow a reply with a request.
	handover = 100 * time.Millisecond
	// patience is how long registering waits to learn what the broker is.
	patience = 500 * time.Millisecond
)

// registration is one MDP worker. It outlives its connections, and opens no new
// one while the handler has a request from an old one.
type registration struct {
	pool *Pool
	conn *mdpconn.Conn // nil between connections
	busy bool

	// Of the present connection:
	registered     bool
	named          bool          // by mmi.register
	naming         bool          // that is unanswered
	silence        uint64        // heartbeat intervals
	afterHeartbeat bool          // silence began with one
	heartbeatAt    time.Time     // of the last that we sent
	retiring       bool          // mmi.retire is unanswered
	leaving        *socket.Timer // while stopping
}

// dial leaves the last descriptors to the jobs, unless the pool has no registration.
func (r *registration) dial() (err error) {
	if r.pool.open > 0 {
		if err := socket.CheckSpareDescriptors(); err != nil {
			return err
		}
	}
	r.conn, err = mdpconn.Dial(r.pool.loop, r.pool.connConfig(), mdpconn.Events{OnOpen: r.register, OnMessage: r.onMessage, OnEnd: r.fail})
	return err
}

func (r *registration) register() {
	p := r.pool
	if p.undecided {
		if !p.patience.Active() {
			p.patience.Reset(patience)
		}
		return
	}
	message := mdp.Message{Kind: mdp.Ready, Service: p.config.Service}
	if r.named, r.naming = p.knowsJobs, p.knowsJobs; r.named {
		message = mdp.Message{Kind: mdp.Client, Service: mdp.MMIRegister, Body: [][]byte{[]byte(p.config.Service), []byte(p.config.Name)}}
	}
	if r.send(message) {
		r.registered = true
		p.opened()
	}
}

// upgrade replaces an idle registration that was made before a slow broker had
// said that it knows jobs. That broker takes back a request that crosses DISCONNECT.
func (r *registration) upgrade() {
	if p := r.pool; p.knowsJobs && r.registered && !r.named && !r.busy && !p.stopping {
		r.leave()
		p.dialMissing()
	}
}

func (r *registration) send(message mdp.Message) bool {
	err := r.conn.Send(message)
	if err != nil {
		r.fail(err)
	}
	return err == nil
}

func (r *registration) closeConn() {
	if r.registered {
		r.pool.open--
	}
	r.conn.Close()
	r.leaving.Stop()
	*r = registration{pool: r.pool, busy: r.busy}
}

func (r *registration) fail(cause error) {
	if r.registered && r.pool.config.OnLost != nil {
		r.pool.config.OnLost()
	}
	r.closeConn()
	r.pool.lost(cause)
}

func (r *registration) onMessage(message mdp.Message, truncated bool) {
	if message.Kind == mdp.Heartbeat {
		r.onHeartbeat()
	}
	r.silence, r.afterHeartbeat = 0, message.Kind == mdp.Heartbeat
	switch message.Kind {
	case mdp.Heartbeat:
		r.pool.reconnect.Backoff.Reset()
	case mdp.Request:
		r.pool.reconnect.Backoff.Reset()
		r.serve(message, truncated)
	case mdp.Disconnect:
		r.fail(fmt.Errorf("the broker at %s sent DISCONNECT: it is stopping, has missed this worker's heartbeats, or does not let it serve %q",
			r.pool.config.Endpoint, r.pool.config.Service))
	case mdp.Client:
		r.onAnswer(message.Body)
	}
}

// onAnswer goes by the order of the questions, as not every dialect names the service.
func (r *registration) onAnswer(body [][]byte) {
	switch {
	case r.naming:
		if r.naming = false; len(body) == 0 || string(body[0]) != mdp.MMIFound {
			r.pool.knowsJobs = false
			r.fail(fmt.Errorf("the broker at %s has been replaced by one that does not take %s", r.pool.config.Endpoint, mdp.MMIRegister))
		}
	case r.retiring:
		r.retiring = false
		r.leaveAfter(0)
	}
}

func (r *registration) serve(request mdp.Message, truncated bool) {
	p := r.pool
	if r.busy {
		p.config.Log.Debug("ignored a request to a busy registration")
		return
	}
	r.busy = true
	p.busy++
	r.leaving.Stop()
	p.growIfBusy()
	p.handler(Request{Body: request.Body, Truncated: truncated, registration: r, conn: r.conn, address: request.Address})
}

// Request keeps a registration busy until one call of Reply or Decline.
type Request struct {
	Body [][]byte
	// Truncated says that frames are missing from the end of Body.
	Truncated bool

	registration *registration
	conn         *mdpconn.Conn
	address      []byte
}

// Reply reports whether body went out: the request's connection may have closed.
func (q Request) Reply(body [][]byte) (sent bool) {
	r, p := q.registration, q.registration.pool
	r.busy = false
	p.busy--
	if r.conn == q.conn {
		sent = r.reply(q.address, body)
	} else {
		p.dialMissing()
	}
	p.checkStopped()
	return sent
}

// Decline is Reply for a job that can also be handed back in another way. While
// stopping at a broker that cannot be told so, it leaves with no reply: the
// broker would send the job straight back to this registration, which has gone.
// The job should also stay away for stale, or those that left earlier may get it.
func (q Request) Decline(body [][]byte) (sent bool, stale time.Duration) {
	if r := q.registration; r.conn == q.conn && r.pool.stopping && !r.pool.config.Disconnect {
		r.disconnect()
		r.closeConn()
	}
	return q.Reply(body), max(0, time.Until(q.registration.pool.staleUntil))
}

func (r *registration) reply(address []byte, body [][]byte) (sent bool) {
	if len(body) == 0 {
		body = [][]byte{nil} // MDP requires a frame
	}
	r.silence, r.afterHeartbeat = 0, false
	if !r.send(mdp.Message{Kind: mdp.Reply, Address: address, Body: body}) {
		return false
	}
	switch left := time.Until(r.pool.drainUntil); {
	case !r.pool.stopping:
		r.upgrade()
	case r.retiring:
		r.leaveAfter(left)
	case r.pool.config.Disconnect:
		r.leave()
	default:
		r.leaveAfter(min(left, handover))
	}
	return true
}

// retire starts a graceful stop. The answer to mmi.retire comes after any
// request that is on its way, so none is left behind.
func (r *registration) retire() {
	if !r.registered || !r.pool.config.Disconnect {
		r.leaveAfter(0)
	} else if r.send(mdp.Message{Kind: mdp.Client, Service: mdp.MMIRetire, Body: [][]byte{nil}}) {
		r.retiring = true
		r.leaveAfter(drainTime)
	}
}

// leaveAfter leaves unless the registration is or becomes busy. Its reply then decides.
func (r *registration) leaveAfter(d time.Duration) {
	r.leaving.Stop()
	switch {
	case r.busy:
	case d > 0:
		r.leaving = r.pool.loop.After(d, r.leave)
	default:
		r.leave()
	}
}

// disconnect sends DISCONNECT if the broker takes it, and reports whether it does.
func (r *registration) disconnect() bool {
	takesIt := r.pool.config.Disconnect || dialect.Named(r.pool.config.Dialect) != dialect.MDP01
	if takesIt {
		_ = r.conn.Send(mdp.Message{Kind: mdp.Disconnect}) // fails if the broker has gone first
	}
	return takesIt
}

func (r *registration) leave() {
	if r.registered && !r.disconnect() {
		r.pool.staleUntil = time.Now().Add(mdp.Liveness*r.pool.config.Heartbeat + handover)
	}
	r.closeConn()
	r.pool.checkStopped()
}
