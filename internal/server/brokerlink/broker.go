// Package brokerlink attaches Titanic to a Majordomo broker over sockets: as many
// workers for its own services, and as many clients for the dispatcher.
// Everything in it runs on the server's socket loop.
package brokerlink

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/client/workerpool"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

// Config describes one broker.
type Config struct {
	Endpoint  string
	Dialect   mdp.Dialect
	Heartbeat time.Duration
	MaxSize   int64 // of a message that is received
	// Disconnect sends DISCONNECT on stopping even if the broker is not Titanic's.
	Disconnect bool
	// OnWaitersFull is called when a shortage of descriptors leaves no
	// registration free for another titanic.wait or titanic.work request.
	OnWaitersFull func()
	Curve         *curve.Client
	Log           *slog.Logger
}

// Broker is the connection to one broker, and the dispatcher's link.Link to it.
//
// One probe tells whether the broker is there and carries the management
// questions. When its connection ends, all that the broker held is taken as lost.
type Broker struct {
	loop   *socket.Loop
	config Config
	log    *slog.Logger
	events link.Events

	probe                *mdpconn.Probe
	connected            bool
	active               bool
	faults, noHeartbeats socket.Throttle

	distance distance
	mmi      mmiProbe
	watcher  watcher
	requests requests
	pools    map[string]*workerpool.Pool // of Titanic's own services, by name
	stale    *staleCleaner
}

// New returns a Broker that does nothing until Start.
func New(loop *socket.Loop, config Config) *Broker {
	b := &Broker{loop: loop, config: config, log: config.Log.With("broker", config.Endpoint), pools: map[string]*workerpool.Pool{}}
	b.probe = mdpconn.NewProbe(loop, mdpconn.Config{
		Endpoint: config.Endpoint, Dialect: config.Dialect, Curve: config.Curve, MaxSize: config.MaxSize,
		OnMalformed: func(err error) { b.warn("ignoring a message from the broker", err) },
	}, b.onOpen, b.onDown)
	b.watcher = watcher{services: map[string]*link.Presence{}, timer: loop.NewTimer(b.poll)}
	b.requests = requests{
		byID: map[link.RequestID]*request{}, queues: map[string]*sendQueue{},
		pool: mdpconn.NewPool(loop, mdpconn.PoolConfig[*request]{
			Config: b.probe.Config, MaxIdle: maxIdleConns, OnReport: b.onReport, OnReply: b.onReply,
		}),
	}
	return b
}

// Link gives the broker the receiver of its events. It must precede Start.
func (b *Broker) Link(events link.Events) link.Link {
	b.events = events
	return b
}

// Start connects, now or whenever the broker appears, and registers services.
func (b *Broker) Start(services []link.Service) error {
	if err := b.register(services); err != nil {
		return err
	}
	b.probe.Connect()
	b.loop.Every(b.config.Heartbeat, b.askAfterJobs)
	b.loop.After(b.config.Heartbeat, func() {
		if !b.connected {
			b.log.Warn("no broker answers yet; waiting for it")
		}
	})
	return nil
}

// Reached reports whether the broker is connected, even as the passive one of a pair.
func (b *Broker) Reached() bool { return b.active || b.probe.Titanic }

// strandsQueued reports whether the broker may be that of zeromq/majordomo, which hands
// out a waiting request only when another request or worker arrives, not when a worker
// comes free. So nothing of ours should have to wait there.
func (b *Broker) strandsQueued() bool { return b.config.Dialect == mdp.ZProto && !b.probe.Titanic }

func (b *Broker) omitsService() bool { return dialect.Named(b.config.Dialect).OmitsService }

// dial opens a connection that is not monitored. onDown must close it.
func (b *Broker) dial(onMessage func(mdp.Message, bool)) (*mdpconn.Conn, error) {
	return mdpconn.Dial(b.loop, b.probe.Config, mdpconn.Events{OnMessage: onMessage})
}

// onDown closes every connection, so that nothing meant for the old broker
// reaches a restarted one.
func (b *Broker) onDown(cause error) {
	if b.connected {
		b.log.Warn("lost the broker; its jobs will be sent again", "why", cause)
	} else {
		b.warn("cannot connect to the broker; will try again", cause)
	}
	b.connected, b.distance = false, distance{}
	b.mmi.timer.Stop()
	b.mmi.worker.Close()
	b.mmi.echo.Close()
	b.mmi.echoTimer.Stop()
	b.mmi = mmiProbe{wasTitanic: b.mmi.wasTitanic}
	b.allowDisconnect(false)
	b.endStaleCleanup()
	b.watcher.timer.Stop()
	b.setActive(false)
}

func (b *Broker) setActive(active bool) {
	if active == b.active {
		return
	}
	if b.active = active; active {
		b.log.Info("dispatching through the broker", "kind", brokerKinds[b.mmi.certainty])
		if b.strandsQueued() {
			b.log.Info("each service runs one job at a time, as this kind of broker strands waiting requests; titanic broker serves the same workers all at once")
		}
	} else {
		b.dropRequests()
		for service := range b.watcher.services {
			b.watcher.services[service] = nil
		}
	}
	b.events.Up(active)
}

func (b *Broker) warn(message string, err error) {
	if b.faults.Allow() {
		b.log.Warn(message, "error", err)
	}
}

// trace logs a job's request or reply under -v.
func (b *Broker) trace(message, service string, body [][]byte) {
	if b.log.Enabled(context.Background(), slog.LevelDebug) {
		b.log.Debug(message, "service", service, "count", len(body), "frames", fmt.Sprintf("%.128q", body[:min(len(body), 16)]))
	}
}
