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

// muteWarningEvery repeats the warning about a broker that answers nothing at all.
const muteWarningEvery = 30 * time.Second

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

	// echo is awaitEcho's.
	echo      *mdpconn.Conn
	echoTimer *socket.Timer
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
	s.timer = b.loop.After(timeout, b.awaitEcho)
	b.probe.AskRole(func(a mdpconn.Answer) {
		s.echoTimer.Stop()
		b.requests.pool.UseDefaultIDs(b.probe.Titanic) // see askAfterJobs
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
		if !mdpconn.SaysAbsent(status) || b.probe.Conn.Request(b.mmi.service, nil) != nil {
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
			case status == mdp.MMINotFound:
				b.setCertainty(link.IdleOnly)
			default: // its 400 was a refusal of the question
				b.setCertainty(link.NoMMI)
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

// awaitEcho tells a broker with no 8/MMI from one that does not understand us, where
// jobs would spend their attempts for nothing. The first brings our request to our worker.
func (b *Broker) awaitEcho() {
	s := &b.mmi
	if b.probe.Answered {
		b.assumeNoMMI()
		return
	}
	service := s.service + ".echo"
	worker, err := b.dial(func(m mdp.Message, _ bool) {
		if m.Kind != mdp.Request {
			return
		}
		m.Kind = mdp.Reply
		_ = s.echo.Send(m) // unsent, it leaves the broker one busy entry
		s.echoTimer.Stop()
		b.loop.After(probeTimeout, s.echo.Close)
		if !b.probe.Answered {
			b.assumeNoMMI()
		}
	})
	if err != nil {
		b.warn("cannot find out whether the broker answers", err)
		s.timer.Reset(probeTimeout)
		return
	}
	// What is not sent is not answered.
	s.echo, _, _ = worker, worker.Send(mdp.Message{Kind: mdp.Ready, Service: service}), b.probe.Conn.Request(service, nil)
	s.echoTimer = b.loop.After(probeTimeout, func() {
		b.log.Warn("the broker takes connections but answers nothing, so no jobs go to it; " + mdpconn.DialectHint(b.config.Dialect))
		s.echoTimer.Reset(muteWarningEvery)
	})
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
