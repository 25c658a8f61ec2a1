package server

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/broker/binarystar"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server/httpapi"
	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/server/metrics"
	"github.com/titanic/titanic/internal/transport/intake"
	"github.com/titanic/titanic/internal/transport/socket"
)

// Options are what a server needs beside its settings.
type Options struct {
	Log     *slog.Logger
	Version string
	// OnReady, if set, is called once everything listens.
	OnReady func(Addresses)
	// Each value from Reload has the settings, which must be from Load, read again
	// once the server is ready. OnReload, if set, is called around that.
	Reload   <-chan os.Signal
	OnReload func() (done func(error))
}

// Addresses is where a server listens, with the ports that were chosen for 0.
// What is off is empty.
type Addresses struct {
	Broker, HTTP, Feed, Freelance, Trace string
}

// process is what a Titanic server and a lone broker have in common.
type process struct {
	Options
	settings  config.Settings                 // as at the start
	current   atomic.Pointer[config.Settings] // as of the last reload
	loop      *socket.Loop
	metrics   *metrics.Metrics
	addresses Addresses

	broker *broker.Broker // nil beside outside brokers
	pair   *binarystar.Pair
	http   *httpapi.Server // nil if it is off

	// When stopping, front parts (which start new work) end first. Middle parts bring
	// them the workers' last outcomes, and back parts outlive both.
	front, middle, back []part
	// refuse runs as the front parts begin to stop, and drain as the middle ones do.
	refuse  []func()
	drain   func()
	cleanUp []func()
	// reloadJobs is a job server's part of a reload. If it fails, it has changed nothing.
	reloadJobs func(context.Context, *config.Settings) error
}

// part runs until its context ends, and returns an error only if it fails.
type part func(context.Context) error

func newProcess(settings config.Settings, options Options) (*process, error) {
	loop, err := socket.NewLoop(options.Log)
	if err != nil {
		return nil, err
	}
	if err := intake.Limit(loop, options.Log, loop.FavourThroughput); err != nil {
		loop.Close()
		return nil, err
	}
	p := &process{
		Options: options, settings: settings, loop: loop, metrics: metrics.New(options.Version),
		back: []part{loop.Run}, drain: func() {},
	}
	p.current.Store(&p.settings)
	return p, nil
}

// RunBroker runs the Majordomo broker alone until ctx ends.
func RunBroker(ctx context.Context, settings config.Settings, options Options) error {
	p, err := newProcess(settings, options)
	if err != nil {
		return err
	}
	defer p.close()
	if err := p.startBroker(); err != nil {
		return err
	}
	if err := p.listenHTTP(httpapi.Config{Live: p.liveState(func(*live.State) {})}); err != nil {
		return err
	}
	return p.run(ctx)
}

func (p *process) listenHTTP(c httpapi.Config) error {
	s := p.settings
	if s.HTTP == "" {
		return nil
	}
	c = withTokens(c, &s)
	c.CertFile, c.KeyFile, c.Hosts, c.MaxReplySize = s.HTTPTLSCert, s.HTTPTLSKey, s.HTTPHosts, s.MaxReplySize
	c.Metrics, c.Version, c.Log = p.metrics, p.Version, p.Log
	server, err := httpapi.Listen(c)
	if err != nil {
		return err
	}
	p.http = server
	p.addresses.HTTP, p.middle, p.refuse = server.URL(), append(p.middle, server.Run), append(p.refuse, server.Drain)
	return nil
}

func withTokens(c httpapi.Config, s *config.Settings) httpapi.Config {
	c.Address, c.Token, c.ClientToken, c.WorkerToken = s.HTTP, s.HTTPToken, s.HTTPClientToken, s.HTTPWorkerToken
	return c
}

// run serves until ctx ends or a part fails.
func (p *process) run(ctx context.Context) error {
	frontCtx, stopFront := context.WithCancel(ctx)
	defer stopFront()
	middleCtx, stopMiddle := context.WithCancel(context.WithoutCancel(ctx))
	defer stopMiddle()
	backCtx, stopBack := context.WithCancel(context.WithoutCancel(ctx))
	defer stopBack()

	failures := make([]error, len(p.front)+len(p.middle)+len(p.back))
	var front, middle, back sync.WaitGroup
	start := func(ctx context.Context, group *sync.WaitGroup, parts []part, failures []error) {
		for i, run := range parts {
			group.Go(func() {
				if failures[i] = run(ctx); failures[i] != nil {
					stopFront()
				}
			})
		}
	}
	start(backCtx, &back, p.back, failures[len(p.front)+len(p.middle):])
	start(middleCtx, &middle, p.middle, failures[len(p.front):])
	start(frontCtx, &front, p.front, failures)
	p.reportReady()

	p.reloadUntilDone(frontCtx)
	p.Log.Info("stopping")
	for _, refuse := range p.refuse {
		refuse()
	}
	front.Wait()
	stopMiddle()
	p.drain()
	middle.Wait()
	stopBack()
	back.Wait()
	return errors.Join(failures...)
}

func (p *process) reportReady() {
	attrs := []slog.Attr{slog.String("version", p.Version)}
	a := p.addresses
	for _, address := range [][2]string{{"bind", a.Broker}, {"http", a.HTTP}, {"feed", a.Feed}, {"freelance", a.Freelance}, {"trace", a.Trace}} {
		if address[1] != "" {
			attrs = append(attrs, slog.String(address[0], address[1]))
		}
	}
	p.Log.LogAttrs(context.Background(), slog.LevelInfo, "ready", attrs...)
	if p.OnReady != nil {
		p.OnReady(a)
	}
}

func (p *process) close() {
	p.loop.Close()
	for _, f := range slices.Backward(p.cleanUp) {
		f()
	}
}
