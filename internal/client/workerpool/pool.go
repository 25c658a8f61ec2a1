// Package workerpool keeps MDP workers of one service registered at one
// broker. Everything here is called on the socket loop.
package workerpool

import (
	"cmp"
	"errors"
	"log/slog"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// Config describes a Pool. Endpoint and Service are required.
type Config struct {
	Endpoint string
	Service  string
	Dialect  mdp.Dialect
	// The pool starts with Min registrations (at least one), doubles towards
	// Max when three quarters are busy, and never shrinks. Each takes four
	// descriptors. The handler never holds more than Max requests.
	Min, Max  int
	Heartbeat time.Duration // zero means mdp.DefaultHeartbeat
	// MaxSize is as in socket.Options. A truncated request reaches the handler
	// with the frames that were kept, which are already over the bound. See also Request.
	MaxSize int64
	Curve   *curve.Client
	// Disconnect says that the broker takes DISCONNECT. Some that speak 7/MDP crash
	// on it; in other dialects it is always sent.
	Disconnect bool
	// Name makes the pool take leases under that name, at a broker that has
	// mdp.MMIRegister. Registering then waits a moment for SetKnowsJobs.
	Name string
	// OnLost, if set, follows the unwanted end of each registration, also after Stop.
	OnLost func()
	// OnChange, if set, gets nil when the pool becomes connected, and the cause
	// when it stops being so or a try fails. It is not called once Stop has been.
	OnChange func(err error)
	// OnFull, if set, is called when every registration is busy and there are
	// no descriptors for more.
	OnFull func()
	// OnNoHeartbeats, if set, is called once for a broker that lives but has sent no heartbeat.
	OnNoHeartbeats func()
	Log            *slog.Logger // nil discards
}

// Pool is a set of registrations.
type Pool struct {
	loop    *socket.Loop
	config  Config
	handler func(Request)

	registrations []*registration
	busy, open    int // registrations that hold a request, and that are connected

	ticker     *socket.Timer
	heartbeats brokerHeartbeats
	reconnect  mdpconn.Reconnect
	shortage   socket.Throttle
	dialFailed bool // at the latest try

	knowsJobs bool
	// undecided holds registering back while it is not known how to register.
	undecided bool
	patience  *socket.Timer // ends that, as some brokers answer no question

	stopping   bool
	drainUntil time.Time // while stopping, when to stop waiting for more requests
	staleUntil time.Time // when the broker has forgotten the registrations that left in silence
	done       []func()
}

// Start registers as soon as the broker is there, and again whenever needed.
func Start(loop *socket.Loop, config Config, handler link.Handler) (*Pool, error) {
	return StartRequests(loop, config, func(request Request) {
		handler(request.Body, func(body [][]byte) { request.Reply(body) })
	})
}

// StartRequests is Start for a handler that must know whether its reply went out.
func StartRequests(loop *socket.Loop, config Config, handler func(Request)) (*Pool, error) {
	if err := mdp.CheckService(config.Service); err != nil {
		return nil, err
	}
	if config.Heartbeat < 0 {
		return nil, errors.New("the heartbeat interval is negative")
	}
	config.Heartbeat = cmp.Or(config.Heartbeat, mdp.DefaultHeartbeat)
	config.Min = max(config.Min, 1)
	config.Max = max(config.Max, config.Min)
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler)).With("service", config.Service, "broker", config.Endpoint)

	p := &Pool{loop: loop, config: config, handler: handler, undecided: config.Name != ""}
	p.patience = loop.NewTimer(func() { p.SetKnowsJobs(false) })
	p.reconnect.Timer = loop.NewTimer(p.dialMissing)
	p.growTo(config.Min)
	if err := p.registrations[0].dial(); errors.Is(err, socket.ErrNoDescriptors) {
		p.reconnect.Schedule()
	} else if err != nil {
		return nil, err
	}
	p.ticker = loop.Every(config.Heartbeat, p.tick)
	return p, nil
}

