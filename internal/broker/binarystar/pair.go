// Package binarystar makes two brokers a Binary Star pair: one is active, and the
// other takes over when it hears nothing from the first and a client asks it to.
package binarystar

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/socket"
)

// Config describes one broker's half of a pair.
type Config struct {
	Primary bool
	// Bind is where this broker reports its state, and Peer is the other's Bind.
	Bind, Peer string
	// Curve is for connecting to Peer. On a secured broker, nil expects its own key there.
	Curve *curve.Client
	// Interval is the time between reports; zero means 250 ms.
	Interval time.Duration
}

// Silence is counted in intervals, which do not pass while this process is
// stopped, so a pause of its own does not look like the other's death.
const (
	silenceLimit = 8
	// firstSilenceLimit is a backup's until it has heard from the other broker, so
	// that the primary becomes active whichever starts first.
	firstSilenceLimit = 120
	// redialAfter replaces a connection that may be half open or given up by libzmq.
	redialAfter = 16
)

// Pair is a broker's membership of a pair. Its methods are called on the loop.
type Pair struct {
	router      *routing.Router
	config      Config
	machine     machine
	out, in     *socket.Socket
	silentTicks int  // intervals since the last report
	everHeard   bool // a report has come
	logThrottle socket.Throttle

	ticks     int
	held      []heldVote // oldest first
	heldBytes int64
}

// Status is what operators see of a pair.
type Status struct {
	// State is "active", "passive", or "starting" until the broker has been
	// active or heard from the other.
	State     string
	PeerAlive bool
}

// Start makes a broker passive until the pair's rules activate it.
func Start(router *routing.Router, config Config) (*Pair, error) {
	if err := errors.Join(socket.CheckEndpoint(config.Bind), socket.CheckEndpoint(config.Peer)); err != nil {
		return nil, fmt.Errorf("a Binary Star needs both --star-bind and --star-peer: %w", err)
	}
	if config.Bind == config.Peer {
		return nil, errors.New("--star-peer is this broker's own --star-bind; give the other broker's")
	}
	p := &Pair{router: router, config: config}
	p.machine.report = report{id: rand.Uint64() | 1, primary: config.Primary}
	var err error
	p.out, err = router.Loop.Listen(config.Bind, socket.Options{Type: socket.XPub, SendQueue: 16, MaxSize: 4096, Server: router.Curve, Needs: curve.Operate})
	if err != nil {
		return nil, fmt.Errorf("--star-bind: %w", err)
	}
	if err := p.dial(); err != nil {
		p.out.Close()
		return nil, fmt.Errorf("--star-peer: %w", err)
	}
	p.router.SetActive(false)
	p.router.Vote = p.vote
	router.Loop.Every(cmp.Or(config.Interval, 250*time.Millisecond), p.tick)
	return p, nil
}

// Status takes a snapshot.
func (p *Pair) Status() Status {
	status := Status{State: "starting", PeerAlive: p.machine.hears != 0}
	if p.machine.active {
		status.State = "active"
	} else if p.everHeard {
		status.State = "passive"
	}
	return status
}

func (p *Pair) dial() error {
	p.in.Close()
	var err error
	p.in, err = p.router.Loop.Dial(p.config.Peer, socket.Options{
		Type: socket.Sub, MaxSize: 4096, Client: p.router.KeysTowards(p.config.Curve), OnMessage: p.receive,
		OnEvent: func(event socket.Event) {
			if event.Kind == socket.Refused {
				p.logError(event.Err)
			}
		},
	})
	if err != nil {
		return err
	}
	return p.in.Subscribe("")
}

func (p *Pair) receive(m socket.Message) {
	peer, err := decode(m.Frames[0])
	switch {
	case err != nil:
		p.logError(err)
		return
	case peer.id == p.machine.id:
		p.logError(errors.New("--star-peer leads back to this broker; give the other broker's --star-bind"))
		return
	case peer.primary == p.config.Primary:
		p.logError(errors.New("both brokers have the same --star role, so chance picks the first to be active; make one primary and one backup"))
	}
	if p.machine.hears != peer.id {
		p.router.Log.Info("in touch with the other broker of the pair", "endpoint", p.config.Peer)
	}
	reason := "the other broker is passive"
	if p.machine.active && peer.active {
		reason = "the other broker took over"
		p.router.Log.Warn("both brokers of the pair were active; the one that took over last stays so")
	}
	p.silentTicks, p.everHeard = 0, true
	p.step(reason, func() { p.machine.hear(peer) })
	if peer.active {
		p.release(math.MaxInt)
	}
}

func (p *Pair) tick() {
	p.ticks++
	p.silentTicks++
	limit := silenceLimit
	if !p.everHeard && !p.config.Primary {
		limit = firstSilenceLimit
	}
	if p.silentTicks == limit {
		p.router.Log.Warn("the other broker of the pair is silent", "endpoint", p.config.Peer, "active", p.machine.active)
		p.machine.timeOut()
		if len(p.held) > 0 {
			p.countVote()
		}
	}
	p.release(p.ticks)
	if p.silentTicks%redialAfter == 0 {
		if err := p.dial(); err != nil {
			p.logError(err)
		}
	}
	p.publish()
}

// step runs an event, and lets the broker and its peer know of any change.
func (p *Pair) step(reason string, event func()) {
	before := p.machine.report
	event()
	if p.machine.active != before.active {
		p.router.Log.Info("this broker is now "+p.Status().State, "reason", reason)
		p.router.SetActive(p.machine.active)
		p.release(math.MaxInt)
	}
	if p.machine.report != before {
		p.publish()
	}
}

// publish needs no check: a Pub drops what it cannot send, and the next report makes up for it.
func (p *Pair) publish() { _ = p.out.Send(p.machine.encode()) }

func (p *Pair) logError(err error) {
	if p.logThrottle.Allow() {
		p.router.Log.Error("the Binary Star pair is set up wrongly", "error", err)
	}
}
