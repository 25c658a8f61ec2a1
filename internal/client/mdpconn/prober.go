package mdpconn

import (
	"cmp"
	"fmt"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

const (
	// askEvery is how often Titanic's broker is asked for its role, if there
	// is another to turn to.
	askEvery = time.Second
	// headStart is how long a new Prober waits to hear from a broker before it
	// picks one that is later in the list.
	headStart = 400 * time.Millisecond
	// A broker that restarts in mid-handshake looks like one that refuses the
	// key, so it takes this many refusals in a row to believe it.
	refusalsToBelieve = 3
)

// ProberConfig describes a Prober.
type ProberConfig struct {
	Endpoints []string // none means mdp.DefaultEndpoint
	Dialect   mdp.Dialect
	Curve     *curve.Client
	// Ask has each broker asked, with mmi.broker, whether it is Titanic's.
	Ask bool
	// OnChange follows whatever may change what the Prober and its probes report.
	OnChange func()
}

// Prober probes each of a list of brokers, to know which are worth using. It
// lasts as long as its loop.
type Prober struct {
	Brokers []*Probe

	onChange func()
	starting *socket.Timer
}

// StartProber connects to every broker. After an error, close the loop.
func StartProber(loop *socket.Loop, config ProberConfig) (*Prober, error) {
	if len(config.Endpoints) == 0 {
		config.Endpoints = []string{mdp.DefaultEndpoint}
	}
	p := &Prober{onChange: config.OnChange}
	for i, endpoint := range config.Endpoints {
		onOpen := func() {
			if config.Ask {
				p.ask(p.Brokers[i])
			}
			p.onChange()
		}
		b := NewProbe(loop, Config{Endpoint: endpoint, Dialect: config.Dialect, Curve: config.Curve}, onOpen, func(error) { p.onChange() })
		p.Brokers = append(p.Brokers, b)
		if err := b.dial(); err != nil {
			return nil, err
		}
	}
	if len(p.Brokers) > 1 {
		p.starting = loop.After(headStart, p.onChange)
		loop.Every(askEvery, p.tick)
	}
	return p, nil
}

// Pick returns the index of the first broker worth using, going round the list
// from start. A passive broker is worth using only while none says that it is
// active, since a request to it is a vote to take over.
func (p *Prober) Pick(start int) (index int, ok bool) {
	someActive := false
	for _, b := range p.Brokers {
		if p.starting.Active() && !b.Answered && p.Brokers[start%len(p.Brokers)].Passive() {
			return 0, false
		}
		someActive = someActive || b.Titanic && !b.Passive()
	}
	for i := range p.Brokers {
		index = (start + i) % len(p.Brokers)
		switch b := p.Brokers[index]; {
		case p.starting.Active() && !b.Answered:
			return 0, false
		case b.Up() && (!b.Passive() || !someActive):
			return index, true
		}
	}
	return 0, false
}

// Refusal returns an error that wraps curve.ErrRefused if every broker keeps
// refusing the key and none ever took it. Otherwise it returns nil.
func (p *Prober) Refusal() error {
	for _, b := range p.Brokers {
		if b.reached || b.refusals < refusalsToBelieve {
			return nil
		}
	}
	return p.Trouble()
}

// Trouble says why the brokers that are not up are not, or returns nil.
func (p *Prober) Trouble() (all error) {
	for _, b := range p.Brokers {
		if b.Up() {
			continue
		}
		trouble := cmp.Or(b.trouble, fmt.Errorf("nothing answers at %s", b.Endpoint))
		if all != nil {
			trouble = fmt.Errorf("%w; %w", all, trouble)
		}
		all = trouble
	}
	return all
}

// tick asks Titanic's brokers again. Others are asked once for each connection,
// since some queue the question for ever.
func (p *Prober) tick() {
	for _, b := range p.Brokers {
		switch {
		case !b.Titanic:
		case !b.Asking():
			p.ask(b)
		case b.idleTicks+1 < mdp.Liveness:
			b.idleTicks++
		default:
			b.MarkDown(fmt.Errorf("the broker at %s has stopped answering", b.Endpoint))
		}
	}
}

func (p *Prober) ask(b *Probe) { b.AskRole(func(Answer) { p.onChange() }) }