func (p *Pool) connConfig() mdpconn.Config {
	c := &p.config
	return mdpconn.Config{Endpoint: c.Endpoint, Dialect: c.Dialect, Curve: c.Curve, MaxSize: c.MaxSize, Linger: linger}
}

// Connected reports whether any registration stands.
func (p *Pool) Connected() bool { return p.open > 0 }

// SetDisconnect changes Config.Disconnect.
func (p *Pool) SetDisconnect(takesIt bool) { p.config.Disconnect = takesIt }

// ForgetBroker has new registrations of a pool with a Name wait for
// SetKnowsJobs, since another broker may take the place of one that has gone.
func (p *Pool) ForgetBroker() { p.knowsJobs, p.undecided = false, true }

// SetKnowsJobs says whether the broker has mdp.MMIRegister.
func (p *Pool) SetKnowsJobs(knows bool) {
	learned := knows && !p.knowsJobs
	p.knowsJobs, p.undecided = knows, false
	p.patience.Stop()
	for _, r := range p.registrations {
		if r.conn.IsOpen() && !r.registered {
			r.register()
		} else if learned {
			r.upgrade()
		}
	}
}

// Stop leaves the broker once every request has its reply, and then posts done.
//
// MDP has no last reply: a broker may answer each with another request. Titanic's
// broker is told beforehand to send no more. From any other, requests are served
// for another second, which empties a short queue. One that is handed over after
// that is lost, and its client must send it again.
func (p *Pool) Stop(done func()) {
	p.done = append(p.done, done)
	if !p.stopping {
		p.stopping, p.drainUntil = true, time.Now().Add(drainTime)
		for _, r := range p.registrations {
			r.retire()
		}
	}
	p.checkStopped()
}

func (p *Pool) checkStopped() {
	if !p.stopping || p.busy > 0 || p.open > 0 {
		return
	}
	p.ticker.Stop()
	p.heartbeats.endTrial()
	for _, done := range p.done {
		p.loop.Post(done)
	}
	p.done = nil
}

func (p *Pool) growTo(size int) {
	for len(p.registrations) < size {
		p.registrations = append(p.registrations, &registration{pool: p})
	}
}

func (p *Pool) growIfBusy() {
	if size := len(p.registrations); size < p.config.Max && 4*p.busy >= 3*size && !p.stopping {
		p.growTo(min(2*size, p.config.Max))
		p.dialMissing()
	}
	p.checkFull()
}

func (p *Pool) checkFull() {
	if p.dialFailed && p.busy >= p.open && p.config.OnFull != nil {
		p.config.OnFull()
	}
}

// dialMissing dials the registrations that need it. While the broker is away
// one is enough to see it return, and spares the others' polling.
func (p *Pool) dialMissing() {
	if p.stopping || p.reconnect.Timer.Active() {
		return
	}
	for _, r := range p.registrations {
		if p.open == 0 && r.conn != nil {
			return
		}
	}
	for _, r := range p.registrations {
		if r.conn != nil || r.busy {
			continue
		}
		err := r.dial()
		if p.dialFailed = err != nil; p.dialFailed {
			if p.shortage.Allow() {
				p.config.Log.Warn("cannot add a registration; trying again", "registered", p.open, "error", err)
			}
			p.reconnect.Schedule()
			p.checkFull()
			return
		}
		if p.open == 0 {
			return
		}
	}
}

func (p *Pool) opened() {
	if p.open++; p.open == 1 {
		p.dialMissing()
		p.report(nil)
	}
}

// lost follows the unwanted end of a registration's connection.
func (p *Pool) lost(cause error) {
	p.config.Log.Debug("a registration ended", "error", cause)
	p.reconnect.Schedule()
	if p.open == 0 {
		for _, r := range p.registrations {
			r.closeConn()
		}
		if p.heartbeats.endTrial(); errors.Is(cause, mdpconn.ErrLost) {
			p.heartbeats = brokerHeartbeats{} // another broker may take its place
		}
		p.report(cause)
	}
	p.checkStopped()
}

func (p *Pool) report(err error) {
	if p.config.OnChange != nil && !p.stopping {
		p.config.OnChange(err)
	}
}
