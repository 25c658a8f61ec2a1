package mdpconn

import (
	"errors"
	"fmt"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// maxAsked stays well under a ROUTER's high-water mark, past which a broker
// would drop answers and the rest would be matched to the wrong questions.
const maxAsked = 256

// Probe stays connected to one broker, to know whether it is there and to ask it
// 8/MMI questions. Those are never a Binary Star vote.
type Probe struct {
	Config
	connection

	loop      *socket.Loop
	onOpen    func()
	onDown    func(error)
	reconnect Reconnect

	reached  bool  // ever
	refusals int   // of the key, in a row
	trouble  error // since it was last reached
}

// connection is what a Probe forgets when it reconnects.
type connection struct {
	// Conn may carry requests that expect no reply.
	Conn *Conn
	// Answered says that the broker has answered a question, and Titanic that it
	// has said that it is Titanic's. It then has a Role, such as mdp.BrokerActive.
	Answered, Titanic bool
	Role              string
	// KnowsJobs says that it has mdp.MMIRegister, and takes marked jobs.
	KnowsJobs bool

	opened bool
	// An answer does not repeat its question, but brokers answer in order.
	asked, waiting []question
	idleTicks      int // the Prober's, since the question that is out
}

// Answer is a broker's answer to a question.
type Answer struct {
	Status    string // three digits, without any text after them
	Rest      [][]byte
	RoundTrip time.Duration
}

// SaysAbsent reports whether a status from mmi.service means that there is no such
// service. The Guide's Java broker says 400.
func SaysAbsent(status string) bool { return status == mdp.MMINotFound || status == "400" }

type question struct {
	service, about string
	onAnswer       func(Answer)
	askedAt        time.Time
}

// NewProbe returns a Probe that does nothing until Connect. onOpen follows each
// handshake, and onDown each lost connection or failed try.
func NewProbe(loop *socket.Loop, config Config, onOpen func(), onDown func(error)) *Probe {
	p := &Probe{Config: config, loop: loop, onOpen: onOpen, onDown: onDown}
	p.reconnect.Timer = loop.NewTimer(p.Connect)
	return p
}

// Connect connects, now and whenever needed.
func (p *Probe) Connect() {
	if err := p.dial(); err != nil {
		p.MarkDown(err)
	}
}

// Up reports whether the broker is connected.
func (p *Probe) Up() bool { return p.Conn.IsOpen() }

// Passive reports whether the broker has said that it is the passive one of a pair.
func (p *Probe) Passive() bool { return p.Role == mdp.BrokerPassive }

// MarkDown counts the broker as down until it completes a new handshake, which
// a frozen process cannot.
func (p *Probe) MarkDown(cause error) {
	if p.refusals++; !errors.Is(cause, curve.ErrRefused) {
		p.refusals = 0
	}
	p.Conn.Close()
	p.connection, p.trouble = connection{}, cause
	p.reconnect.Schedule()
	p.onDown(cause)
}

// Ask puts a question to a broker that is up. It may never be answered.
func (p *Probe) Ask(service, about string, onAnswer func(Answer)) {
	p.waiting = append(p.waiting, question{service: service, about: about, onAnswer: onAnswer})
	p.sendQuestions()
}

// AskRole updates Titanic, Role and KnowsJobs from mmi.broker, and then calls onAnswer.
func (p *Probe) AskRole(onAnswer func(Answer)) {
	p.Ask(mdp.MMIBroker, mdp.BrokerKnowsJobs, func(a Answer) {
		if p.Titanic, p.Role = a.Status == mdp.MMIFound && len(a.Rest) > 0, ""; p.Titanic {
			p.Role = string(a.Rest[0])
		}
		p.KnowsJobs = p.Titanic && len(a.Rest) > 1 && string(a.Rest[1]) == mdp.BrokerKnowsJobs
		onAnswer(a)
	})
}

// Asking reports whether a question is unanswered.
func (p *Probe) Asking() bool { return len(p.asked) > 0 }

// Overdue reports whether a broker that answers questions has stopped doing so.
func (p *Probe) Overdue(limit time.Duration) bool {
	return p.Answered && p.Asking() && time.Since(p.asked[0].askedAt) > limit
}

func (p *Probe) sendQuestions() {
	for len(p.waiting) > 0 && len(p.asked) < maxAsked {
		next := p.waiting[0]
		next.askedAt = time.Now()
		p.waiting, p.asked = p.waiting[1:], append(p.asked, next)
		_ = p.Conn.Request(next.service, []byte(next.about)) // unsent, it counts as unanswered
	}
}

func (p *Probe) onMessage(m mdp.Message, _ bool) {
	if m.Kind != mdp.Client || !p.Asking() {
		return
	}
	// With no name, only its status tells an answer from the reply to a request on Conn.
	if m.Service != p.asked[0].service && (!p.Conn.codec.OmitsService || mdp.Size(m.Body) == 0) {
		return
	}
	q := p.asked[0]
	p.asked, p.Answered, p.idleTicks = p.asked[1:], true, 0
	answer := Answer{RoundTrip: time.Since(q.askedAt)}
	if len(m.Body) > 0 {
		answer.Status, answer.Rest = string(m.Body[0][:min(len(mdp.MMIFound), len(m.Body[0]))]), m.Body[1:]
	}
	p.sendQuestions()
	q.onAnswer(answer)
}

func (p *Probe) dial() (err error) {
	p.Conn, err = Dial(p.loop, p.Config, Events{OnMessage: p.onMessage, OnEnd: p.onEnd, OnOpen: func() {
		p.reached, p.opened, p.refusals, p.trouble = true, true, 0, nil
		p.reconnect.Backoff.Reset()
		p.onOpen()
	}})
	return err
}

// onEnd finds out, after a failed handshake, whether the keys are to blame.
func (p *Probe) onEnd(cause error) {
	if p.opened {
		p.MarkDown(cause)
		return
	}
	go func() {
		switch mechanism := mechanismAt(p.Endpoint); {
		case mechanism == "":
			cause = fmt.Errorf("%s takes connections, but no ZeroMQ socket answers there", p.Endpoint)
		case mechanism == "CURVE" && p.Curve == nil:
			cause = fmt.Errorf("%w: %s requires a key; give a secret key and the server's public key", curve.ErrRefused, p.Endpoint)
		}
		p.loop.Post(func() { p.MarkDown(cause) })
	}()
}
