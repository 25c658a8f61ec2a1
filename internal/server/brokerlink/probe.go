package brokerlink

import (
	"crypto/rand"
	"time"

	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

// probeTimeout is how long a broker has to show that it answers questions.
// Until it does, jobs then go out with nothing known of workers.
const probeTimeout = time.Second

// mmiProbe finds out, on each connection, how far a broker's word on workers can
// be trusted. Titanic's broker says so itself. Any other is tried with a
// throwaway service: asked about before anything is sent to it, then with a
// request waiting, then while its only worker is busy.
type mmiProbe struct {
	certainty link.Certainty
	// wasTitanic outlives the connection. A job sent to a Binary Star broker
	// that is only slow to answer would be a vote.
	wasTitanic bool

	service string
	worker  *mdpconn.Conn
	timer   *socket.Timer
}

var brokerKinds = map[link.Certainty]string{
	link.NoMMI:       "no 8/MMI",
	link.StickyMMI:   "8/MMI that never forgets a service",
	link.IdleOnly:    "8/MMI that overlooks busy workers",
	link.StandardMMI: "8/MMI",
	link.Counted:     "Titanic's",
}

func (b *Broker) onOpen() {
	s := &b.mmi
	b.connected, s.service = true, wire.ServicePrefix+"survey."+rand.Text()
	timeout := probeTimeout
	if s.wasTitanic {
		timeout = mdp.Liveness * b.config.Heartbeat
	}
	s.timer = b.loop.After(timeout, b.assumeNoMMI)
	b.probe.AskRole(func(a mdpconn.Answer) {
		if s.wasTitanic = b.probe.Titanic; !s.wasTitanic {
			b.distance.observe(a.RoundTrip)
			b.startStaleCleanup()
			b.askBeforeRequest()
			return
		}
		s.timer.Stop()
		s.certainty = link.Counted
		b.allowDisconnect(true)
		b.onRole(a)
		b.poll()
	})
}

func (b *Broker) onRole(a mdpconn.Answer) {
	b.distance.observe(a.RoundTrip)
	b.setActive(b.probe.Role == mdp.BrokerActive)
}

func (b *Broker) ask(service, about string, onAnswer func(status string, rest [][]byte)) {
	b.probe.Ask(service, about, func(a mdpconn.Answer) {
		b.distance.observe(a.RoundTrip)
		onAnswer(a.Status, a.Rest)
	})
}

func (b *Broker) askBeforeRequest() {
	b.ask(mdp.MMIService, b.mmi.service, func(status string, _ [][]byte) {
		if status != mdp.MMINotFound || b.probe.Conn.Request(b.mmi.service, nil) != nil {
			b.assumeNoMMI()
			return
		}
		b.ask(mdp.MMIService, b.mmi.service, func(status string, _ [][]byte) {
			b.askWhileBusy(status == mdp.MMIFound)
		})
	})
}

// askWhileBusy also takes the waiting request out of the broker's queue.
func (b *Broker) askWhileBusy(sticky bool) {
	s := &b.mmi
	worker, err := b.dial(func(m mdp.Message, _ bool) {
		if m.Kind != mdp.Request {
			return
		}
		b.ask(mdp.MMIService, s.service, func(status string, _ [][]byte) {
			m.Kind = mdp.Reply
			_ = s.worker.Send(m) // unsent, it leaves the broker one idle entry
			s.timer.Stop()
			s.timer = b.loop.After(probeTimeout, s.worker.Close)
			switch {
			case sticky:
				b.setCertainty(link.StickyMMI)
			case status == mdp.MMIFound:
				b.setCertainty(link.StandardMMI)
			default:
				b.setCertainty(link.IdleOnly)
			}
		})
	})
	if err == nil {
		s.worker, err = worker, worker.Send(mdp.Message{Kind: mdp.Ready, Service: s.service})
	}
	if err != nil {
		b.warn("cannot find out how the broker tells of workers", err)
	}
}

func (b *Broker) assumeNoMMI() {
	b.mmi.timer.Stop()
	b.startStaleCleanup()
	b.setCertainty(link.NoMMI)
}

func (b *Broker) setCertainty(certainty link.Certainty) {
	b.mmi.certainty = certainty
	b.setActive(true)
	b.poll()
}
