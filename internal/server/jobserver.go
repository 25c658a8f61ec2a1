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
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/tsp/tspserver"
)

// localWaiters is how many requests that wait are held at the built-in
// broker, where each costs only memory.
const localWaiters = 100_000

// drainGrace bounds the wait for requests under way when stopping.
const drainGrace = 1500 * time.Millisecond

// jobServer is a process with a store and a dispatcher.
type jobServer struct {
	*process
	store      storage.Store
	rules      admission.Rules
	waiters    *waiters.Registry
	services   *tspserver.Server
	dispatcher *dispatcher.Dispatcher
	periodic   *periodic.Scheduler
	outside    []*brokerlink.Broker
	freelance  *freelanceserver.Server
	feed       *feedserver.Server
}

// Run serves jobs until ctx ends, and then finishes what is committing.
func Run(ctx context.Context, settings config.Settings, options Options) error {
	p, err := newProcess(settings, options)
	if err != nil {
		return err
	}
	defer p.close()
	j := &jobServer{process: p, rules: rulesOf(p.current.Load)}
	// The store comes first: a second server on the same data must say that,
	// not that a port is taken, and must not register with a broker.
	if err := j.openStore(ctx); err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	j.startJobs()
	j.serveInbox()
	for _, start := range []func() error{j.startPeriodic, j.attachBrokers, j.startFreelance, j.startFeed, j.startHTTP} {
		if err := start(); err != nil {
			return err
		}
	}
	p.refuse, p.drain = append(p.refuse, j.refuseRequests), j.finishRequests
	p.reloadJobs = j.applySettings
	return p.run(ctx)
}

func (j *jobServer) startJobs() {
	j.waiters = waiters.New(j.store)
	j.cleanUp = append(j.cleanUp, j.waiters.Close)
	j.services = tspserver.New(j.loop, tspserver.Config{Store: notifyingStore{j.store, j}, Rules: j.rules, Waiters: j.waiters, Log: j.Log,
		NoWorker: j.liveState(j.describeDispatch).NoWorker()})
	j.dispatcher = dispatcher.New(j.loop, j.store, dispatcher.Config{
		MaxReplySize: j.settings.MaxReplySize, OnAttempt: j.countAttempt, OnProgress: j.publishProgress, Log: j.Log,
	})
	j.dispatcher.SetPolicies(policiesOf(&j.settings))
	j.back = append(j.back, neverFails(j.services.Run))
	j.front = append(j.front, neverFails(j.dispatcher.Run))
}

func (j *jobServer) startPeriodic() error {
	j.periodic = periodic.New(notifyingStore{j.store, j}, j.Log)
	j.front = append(j.front, j.periodic.Run)
	return j.periodic.Set(j.rules, j.settings.Periodic)
}

func (j *jobServer) publishProgress(id uuid.UUID, text string) {
	if j.feed != nil {
		j.feed.SetProgress(id, text)
	}
}

// ownServices returns the titanic.* services for a transport that can hold
// maxWaiters requests to each of those that wait.
func (j *jobServer) ownServices(maxWaiters int) []link.Service {
	return append(j.services.Services(maxWaiters), j.dispatcher.Leases().Service(maxWaiters))
}

func (j *jobServer) hurryWaiters() {
	j.services.HurryWaiters()
	j.dispatcher.Leases().HurryWaiters()
}

func neverFails(run func(context.Context)) part {
	return func(ctx context.Context) error {
		run(ctx)
		return nil
	}
}

func (j *jobServer) countAttempt(a dispatcher.Attempt) {
	outcome := metrics.Retry
	switch {
	case a.Result == dispatcher.Succeeded:
		outcome = metrics.Succeeded
	case a.Result == dispatcher.Cancelled:
		outcome = metrics.Cancelled
	case a.Result == dispatcher.Snoozed:
		outcome = metrics.Snoozed
	case a.Final:
		outcome = metrics.Failed
	case a.Result == dispatcher.TimedOut:
		outcome = metrics.Timeout
	case a.Result == dispatcher.TimeLimit:
		outcome = metrics.TimeLimit
	case a.Result == dispatcher.Lost:
		outcome = metrics.Lost
	}
	j.metrics.AttemptEnded(a.Job.Service, outcome, a.Took, time.Since(a.Job.CreatedAt))
}

