package brokerlink

import (
	"errors"
	"strconv"
	"time"

	"github.com/titanic/titanic/internal/client/mdpconn"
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
	spread   int // the number of services that the timer was set for
}

// Watch implements link.Link.
func (b *Broker) Watch(service string, on bool) {
	if !on {
		w := &b.watcher
		if delete(w.services, service); b.active && len(w.services) < w.spread/2 && time.Duration(w.spread)*pollPerService > pollInterval {
			w.spread = 0
			w.timer.Reset(pollInterval)
		}
		return
	}
	b.watcher.services[service] = nil
	if b.active {
		b.loop.Post(func() { b.askPresence(service) })
		if len(b.watcher.services) == 1 {
			b.watcher.timer.Reset(pollInterval)
		}
	}
}

// poll asks after every watched service. Its questions also show that the
// broker is alive, which an open connection does not.
func (b *Broker) poll() {
	interval := max(pollInterval, time.Duration(len(b.watcher.services))*pollPerService)
	if b.active && (len(b.watcher.services) == 0 || b.mmi.certainty == link.NoMMI) {
		interval = b.config.Heartbeat
	}
	b.watcher.timer.Reset(interval)
	b.watcher.spread = len(b.watcher.services)

	if b.probe.Overdue(mdp.Liveness * b.config.Heartbeat) {
		b.probe.MarkDown(errors.New("it stopped answering"))
		return
	}
	// A broker with no 8/MMI may keep every question for ever.
	if b.probe.Asking() && b.mmi.certainty != link.NoMMI {
		return
	}
	switch {
	case b.probe.Titanic:
		b.probe.AskRole(b.onRole)
	case !b.probe.Asking() && b.probe.Answered:
		b.ask(mdp.MMIService, b.mmi.service, func(string, [][]byte) {})
	}
	for service := range b.watcher.services {
		b.askPresence(service)
	}
}

func (b *Broker) askPresence(service string) {
	switch {
	case !b.active:
	case b.mmi.certainty == link.NoMMI:
		b.report(service, 0, false)
	case b.probe.Titanic:
		question := mdp.MMIWorkers
		if b.probe.KnowsJobs {
			question = link.PresenceService
		}
		b.ask(question, service, func(_ string, rest [][]byte) {
			workers := 0
			if len(rest) > 0 {
				workers, _ = strconv.Atoi(string(rest[0]))
			}
			b.report(service, max(0, min(workers, maxWorkers)), link.FlagAt(rest, 1))
		})
	default:
		b.ask(mdp.MMIService, service, func(status string, _ [][]byte) {
			if mdpconn.SaysAbsent(status) {
				b.report(service, 0, false)
			} else {
				b.report(service, 1, false)
			}
		})
	}
}

// maxWorkers keeps arithmetic on a broker's count from overflowing.
const maxWorkers = 1 << 20

func (b *Broker) report(service string, workers int, leases bool) {
	presence := link.Presence{Certainty: b.mmi.certainty, Workers: workers, Reports: b.probe.KnowsJobs, Leases: leases}
	if last, watched := b.watcher.services[service]; watched && b.active && (last == nil || *last != presence) {
		b.watcher.services[service] = &presence
		b.events.Presence(service, presence)
	}
}
