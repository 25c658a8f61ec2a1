package workerpool

import (
	"errors"
	"fmt"
	"time"

	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

const (
	// linger lets a last reply out after its socket is closed.
	linger = 3 * time.Second
	// lastCallsFor is how long after Stop more requests are waited for.
	lastCallsFor = time.Second
	// handover is how long a broker gets to follow a reply with a request.
	handover = 100 * time.Millisecond
)

// ErrSilent is wrapped by the error for a broker that sends no heartbeats.
var ErrSilent = errors.New("the broker has gone silent")

// member is one registration. It outlives its conversations, and starts no new
// one while the handler has a request from an old one.
type member struct {
	pool *Pool
	talk *mdpconn.Conn // nil between conversations
	busy bool

	// Of the present conversation:
	registered bool
	silence    int           // heartbeat intervals
	retiring   bool          // mmi.retire is unanswered
	leaving    *socket.Timer // while stopping
}

func (m *member) dial() (err error) {
	c := &m.pool.config
	m.talk, err = mdpconn.Dial(m.pool.loop, mdpconn.Config{
		Endpoint: c.Endpoint, Curve: c.Curve, MaxSize: c.MaxSize, Linger: linger,
		OnOpen: m.register, OnMessage: m.onMessage, OnEnd: m.fail,
	})
	return err
}

func (m *member) register() {
	if m.send(mdp.Message{Kind: mdp.Ready, Service: m.pool.config.Service}) {
		m.registered = true
		m.pool.opened()
	}
}

func (m *member) send(message mdp.Message) bool {
	err := m.talk.Send(message)
	if err != nil {
		m.fail(err)
	}
	return err == nil
}

func (m *member) hangUp() {
	if m.registered {
		m.pool.open--
	}
	m.talk.Close()
	m.leaving.Stop()
	*m = member{pool: m.pool, busy: m.busy}
}

func (m *member) fail(cause error) {
	m.hangUp()
	m.pool.lost(cause)
}

// tick counts intervals, not time, so that a process that was frozen does not
// blame the broker.
func (m *member) tick() {
	if !m.registered {
		return
	}
	if !m.busy { // stock brokers send a busy worker nothing
		m.silence++
	}
	if m.silence > mdp.Liveness {
		m.fail(fmt.Errorf("%w at %s: it is frozen or cut off, or its heartbeat interval is longer than %v",
			ErrSilent, m.pool.config.Endpoint, m.pool.config.Heartbeat))
		return
	}
	m.send(mdp.Message{Kind: mdp.Heartbeat})
}

func (m *member) onMessage(message mdp.Message) {
	m.silence = 0
	switch message.Kind {
	case mdp.Heartbeat:
		m.pool.backoff.Reset()
	case mdp.Request:
		m.pool.backoff.Reset()
		m.serve(message)
	case mdp.Disconnect:
		m.fail(fmt.Errorf("the broker at %s sent DISCONNECT: it is stopping, has missed this worker's heartbeats, or does not let it serve %q",
			m.pool.config.Endpoint, m.pool.config.Service))
	case mdp.Client:
		if m.retiring {
			m.retiring = false
			m.leaveAfter(0)
		}
	}
}

func (m *member) serve(request mdp.Message) {
	p, talk := m.pool, m.talk
	if m.busy {
		p.config.Log.Debug("ignored a request to a busy registration")
		return
	}
	m.busy = true
	p.busy++
	m.leaving.Stop()
	p.growIfBusy()
	p.handler(request.Body, func(body [][]byte) {
		m.busy = false
		p.busy--
		if m.talk == talk {
			m.reply(request.Address, body)
		} else {
			p.fill()
		}
		p.checkStopped()
	})
}

func (m *member) reply(address []byte, body [][]byte) {
	if len(body) == 0 {
		body = [][]byte{nil} // MDP requires a frame
	}
	m.silence = 0
	if !m.send(mdp.Message{Kind: mdp.Reply, Address: address, Body: body}) || !m.pool.stopping {
		return
	}
	switch left := time.Until(m.pool.lastCalls); {
	case m.retiring:
		m.leaveAfter(left)
	case m.pool.config.Disconnect:
		m.leave()
	default:
		m.leaveAfter(min(left, handover))
	}
}

// retire starts a graceful stop. The answer to mmi.retire comes after any
// request that is on its way, so none is left behind.
func (m *member) retire() {
	if !m.registered || !m.pool.config.Disconnect {
		m.leaveAfter(0)
	} else if m.send(mdp.Message{Kind: mdp.Client, Service: mdp.MMIRetire, Body: [][]byte{nil}}) {
		m.retiring = true
		m.leaveAfter(lastCallsFor)
	}
}

// leaveAfter leaves unless the member is or becomes busy. Its reply then decides.
func (m *member) leaveAfter(d time.Duration) {
	m.leaving.Stop()
	switch {
	case m.busy:
	case d > 0:
		m.leaving = m.pool.loop.After(d, m.leave)
	default:
		m.leave()
	}
}

func (m *member) leave() {
	if m.registered && m.pool.config.Disconnect {
		_ = m.talk.Send(mdp.Message{Kind: mdp.Disconnect}) // fails if the broker has gone first
	}
	m.hangUp()
	m.pool.checkStopped()
}
