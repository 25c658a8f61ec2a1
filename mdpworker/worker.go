// Package mdpworker serves a Majordomo (7/MDP) service with a Go function. It
// works for Titanic's jobs and for plain MDP clients, through any broker.
//
// A job comes with a lease on Titanic's broker, and beside any other if it has
// the envelope option. The worker renews the lease, so the job may run for long,
// can be cancelled, and outlives a restart of the server.
package mdpworker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/feed"
	"github.com/titanic/titanic/internal/client/leaseholder"
	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

const (
	// interruptGrace is how long handlers get to return once their context has ended.
	interruptGrace = 5 * time.Second
	// lastFlush is how long a worker that fails waits for its outcomes to be acknowledged.
	lastFlush = time.Second
)

// Config describes a worker. Only Service is required.
type Config struct {
	Service string
	// Brokers are endpoints in order of preference. The worker serves one at a
	// time, and moves on from one that is dead or passive. The default is
	// mdp.DefaultEndpoint.
	Brokers []string
	// Concurrency is how many handlers run at once. The default is 1.
	Concurrency int
	// Heartbeat is best the broker's own, though the worker learns another. The
	// default is mdp.DefaultHeartbeat.
	Heartbeat time.Duration
	// Grace is how long a stop waits before it ends the handlers' context. The
	// default is 30 s.
	Grace time.Duration
	// Disconnect sends DISCONNECT at a stop even to a broker that is not
	// Titanic's. The Guide's Python broker crashes on it.
	Disconnect bool
	// Curve secures the connections. Nil leaves them in the clear.
	Curve *curve.Client
	// Feeds are --feed endpoints that get Request.Progress. Only jobs with no
	// lease need them.
	Feeds []string
	// FeedCurve replaces Curve for Feeds, when their key is not the broker's.
	FeedCurve *curve.Client
	// Log hears of connections, stopped jobs and panics. The default is slog.Default().
	Log *slog.Logger
	// Name stands for the worker in jobs' history, and should be unique. The
	// default is the host's name and the process ID.
	Name string
	// Dialect is what the brokers speak. The default is mdp.MDP01; Titanic's broker takes any.
	Dialect mdp.Dialect
}

type worker struct {
	config   Config
	log      *slog.Logger
	loop     *socket.Loop
	handler  Handler
	handlers context.Context // ends when the Grace is over
	stopping context.Context // ends when it begins
	reporter *feed.Reporter
	leases   *leaseholder.Holder
	exchange *exchange
	attached []func() bool // the detach of finished tasks, oldest first; on the loop
	// faults counts the requests in a row that the worker could not start.
	faults atomic.Int64
	// running holds a token for each handler. Registrations alone do not bound
	// them, as those at a former broker may still be busy.
	running chan struct{}
}

// Run serves until ctx ends, waiting for a broker whenever there is none. It
// then finishes the requests that it holds, hands back the jobs that outlast
// Config.Grace, and returns nil.
//
// It fails if config is wrong, if no broker accepts the key (curve.ErrRefused),
// or if handlers still run five seconds after their context has ended.
func Run(ctx context.Context, config Config, handler Handler) error {
	if err := mdp.CheckService(config.Service); err != nil {
		return err
	}
	switch {
	case handler == nil:
		return errors.New("the handler is nil")
	case config.Concurrency < 0 || config.Heartbeat < 0 || config.Grace < 0:
		return errors.New("the worker's Concurrency, Heartbeat or Grace is negative; leave it zero for the default")
	}
	if config.Name == "" {
		config.Name = leaseholder.NewName()
	} else if err := leaseholder.CheckName(config.Name); err != nil {
		return err
	}
	config.Concurrency = max(config.Concurrency, 1)
	config.Grace = cmp.Or(config.Grace, 30*time.Second)
	config.Log = cmp.Or(config.Log, slog.Default())

	w := &worker{
		config: config, log: config.Log.With("service", config.Service), handler: handler,
		running: make(chan struct{}, config.Concurrency),
	}
	var err error
	if len(config.Feeds) > 0 {
		w.reporter, err = feed.NewReporter(feed.Config{Servers: config.Feeds, Curve: cmp.Or(config.FeedCurve, config.Curve), Log: config.Log})
		if err != nil {
			return fmt.Errorf("connect to the feed: %w", err)
		}
		defer w.reporter.Close() //nolint:errcheck // Progress is a hint; losing the last is no failure.
	}
	if w.loop, err = socket.NewLoop(config.Log); err != nil {
		return err
	}
	return w.run(ctx)
}

// run makes the calling goroutine the loop's.
func (w *worker) run(ctx context.Context) error {
	handlers, interrupt := context.WithCancelCause(context.WithoutCancel(ctx))
	defer interrupt(ErrShutdown)
	w.handlers, w.stopping = handlers, ctx

	var background sync.WaitGroup
	defer background.Wait()
	looping, stopLoop := context.WithCancel(context.Background())
	defer stopLoop()
	flushing, stopFlush := context.WithCancel(looping)
	defer stopFlush()
	var failure error
	flush := sync.OnceFunc(func() {
		background.Go(func() {
			w.leases.Flush(flushing)
			stopLoop()
		})
	})
	end := func(err error) {
		failure = cmp.Or(failure, err)
		if flush(); err != nil {
			w.loop.After(lastFlush, stopFlush)
		}
	}

	w.exchange = &exchange{loop: w.loop, pools: map[*mdpconn.Probe]*mdpconn.Pool[*call]{}, calls: map[*call]struct{}{}}
	w.leases = leaseholder.New(w.config.Name, w.exchange.work, w.log)
	selector, err := startSelector(w, end)
	if err != nil {
		w.loop.Close()
		return err
	}
	w.exchange.selector = selector
	background.Go(func() { w.leases.Run(looping) })

	giveUp := func() {
		if len(w.running) == 0 {
			flush()
			stopFlush()
			return
		}
		w.leases.HandBackAll()
		end(fmt.Errorf("%d handlers did not return when their context ended; their requests get no reply", len(w.running)))
	}
	stop := func() {
		selector.stop()
		w.loop.After(w.config.Grace, func() {
			if len(w.running) > 0 {
				w.log.Warn("interrupting the handlers that still run", "handlers", len(w.running), "grace", w.config.Grace)
			}
			interrupt(ErrShutdown)
			w.loop.After(interruptGrace, giveUp)
		})
	}
	defer context.AfterFunc(ctx, func() { w.loop.Post(stop) })()
	err = w.loop.Run(looping)
	return cmp.Or(err, failure)
}
