package server

import (
	"context"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/dispatcher"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/server/brokerlink"
	"github.com/titanic/titanic/internal/server/feedserver"
	"github.com/titanic/titanic/internal/server/freelanceserver"
	"github.com/titanic/titanic/internal/server/httpapi"
	"github.com/titanic/titanic/internal/server/metrics"
	"github.com/titanic/titanic/internal/server/periodic"
	"github.com/titanic/titanic/internal/server/waiters"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/tsp/tspserver"
)

// localWaiters is how many titanic.wait requests are held at the built-in
// broker, where each costs only memory.
const localWaiters = 100_000

// titanic is a job server.
type titanic struct {
	*process
	store      store.Store
	rules      admission.Rules
	waiters    *waiters.Registry
	services   *tspserver.Server
	dispatcher *dispatcher.Dispatcher
	remotes    []*brokerlink.Broker
	freelance  *freelanceserver.Server
	progress   func(uuid.UUID) string
}

// Run serves jobs until ctx ends, and then finishes what is committing.
func Run(ctx context.Context, settings config.Settings, options Options) error {
	p, err := newProcess(settings, options)
	if err != nil {
		return err
	}
	defer p.close()
	t := &titanic{process: p, rules: admission.Rules{MaxSize: settings.MaxSize, Defaults: settings.ServiceDefaults()}}
	// The store comes first: a second server on the same data must say that,
	// not that a port is taken, and must not register with a broker.
	if err := t.openStore(ctx); err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	t.startJobs()
	for _, start := range []func() error{t.attachBrokers, t.startFreelance, t.startFeed, t.startHTTP} {
		if err := start(); err != nil {
			return err
		}
	}
	p.drain = t.finishRequests
	return p.run(ctx)
}

func (t *titanic) openStore(ctx context.Context) (err error) {
	if t.store, err = openStore(ctx, t.settings, t.metrics, t.Log); err != nil {
		return err
	}
	t.cleanUp = append(t.cleanUp, func() {
		if err := t.store.Close(); err != nil {
			t.Log.Error("cannot close the store", "error", err)
		}
	})
	return nil
}

func (t *titanic) startJobs() {
	t.waiters = waiters.New(t.store)
	t.cleanUp = append(t.cleanUp, t.waiters.Close)
	t.services = tspserver.New(t.loop, tspserver.Config{Store: t.entrance(), Rules: t.rules, Waiters: t.waiters, Log: t.Log})
	policies := map[string]dispatcher.Policy{}
	for name, s := range t.settings.Services {
		policy := dispatcher.Policy{Timeout: s.Defaults.Timeout, Concurrency: s.Concurrency, Backoff: s.Backoff, MaxBackoff: s.MaxBackoff}
		if s.Rate.Count > 0 {
			policy.Rate = float64(s.Rate.Count) / s.Rate.Per.Seconds()
		}
		policies[name] = policy
	}
	t.dispatcher = dispatcher.New(t.loop, t.store, dispatcher.Config{
		Defaults: dispatcher.Policy{Timeout: t.settings.Timeout}, Services: policies,
		MaxReplySize: t.settings.MaxReplySize, OnAttempt: t.countAttempt, Log: t.Log,
	})
	t.back = append(t.back, infallible(t.services.Run))
	t.front = append(t.front, infallible(t.dispatcher.Run), func(ctx context.Context) error {
		return periodic.Run(ctx, t.entrance(), t.rules, t.settings.Periodic, t.Log)
	})
}

func infallible(run func(context.Context)) part {
	return func(ctx context.Context) error {
		run(ctx)
		return nil
	}
}

func (t *titanic) countAttempt(a dispatcher.Attempt) {
	outcome := metrics.Retry
	switch {
	case a.Result == dispatcher.Succeeded:
		outcome = metrics.Succeeded
	case a.Final:
		outcome = metrics.Failed
	case a.Result == dispatcher.TimedOut:
		outcome = metrics.Timeout
	case a.Result == dispatcher.Lost:
		outcome = metrics.Lost
	}
	t.metrics.AttemptEnded(a.Job.Service, outcome, a.Took, time.Since(a.Job.CreatedAt))
}

func (t *titanic) attachBrokers() error {
	s := t.settings
	if len(s.Brokers) == 0 {
		if err := t.startBroker(t.services.Services(localWaiters)...); err != nil {
			return err
		}
		t.dispatcher.Attach(t.broker.Link)
	}
	for _, endpoint := range s.Brokers {
		b := brokerlink.New(t.loop, brokerlink.Config{
			Endpoint: endpoint, Heartbeat: s.Heartbeat, MaxSize: socket.Headroom(t.expectedSize()),
			Disconnect: s.SendDisconnect, OnWaitersFull: t.services.HurryWaiters, Curve: s.CurveClient, Log: t.Log,
		})
		t.dispatcher.Attach(b.Link)
		if err := b.Start(t.services.Services(brokerlink.MaxWaiters)); err != nil {
			return err
		}
		t.remotes = append(t.remotes, b)
	}
	return nil
}

func (t *titanic) startFreelance() (err error) {
	s := t.settings
	if len(s.Freelance) == 0 {
		return nil
	}
	t.freelance, err = freelanceserver.Start(t.loop, freelanceserver.Config{
		Endpoint: s.Freelance[0], Identity: s.FreelanceIdentity, MaxSize: s.MaxSize, Curve: s.CurveServer, Log: t.Log,
	}, t.services.Services(freelanceserver.MaxWaiters))
	if err == nil {
		t.addresses.Freelance = t.freelance.Endpoint()
	}
	return err
}

func (t *titanic) startFeed() error {
	s := t.settings
	if len(s.Feed) == 0 {
		return nil
	}
	feed, err := feedserver.New(t.store, feedserver.Config{Endpoint: s.Feed[0], Curve: s.CurveServer, Log: t.Log})
	if err != nil {
		return err
	}
	t.addresses.Feed, t.back = feed.Endpoint(), append(t.back, feed.Run)
	t.cleanUp = append(t.cleanUp, feed.Close)
	t.progress = func(id uuid.UUID) string {
		text, _ := feed.Progress(id)
		return text
	}
	return nil
}

func (t *titanic) startHTTP() error {
	return t.listenHTTP(httpapi.Config{
		Store: t.entrance(), Rules: t.rules, Waiters: t.waiters, Progress: t.progress, Live: t.facts(t.describeDispatch),
	})
}

// finishRequests takes no more requests, and answers those that it has.
func (t *titanic) finishRequests() {
	t.await(len(t.remotes)+1, func(done func()) {
		if t.broker != nil {
			t.broker.StopServing()
		}
		if t.freelance != nil {
			t.freelance.Drain()
		}
		for _, b := range t.remotes {
			b.Stop(done)
		}
		t.services.Drain(done)
	})
}