func (j *jobServer) attachBrokers() error {
	s := j.settings
	if len(s.Brokers) == 0 {
		if err := j.startBroker(j.ownServices(localWaiters)...); err != nil {
			return err
		}
		j.dispatcher.Attach(j.broker.Link)
	}
	for _, endpoint := range s.Brokers {
		b := brokerlink.New(j.loop, brokerlink.Config{
			Endpoint: endpoint, Dialect: s.Dialect, Heartbeat: s.Heartbeat, MaxSize: socket.Headroom(j.expectedSize()),
			Disconnect: s.SendDisconnect, OnWaitersFull: j.hurryWaiters, Curve: s.CurveClient, Log: j.Log,
		})
		j.dispatcher.Attach(b.Link)
		if err := b.Start(j.ownServices(brokerlink.MaxWaiters)); err != nil {
			return err
		}
		j.outside = append(j.outside, b)
	}
	return nil
}

func (j *jobServer) startFreelance() (err error) {
	s := j.settings
	if len(s.Freelance) == 0 {
		return nil
	}
	j.freelance, err = freelanceserver.Start(j.loop, freelanceserver.Config{
		Endpoint: s.Freelance[0], Identity: s.FreelanceIdentity, MaxSize: s.MaxSize, MaxReplySize: s.MaxReplySize,
		Curve: s.CurveServer, Log: j.Log,
	}, j.ownServices(freelanceserver.MaxWaiters))
	if err == nil {
		j.addresses.Freelance = j.freelance.Endpoint()
	}
	return err
}

func (j *jobServer) startFeed() error {
	s := j.settings
	if len(s.Feed) == 0 {
		return nil
	}
	feed, err := feedserver.New(j.store, feedserver.Config{Endpoint: s.Feed[0], Curve: s.CurveServer, OnProgress: j.dispatcher.Progressed, Log: j.Log})
	if err != nil {
		return err
	}
	j.feed, j.addresses.Feed, j.back = feed, feed.Endpoint(), append(j.back, feed.Run)
	j.cleanUp = append(j.cleanUp, feed.Close)
	return nil
}

func (j *jobServer) startHTTP() error {
	c := httpapi.Config{
		Store: notifyingStore{j.store, j}, Rules: j.rules, Waiters: j.waiters, Work: j.dispatcher.Leases().Work,
		Live: j.liveState(j.describeDispatch), Workers: j.listWorkers,
	}
	if j.feed != nil {
		c.Progress = func(id uuid.UUID) string {
			text, _ := j.feed.Progress(id)
			return text
		}
	}
	j.monitor(&c)
	return j.listenHTTP(c)
}

// refuseRequests turns away all but titanic.work, where a transport can.
func (j *jobServer) refuseRequests() {
	j.loop.Post(func() {
		if j.broker != nil {
			j.broker.StopServing()
		}
		if j.freelance != nil {
			j.freelance.Drain()
		}
	})
}

// finishRequests leaves the outside brokers, and answers the requests that it has.
func (j *jobServer) finishRequests() {
	parts := len(j.outside) + 2
	finished := make(chan struct{}, parts)
	done := func() { finished <- struct{}{} }
	j.dispatcher.Leases().Drain(done)
	j.loop.Post(func() {
		for _, b := range j.outside {
			b.Stop(done)
		}
		j.services.Drain(done)
	})
	timeUp := time.After(drainGrace)
	for range parts {
		select {
		case <-finished:
		case <-j.loop.Stopped():
			return
		case <-timeUp:
			j.Log.Warn("stopping with requests unanswered; their clients will retry")
			return
		}
	}
}
