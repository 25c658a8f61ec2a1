package dispatcher

import (
	"context"
	"log/slog"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

// surroundings is the Dispatcher as the machine's real world.
type surroundings Dispatcher

func (s *surroundings) now() instant { return time.Since(s.start) }

func (s *surroundings) claim(service string, limit int) {
	s.mu.Lock()
	delete(s.announced, service)
	s.mu.Unlock()
	s.claimQueue = append(s.claimQueue, claimOrder{service, limit})
	(*Dispatcher)(s).startClaims()
}

func (s *surroundings) settle(outcomes []store.Outcome) { s.settles <- outcomes }

func (s *surroundings) alarm(service string, at instant) {
	s.alarms[service].Stop()
	if at == never {
		delete(s.alarms, service)
		return
	}
	s.alarms[service] = s.loop.After(at-s.now(), func() {
		s.machine.wake(service)
		(*Dispatcher)(s).stepSoon()
	})
}

func (s *surroundings) report(a Attempt) {
	if s.config.OnAttempt != nil {
		s.config.OnAttempt(a)
	}
	if a.Result == Succeeded {
		return
	}
	// A worker's reason may quote the body, so only debug logs have it.
	attrs := []slog.Attr{
		slog.String("service", a.Job.Service), slog.String("uuid", wire.ID(a.Job.ID).String()),
		slog.Int("attempt", a.Job.Attempts), slog.String("result", string(a.Result)), slog.Bool("final", a.Final),
	}
	ctx, log := context.Background(), s.config.Log
	if log.Enabled(ctx, slog.LevelDebug) {
		log.LogAttrs(ctx, slog.LevelDebug, "an attempt did not succeed", append(attrs, slog.String("reason", a.Reason))...)
	} else if s.jobFault.Allow() {
		log.LogAttrs(ctx, slog.LevelWarn, "an attempt did not succeed; titanic show gives the reason, and -v logs every one", attrs...)
	}
}

// linkEvents passes one broker's events to the machine.
type linkEvents struct {
	*Dispatcher
	broker int
}

func (e linkEvents) Up(up bool) {
	if !up {
		e.machine.down(e.broker)
		e.stepSoon()
	}
}

func (e linkEvents) Presence(service string, presence link.Presence) {
	e.machine.presence(e.broker, service, presence)
	e.stepSoon()
}

func (e linkEvents) Started(ticket link.RequestID) {
	e.machine.started(ticket)
	e.stepSoon()
}

func (e linkEvents) Replied(ticket link.RequestID, body [][]byte) {
	e.machine.replied(ticket, body)
	e.stepSoon()
}

func (e linkEvents) Lost(ticket link.RequestID, loss link.Loss) {
	e.machine.lost(ticket, loss)
	e.stepSoon()
}
