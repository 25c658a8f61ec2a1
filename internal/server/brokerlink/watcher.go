package brokerlink

import (
	"strconv"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// MDP has no way to hear of a new worker, so the broker is asked. The rounds
// spread out as services grow in number, which keeps their cost constant.
const (
	pollInterval   = 100 * time.Millisecond
	pollPerService = 2 * time.Millisecond
)

type watcher struct {
	services map[string]*link.Presence // what was last reported, or nil
	timer    *socket.Timer
}

func (w *watcher) forgetPresence() {
	for service := range w.services {
		w.services[service] = nil
	}
}

// Watch implements link.Link.
func (b *Broker) Watch(service string, on bool) {
	if !on {
		delete(b.watcher.services, service)
		return
	}
	b.watcher.services[service] = nil
	if b.up {
		b.loop.Post(func() { b.look(service) })
		if len(b.watcher.services) == 1 {
			b.watcher.timer.Reset(pollInterval)
		}
	}
}

// poll asks after every watched service. Its questions also show that the
// broker is alive, which an open connection does not.
func (b *Broker) poll() {
	interval := max(pollInterval, time.Duration(len(b.watcher.services))*pollPerService)
	if b.up && (len(b.watcher.services) == 0 || b.survey.certainty == link.NoMMI) {
		interval = b.config.Heartbeat
	}
	b.watcher.timer.Reset(interval)

	if b.questions.overdue(mdp.Liveness * b.config.Heartbeat) {
		b.lose("it stopped answering", 0)
		return
	}
	// A broker with no 8/MMI may keep every question for ever.
	if len(b.questions.asked) > 0 && b.survey.certainty != link.NoMMI {
		return
	}
	switch {
	case b.survey.ours:
		b.ask(mdp.MMIBroker, "", b.onRole)
	case len(b.questions.asked) == 0 && b.questions.answered:
		b.ask(mdp.MMIService, b.survey.service, func(string, [][]byte) {})
	}
	for service := range b.watcher.services {
		b.look(service)
	}
}

func (b *Broker) look(service string) {
	switch {
	case !b.up:
	case b.survey.certainty == link.NoMMI:
		b.report(service, 0)
	case b.survey.ours:
		b.ask(mdp.MMIWorkers, service, func(_ string, rest [][]byte) {
			workers := 0
			if len(rest) > 0 {
				workers, _ = strconv.Atoi(string(rest[0]))
			}
			b.report(service, max(0, min(workers, maxWorkers)))
		})
	default:
		b.ask(mdp.MMIService, service, func(status string, _ [][]byte) {
			if status == mdp.MMINotFound {
				b.report(service, 0)
			} else {
				b.report(service, 1)
			}
		})
	}
}

// maxWorkers keeps arithmetic on a broker's count from overflowing.
const maxWorkers = 1 << 20

func (b *Broker) report(service string, workers int) {
	presence := link.Presence{Certainty: b.survey.certainty, Workers: workers}
	if last, watched := b.watcher.services[service]; watched && b.up && (last == nil || *last != presence) {
		b.watcher.services[service] = &presence
		b.events.Presence(service, presence)
	}
}
