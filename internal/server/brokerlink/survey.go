package brokerlink

import (
	"crypto/rand"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

// surveyPatience is how long a broker has to show that it answers questions.
// Jobs then go out blindly, until it does.
const surveyPatience = time.Second

// survey finds out, on each connection, how far a broker's word on workers can
// be trusted. Titanic's broker says so itself. Any other is tried with a
// throwaway service: asked about before anything is sent to it, then with a
// request waiting, then while its only worker is busy.
type survey struct {
	certainty link.Certainty
	ours      bool
	// wasOurs outlives the connection. A blind request to a Binary Star broker
	// that is only slow to answer would be a vote.
	wasOurs bool

	service string
	worker  *socket.Socket
	timer   *socket.Timer
}

func (s *survey) kind() string {
	if s.ours {
		return "Titanic's"
	}
	return map[link.Certainty]string{
		link.NoMMI:       "no 8/MMI",
		link.StickyMMI:   "8/MMI that never forgets a service",
		link.IdleOnly:    "8/MMI that overlooks busy workers",
		link.StandardMMI: "8/MMI",
	}[s.certainty]
}

func (b *Broker) startSurvey() {
	s := &b.survey
	s.service = wire.ServicePrefix + "survey." + rand.Text()
	patience := surveyPatience
	if s.wasOurs {
		patience = mdp.Liveness * b.config.Heartbeat
	}
	s.timer = b.loop.After(patience, func() { b.conclude(link.NoMMI) })
	b.ask(mdp.MMIBroker, "", func(status string, rest [][]byte) {
		s.ours = status == mdp.MMIFound && len(rest) > 0
		if s.wasOurs = s.ours; !s.ours {
			b.startSweep()
			b.askBeforeRequest()
			return
		}
		s.timer.Stop()
		s.certainty = link.Counted
		b.allowDisconnect(true)
		b.onRole(status, rest)
		b.poll()
	})
}

func (b *Broker) onRole(_ string, rest [][]byte) {
	b.setUp(len(rest) > 0 && string(rest[0]) == mdp.BrokerActive)
}

func (b *Broker) askBeforeRequest() {
	b.ask(mdp.MMIService, b.survey.service, func(status string, _ [][]byte) {
		if status != mdp.MMINotFound || call(b.control, b.survey.service, nil) != nil {
			b.conclude(link.NoMMI)
			return
		}
		b.ask(mdp.MMIService, b.survey.service, func(status string, _ [][]byte) {
			b.askWhileBusy(status == mdp.MMIFound)
		})
	})
}

// askWhileBusy also takes the waiting request off the broker's hands.
func (b *Broker) askWhileBusy(sticky bool) {
	s := &b.survey
	worker, err := b.dial(func(m mdp.Message, _ bool) {
		if m.Kind != mdp.Request {
			return
		}
		b.ask(mdp.MMIService, s.service, func(status string, _ [][]byte) {
			m.Kind = mdp.Reply
			_ = s.worker.Send(m.Frames()) // unsent, it leaves the broker one idle entry
			s.timer.Stop()
			s.timer = b.loop.After(surveyPatience, s.worker.Close)
			switch {
			case sticky:
				b.adopt(link.StickyMMI)
			case status == mdp.MMIFound:
				b.adopt(link.StandardMMI)
			default:
				b.adopt(link.IdleOnly)
			}
		})
	}, nil)
	if err == nil {
		s.worker, err = worker, worker.Send(mdp.Message{Kind: mdp.Ready, Service: s.service}.Frames())
	}
	if err != nil {
		b.warn("cannot find out how the broker tells of workers", err)
	}
}

func (b *Broker) conclude(certainty link.Certainty) {
	b.survey.timer.Stop()
	b.startSweep()
	b.adopt(certainty)
}

func (b *Broker) adopt(certainty link.Certainty) {
	b.survey.certainty = certainty
	b.setUp(true)
	b.poll()
}

func (b *Broker) endSurvey() {
	b.survey.timer.Stop()
	b.survey.worker.Close()
	b.survey = survey{wasOurs: b.survey.wasOurs}
	b.allowDisconnect(false)
}
