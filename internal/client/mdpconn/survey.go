package mdpconn

import (
	"errors"
	"fmt"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/backoff"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

const (
	// askEvery is how often Titanic's broker is asked for its state, if there
	// is another to turn to.
	askEvery = time.Second
	// headStart is how long a new survey waits to hear from a broker before it
	// picks one that is later in the list.
	headStart = 400 * time.Millisecond
	// A broker that restarts in mid-handshake looks like one that refuses the
	// key, so it takes this many refusals in a row to believe it.
	refusalsToBelieve = 3
)

// ProberConfig describes a Survey.
type ProberConfig struct {
	Endpoints []string // none means mdp.DefaultEndpoint
	Curve     *curve.Client
	// Ask has each broker asked, with mmi.broker, whether it is Titanic's.
	Ask bool
	// OnChange follows any change in what the survey and its brokers report.
	OnChange func()
}

// Prober keeps a connection to each of a list of brokers, to know which are
// worth using. It never casts a Binary Star vote.
type Prober struct {
	Brokers []*Broker

	loop     *socket.Loop
	config   ProberConfig
	starting *socket.Timer
	ticker   *socket.Timer
	closed   bool
}

// Broker is one broker of a Survey.
type Broker struct {
	Endpoint string

	survey  *Prober
	talk    *Conn
	redial  *socket.Timer
	backoff backoff.Backoff

	reached  bool  // ever
	refusals int   // of the key, in a row
	trouble  error // since it was last reached

	// Of the present connection:
	greeted, answered, ours, passive bool
	unanswered                       int // ticks since the question that is out, from 1
}

// StartProber connects to every broker.
func StartProber(loop *socket.Loop, config ProberConfig) (*Prober, error) {
	if len(config.Endpoints) == 0 {
		config.Endpoints = []string{mdp.DefaultEndpoint}
	}
	s := &Prober{loop: loop, config: config}
	for _, endpoint := range config.Endpoints {
		b := &Broker{Endpoint: endpoint, survey: s}
		b.redial = loop.NewTimer(func() {
			if err := b.dial(); err != nil {
				b.Distrust(err)
			}
		})
		s.Brokers = append(s.Brokers, b)
		if err := b.dial(); err != nil {
			s.Close()
			return nil, err
		}
	}
	if len(s.Brokers) > 1 {
		s.starting = loop.After(headStart, config.OnChange)
	}
	if config.Ask && len(s.Brokers) > 1 {
		s.ticker = loop.Every(askEvery, s.tick)
	}
	return s, nil
}

// Close ends the survey and its callbacks.
func (s *Prober) Close() {
	s.closed = true
	s.starting.Stop()
	s.ticker.Stop()
	for _, b := range s.Brokers {
		b.redial.Stop()
		b.talk.Close()
	}
}

// Pick returns the index of the first broker worth using, going round the list
// from start. A passive broker is worth using only while none says that it is
// active, since a request to it is a vote to take over.
func (s *Prober) Pick(start int) (index int, ok bool) {
	someActive := false
	for _, b := range s.Brokers {
		if s.starting.Active() && !b.answered && s.Brokers[start%len(s.Brokers)].passive {
			return 0, false
		}
		someActive = someActive || b.ours && !b.passive
	}
	for i := range s.Brokers {
		index = (start + i) % len(s.Brokers)
		switch b := s.Brokers[index]; {
		case s.starting.Active() && !b.answered:
			return 0, false
		case b.Up() && (!b.passive || !someActive):
			return index, true
		}
	}
	return 0, false
}

// Refusal returns an error that wraps curve.ErrRefused if every broker keeps
// refusing the key and none ever took it. Otherwise it returns nil.
func (s *Prober) Refusal() error {
	for _, b := range s.Brokers {
		if b.reached || b.refusals < refusalsToBelieve {
			return nil
		}
	}
	return s.Trouble()
}

// Trouble says why the brokers that are not up are not, or returns nil.
func (s *Prober) Trouble() error {
	var all error
	for _, b := range s.Brokers {
		if b.Up() {
			continue
		}
		trouble := b.trouble
		if trouble == nil {
			trouble = fmt.Errorf("nothing answers at %s", b.Endpoint)
		}
		if all != nil {
			trouble = fmt.Errorf("%w; %w", all, trouble)
		}
		all = trouble
	}
	return all
}

// tick asks again those that have answered. Others are asked once for each
// connection, since some brokers queue the question for ever.
func (s *Prober) tick() {
	for _, b := range s.Brokers {
		switch {
		case !b.ours:
		case b.unanswered == 0:
			b.ask()
		case b.unanswered < mdp.Liveness:
			b.unanswered++
		default:
			b.Distrust(fmt.Errorf("the broker at %s has stopped answering", b.Endpoint))
		}
	}
}

// Up reports whether the broker is connected.
func (b *Broker) Up() bool { return b.talk.IsOpen() }

// IsTitanic reports whether the broker has said that it is Titanic's.
func (b *Broker) IsTitanic() bool { return b.ours }

// Passive reports whether the broker has said that it is the passive one of a pair.
func (b *Broker) Passive() bool { return b.passive }

// Distrust counts the broker as down until it completes a new handshake, which
// a frozen process cannot.
func (b *Broker) Distrust(cause error) {
	if b.refusals++; !errors.Is(cause, curve.ErrRefused) {
		b.refusals = 0
	}
	b.trouble, b.greeted = cause, false
	b.talk.Close()
	b.answered, b.ours, b.passive, b.unanswered = false, false, false, 0
	b.redial.Reset(b.backoff.NextJittered())
	b.survey.config.OnChange()
}

func (b *Broker) dial() (err error) {
	b.talk, err = Dial(b.survey.loop, Config{
		Endpoint: b.Endpoint, Curve: b.survey.config.Curve, OnOpen: b.onOpen, OnMessage: b.onMessage, OnEnd: b.onEnd,
	})
	return err
}

func (b *Broker) onOpen() {
	b.reached, b.greeted, b.refusals, b.trouble = true, true, 0, nil
	b.backoff.Reset()
	if b.survey.config.Ask {
		b.ask()
	}
	b.survey.config.OnChange()
}

// onEnd finds out, after a failed handshake, whether the keys are to blame.
func (b *Broker) onEnd(cause error) {
	if b.greeted {
		b.Distrust(cause)
		return
	}
	s := b.survey
	go func() {
		switch mechanism := mechanismAt(b.Endpoint); {
		case mechanism == "":
			cause = fmt.Errorf("%s takes connections, but no ZeroMQ socket answers there", b.Endpoint)
		case mechanism == "CURVE" && s.config.Curve == nil:
			cause = fmt.Errorf("%w: %s requires a key; give a secret key and the server's public key", curve.ErrRefused, b.Endpoint)
		}
		s.loop.Post(func() {
			if !s.closed {
				b.Distrust(cause)
			}
		})
	}()
}

func (b *Broker) ask() {
	b.unanswered = 1
	if err := b.talk.Send(mdp.Message{Kind: mdp.Client, Service: mdp.MMIBroker, Body: [][]byte{nil}}); err != nil {
		b.Distrust(err)
	}
}

func (b *Broker) onMessage(m mdp.Message) {
	if m.Kind != mdp.Client || m.Service != mdp.MMIBroker {
		return
	}
	ours := len(m.Body) >= 2 && string(m.Body[0]) == mdp.MMIFound
	passive := ours && string(m.Body[1]) == mdp.BrokerPassive
	changed := !b.answered || ours != b.ours || passive != b.passive
	b.answered, b.ours, b.passive, b.unanswered = true, ours, passive, 0
	if changed {
		b.survey.config.OnChange()
	}
}
