package dispatcher

import (
	"context"
	"log/slog"
	"time"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

// loopEnv is the machine's real env: the Dispatcher's socket loop and store.
type loopEnv Dispatcher

func (e *loopEnv) now() instant { return time.Since(e.start) }

func (e *loopEnv) wallClock() time.Time { return time.Now() }

func (e *loopEnv) claim(call claimCall) {
	e.mu.Lock()
	delete(e.announced, call.Service)
	e.mu.Unlock()
	e.claimQueue = append(e.claimQueue, call)
	(*Dispatcher)(e).startClaims()
}

func (e *loopEnv) settle(outcomes []store.Outcome) { e.settles <- outcomes }

func (e *loopEnv) renew(renewals []storage.Renewal) { e.renewals <- renewals }

func (e *loopEnv) after(d time.Duration, f func()) func() {
	return e.loop.After(d, func() {
		f()
		(*Dispatcher)(e).stepSoon()
	}).Stop
}

func (e *loopEnv) setTimer(service string, at instant) {
	e.timers[service].Stop()
	if at == never {
		delete(e.timers, service)
		return
	}
	e.timers[service] = e.loop.After(at-e.now(), func() {
		e.machine.wake(service)
		(*Dispatcher)(e).stepSoon()
	})
}

func (e *loopEnv) forgetRate(service string, spacing time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.staleRates[service] = spacing
	e.ratesStale.Send()
}

func (e *loopEnv) report(a Attempt) {
	if e.config.OnAttempt != nil {
		e.config.OnAttempt(a)
	}
	if a.Result == Succeeded || a.Result == Snoozed || a.Result == Cancelled {
		return
	}
	// A worker's reason may quote the body, so only debug logs have it.
	attrs := []slog.Attr{
		slog.String("service", a.Job.Service), slog.String("uuid", wire.ID(a.Job.ID).String()),
		slog.Int("attempt", a.Job.Attempts), slog.String("result", string(a.Result)), slog.Bool("final", a.Final),
	}
	ctx, log := context.Background(), e.config.Log
	if log.Enabled(ctx, slog.LevelDebug) {
		log.LogAttrs(ctx, slog.LevelDebug, "an attempt did not succeed", append(attrs, slog.String("reason", a.Reason))...)
	} else if e.failureLog.Allow() {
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

func (e linkEvents) Started(id link.RequestID, worker link.Worker) {
	e.machine.started(id, worker)
	e.stepSoon()
}

func (e linkEvents) Alive(id link.RequestID) {
	e.machine.alive(id)
	e.stepSoon()
}

func (e linkEvents) Silent(id link.RequestID) {
	e.machine.silent(id)
	e.stepSoon()
}

func (e linkEvents) Replied(id link.RequestID, body [][]byte) {
	e.machine.replied(id, body)
	e.stepSoon()
}

func (e linkEvents) Lost(id link.RequestID, loss link.Loss) {
	e.machine.lost(id, loss)
	e.stepSoon()
}
