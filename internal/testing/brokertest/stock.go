package brokertest

import (
	"cmp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

// Behaviour is how a stock broker answers mmi.service.
type Behaviour string

// The behaviours that stock brokers have.
const (
	Exact    Behaviour = "exact"
	Sticky   Behaviour = "sticky" // 200 once a name was seen
	Java     Behaviour = "java"   // as Sticky, but 400 before
	Refusing Behaviour = "400"    // to every question
	Idle     Behaviour = "idle"   // 404 while every worker is busy
	NoMMI    Behaviour = "501"
	Silent   Behaviour = "silent" // queues the question for ever
)

// Behaviours lists a Behaviour of each kind.
func Behaviours() []Behaviour { return []Behaviour{Exact, Sticky, Idle, NoMMI, Silent} }

// Stock is a broker in which nothing expires, that sees no connection close, and
// that sends busy workers no heartbeat. What would crash one of the Guide's
// fails the test: DISCONNECT in 7/MDP, or a request with no body.
type Stock struct {
	Endpoint string
	// Stop ends the broker, as the death of its process would.
	Stop func()

	t         testing.TB
	behaviour Behaviour
	codec     *dialect.Codec
	loop      *socket.Loop
	socket    *socket.Socket
	services  map[string]*service
	workers   map[string]*service
	pauses    []time.Duration // before the next management answers
}

type service struct {
	name    string
	workers int
	idle    []string
	queued  []mdp.Message
}

// StartStock binds a Stock. An empty endpoint means any free port.
func StartStock(t testing.TB, endpoint string, behaviour Behaviour) *Stock {
	t.Helper()
	return StartStockIn(t, mdp.MDP01, endpoint, behaviour)
}

// StartStockIn is StartStock for any dialect.
func StartStockIn(t testing.TB, name mdp.Dialect, endpoint string, behaviour Behaviour) *Stock {
	t.Helper()
	b := &Stock{t: t, codec: dialect.Named(name), behaviour: behaviour, services: map[string]*service{}, workers: map[string]*service{}}
	b.loop, b.Stop = testkit.Loop(t, func(loop *socket.Loop) {
		var err error
		b.socket, err = loop.Listen(cmp.Or(endpoint, testkit.AnyPort), socket.Options{Type: socket.Router, OnMessage: b.onMessage})
		testkit.Must(t, err)
		b.Endpoint = b.socket.Endpoint()
		loop.Every(mdp.DefaultHeartbeat, func() {
			for _, s := range b.services {
				for _, worker := range s.idle {
					b.send(worker, mdp.Message{Kind: mdp.Heartbeat})
				}
			}
		})
	})
	return b
}

// Queued is the number of requests that wait for a worker of a service.
func (b *Stock) Queued(name string) int {
	return b.count(name, func(s *service) int { return len(s.queued) })
}

// Workers is the number of workers that a service has had.
func (b *Stock) Workers(name string) int {
	return b.count(name, func(s *service) int { return s.workers })
}

// Delay delays the next management answers, as a busy machine would.
func (b *Stock) Delay(answers int, pause time.Duration) {
	testkit.Must(b.t, b.loop.Do(b.t.Context(), func() { b.pauses = slices.Repeat([]time.Duration{pause}, answers) }))
}

func (b *Stock) count(name string, of func(*service) int) (n int) {
	testkit.Must(b.t, b.loop.Do(b.t.Context(), func() {
		if s := b.services[name]; s != nil {
			n = of(s)
		}
	}))
	return n
}

func (b *Stock) send(to string, m mdp.Message) {
	_ = b.socket.Send(b.codec.Append([][]byte{[]byte(to)}, m, dialect.FromBroker)) // dropped in silence, as theirs are
}

func (b *Stock) service(name string) *service {
	if b.services[name] == nil {
		b.services[name] = &service{name: name}
	}
	return b.services[name]
}

func (b *Stock) onMessage(received socket.Message) {
	from := string(received.Frames[0])
	m, err := b.codec.Parse(received.Frames[1:], dialect.ToBroker)
	s := b.workers[from]
	switch {
	case err != nil, m.Kind == mdp.Disconnect && b.codec == dialect.MDP01, m.Kind == mdp.Client && len(m.Body) == 0:
		b.t.Errorf("a stock broker would crash on %.80q", received.Frames[1:])
		return
	case m.Kind == mdp.Client && strings.HasPrefix(m.Service, mdp.MMIPrefix) && b.behaviour != Silent:
		b.send(from, mdp.Message{Service: m.Service, Body: testkit.Frames(b.manage(m))})
		return
	case m.Kind == mdp.Client:
		s = b.service(m.Service)
		s.queued = append(s.queued, mdp.Message{Kind: mdp.Request, Address: []byte(from), Body: m.Body})
	case m.Kind == mdp.Ready && s == nil:
		s = b.service(m.Service)
		b.workers[from], s.idle = s, append(s.idle, from)
		s.workers++
	case m.Kind == mdp.Ready, s == nil:
		b.t.Errorf("%v out of turn", m.Kind)
		return
	case m.Kind == mdp.Disconnect:
		s.idle = slices.DeleteFunc(s.idle, func(worker string) bool { return worker == from })
	case m.Kind == dialect.Partial:
		b.send(string(m.Address), mdp.Message{Kind: dialect.ClientPartial, Service: s.name, Body: m.Body})
	case m.Kind == mdp.Reply:
		b.send(string(m.Address), mdp.Message{Service: s.name, Body: m.Body})
		s.idle = append(s.idle, from)
	}
	for len(s.queued) > 0 && len(s.idle) > 0 {
		b.send(s.idle[0], s.queued[0])
		s.idle, s.queued = slices.Delete(s.idle, 0, 1), s.queued[1:]
	}
}

func (b *Stock) manage(m mdp.Message) string {
	if len(b.pauses) > 0 {
		time.Sleep(b.pauses[0])
		b.pauses = b.pauses[1:]
	}
	s := b.services[string(m.Body[0])]
	switch {
	case m.Service != mdp.MMIService || b.behaviour == NoMMI:
		return mdp.MMINotImplemented
	case b.behaviour == Refusing, b.behaviour == Java && s == nil:
		return "400"
	case s != nil && (b.behaviour == Sticky || b.behaviour == Java || b.behaviour == Exact && s.workers > 0 || len(s.idle) > 0):
		return mdp.MMIFound
	}
	return mdp.MMINotFound
}
