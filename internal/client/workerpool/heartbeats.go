package workerpool

import (
	"errors"
	"fmt"
	"time"

	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/transport/heartbeat"
	"github.com/titanic/titanic/mdp"
)

const (
	// echoTime is how soon after our heartbeat the broker's may be an echo of it.
	echoTime = 50 * time.Millisecond
	// A handshake gets this long, and this many ticks.
	handshakeTime, handshakeTicks = time.Second, 2
)

// ErrSilent is wrapped by the error for a broker that has stopped sending heartbeats.
var ErrSilent = errors.New("the broker has gone silent")

// brokerHeartbeats is what a pool has learned of its broker's heartbeats.
//
// Silence means nothing from a broker that has never sent one, and registering again
// would leave it a dead registration. So that broker lives while it completes
// handshakes, which a frozen or unreachable one cannot.
type brokerHeartbeats struct {
	seen     bool
	interval heartbeat.Interval
	reported bool // to OnNoHeartbeats

	trial      *mdpconn.Conn // its handshake is under way
	trialAt    time.Time
	trialTicks int
}

// tick counts intervals, not time, so that a process that was frozen does not
// blame the broker.
func (p *Pool) tick() {
	h := &p.heartbeats
	h.trialTicks++
	limit := h.interval.Limit()
	for _, r := range p.registrations {
		if !r.registered {
			continue
		}
		if !r.busy { // stock brokers send a busy worker nothing
			r.silence++
		}
		switch {
		case r.silence <= limit, !h.seen && p.tryHandshake():
			r.sendHeartbeat()
		default:
			if h.seen { // it may only be slower than was thought
				h.interval.AtLeast(limit)
			}
			r.fail(fmt.Errorf("%w at %s for over %v: it is frozen or cut off, or has a longer heartbeat interval",
				ErrSilent, p.config.Endpoint, time.Duration(limit)*p.config.Heartbeat))
		}
	}
}

// tryHandshake starts one if none is under way, and reports false once it is overdue.
func (p *Pool) tryHandshake() bool {
	h := &p.heartbeats
	if h.trial != nil {
		return h.trialTicks < handshakeTicks || time.Since(h.trialAt) < handshakeTime
	}
	h.trialAt, h.trialTicks = time.Now(), 0
	// If there are no descriptors for it, the next tick tries again.
	h.trial, _ = mdpconn.Dial(p.loop, p.connConfig(), mdpconn.Events{
		OnMessage: func(mdp.Message, bool) {}, OnEnd: func(error) { h.endTrial() }, OnOpen: func() {
			h.endTrial()
			for _, r := range p.registrations {
				r.silence, r.afterHeartbeat = 0, false
			}
			if !h.reported && !h.seen && p.config.OnNoHeartbeats != nil {
				h.reported = true
				p.config.OnNoHeartbeats()
			}
		},
	})
	return true
}

func (h *brokerHeartbeats) endTrial() {
	h.trial.Close()
	h.trial = nil
}

func (r *registration) sendHeartbeat() {
	r.heartbeatAt = time.Now()
	r.send(mdp.Message{Kind: mdp.Heartbeat})
}

// onHeartbeat answers, as a broker with a shorter interval than ours would drop us.
func (r *registration) onHeartbeat() {
	h := &r.pool.heartbeats
	h.endTrial()
	if h.seen = true; r.afterHeartbeat && r.silence > 0 {
		h.interval.Observe(r.silence)
	} else {
		h.interval.AtLeast(r.silence)
	}
	if r.registered && time.Since(r.heartbeatAt) > echoTime {
		r.sendHeartbeat()
	}
}
