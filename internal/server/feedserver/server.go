// Package feedserver publishes a store's jobs over the Clustered Hashmap
// Protocol (12/CHP). It has a loop of its own and reads the store beside it, so
// that no subscriber can hold up the jobs.
package feedserver

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/transport/intake"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/chp"
	"github.com/titanic/titanic/store"
)

const (
	heartbeat = time.Second
	// joinHeartbeatDelay gathers subscribers that join together under one heartbeat.
	joinHeartbeatDelay = 5 * time.Millisecond
	// subscriberQueue is how far a subscriber may fall behind before it loses
	// updates. It holds several of the largest batches.
	subscriberQueue = 1 << 16
	// maxInput is far above any message that the feed takes, so that an ordinary
	// oversize report is logged and does not end the connection.
	maxInput = 64 << 10
	// inputQueue is what libzmq holds of each client's messages.
	inputQueue = 256
)

// Config describes a Server.
type Config struct {
	// Endpoint is port P. With port 0 or *, three free ports are chosen.
	Endpoint string
	Curve    *curve.Server
	Log      *slog.Logger
	// OnProgress, if set, hears of each report that comes by the feed. It must not block.
	OnProgress func(id uuid.UUID)
}

// Server is the feed. Its exported methods are safe for concurrent use; the
// others run on its loop unless they say otherwise.
type Server struct {
	store store.Store
	log   *slog.Logger
	loop  *socket.Loop

	onProgress func(id uuid.UUID) // or nil

	ctx        context.Context // ends with the server
	cancel     context.CancelFunc
	goroutines sync.WaitGroup
	unlisten   func()

	requests, publisher *socket.Socket
	chain               *chp.Chain
	joinHeartbeat       *socket.Timer

	changes   changes
	counts    counts
	progress  progress
	cache     cache
	snapshots snapshots

	badInput, badStore socket.Throttle
}

// New binds the three ports and starts listening to the store. Run or Close must follow.
func New(jobs store.Store, config Config) (*Server, error) {
	s := &Server{
		store: jobs, log: cmp.Or(config.Log, slog.New(slog.DiscardHandler)), onProgress: config.OnProgress,
		changes:   changes{limit: maxChanges},
		progress:  progress{byJob: map[uuid.UUID]*report{}, limit: maxReports},
		cache:     cache{watched: map[string]*watch{}},
		snapshots: snapshots{asked: map[string][]string{}, streams: make(chan struct{}, maxStreams), readers: make(chan struct{}, maxReaders)},
	}
	var err error
	if s.loop, err = socket.NewLoop(s.log); err != nil {
		return nil, fmt.Errorf("serve the feed: %w", err)
	}
	if err := intake.Limit(s.loop, s.log, nil); err != nil {
		s.loop.Close()
		return nil, fmt.Errorf("serve the feed: %w", err)
	}
	if err := s.bind(config); err != nil {
		s.loop.Close()
		return nil, fmt.Errorf("serve the feed: %w", err)
	}
	// Numbers go on rising across a restart, or a stock client that sits through
	// one would discard all that follows.
	s.chain = chp.NewChain(uint64(max(1, time.Now().UnixMicro())))
	s.ctx, s.cancel = context.WithCancel(context.Background())
	// Heartbeats go on among updates, as those may all be for other subtrees.
	s.loop.Every(heartbeat, s.sendHeartbeat)
	s.joinHeartbeat = s.loop.NewTimer(s.sendHeartbeat)
	s.counts.timer = s.loop.After(0, s.recount)
	s.unlisten = jobs.Listen(store.Listener{
		Changed: func(batch []store.Change) { s.queueChanges(batch, false) },
		Missed:  func() { s.queueChanges(nil, true) },
	})
	return s, nil
}

func (s *Server) bind(config Config) error {
	if !strings.HasPrefix(config.Endpoint, "tcp://") {
		_, err := chp.EndpointsOf(config.Endpoint)
		return err
	}
	if err := socket.CheckEndpoint(config.Endpoint); err != nil {
		return err
	}
	if config.Curve == nil && !socket.IsLoopback(config.Endpoint) {
		return fmt.Errorf("%s is beyond loopback, and the feed reveals the UUIDs that give access to jobs; use 127.0.0.1, or set up CurveZMQ (see titanic keygen --help)",
			config.Endpoint)
	}
	anyPort := strings.HasSuffix(config.Endpoint, ":0") || strings.HasSuffix(config.Endpoint, ":*")
	for tries := 1; ; tries++ {
		if err := s.bindPorts(config); err == nil || !anyPort || tries == 100 {
			return err
		}
	}
}

func (s *Server) bindPorts(config Config) (err error) {
	// A publisher cannot withhold messages from a peer that is connected, so
	// rights are enforced by who may connect to each port.
	var opened []*socket.Socket
	listen := func(endpoint string, options socket.Options) (opening *socket.Socket) {
		if err == nil {
			options.MaxSize, options.ReceiveQueue, options.Server = maxInput, inputQueue, config.Curve
			opening, err = s.loop.Listen(endpoint, options)
			opened = append(opened, opening)
		}
		return opening
	}
	s.requests = listen(config.Endpoint, socket.Options{Type: socket.Router, Needs: curve.Call, SendQueue: snapshotQueue, OnMessage: s.onRequest})
	if err != nil {
		return err
	}
	ports, err := chp.EndpointsOf(s.requests.Endpoint())
	s.publisher = listen(ports.Publisher, socket.Options{Type: socket.XPub, Needs: curve.Call, SendQueue: subscriberQueue, OnMessage: s.onSubscription})
	collector := listen(ports.Collector, socket.Options{Type: socket.Sub, Needs: curve.Work, OnMessage: s.onSet})
	if err == nil {
		return collector.Subscribe("")
	}
	for _, each := range opened {
		each.Close()
	}
	if errors.Is(err, syscall.EADDRINUSE) {
		return fmt.Errorf("it takes the two ports after %s too: %w", config.Endpoint, err)
	}
	return err
}

// Endpoint is port P.
func (s *Server) Endpoint() string { return s.requests.Endpoint() }

// SetAllowedKeys is socket.Loop.SetAllowedKeys for the three ports.
func (s *Server) SetAllowedKeys(ctx context.Context, keys *curve.Server) error {
	return s.loop.Do(ctx, func() { s.loop.SetAllowedKeys(keys) })
}

// Run serves until ctx ends. Once it returns, the store is no longer used.
func (s *Server) Run(ctx context.Context) error {
	defer s.Close()
	return s.loop.Run(ctx)
}

// Close frees a server that is not running.
func (s *Server) Close() {
	if s.ctx.Err() != nil {
		return
	}
	s.unlisten()
	s.cancel()
	s.loop.Close()
	s.goroutines.Wait()
}

func (s *Server) sendHeartbeat() { s.send(chp.Message{Key: chp.Heartbeat}) }

// heartbeatSoon shows a new subscriber that its subscription has arrived.
func (s *Server) heartbeatSoon() {
	if !s.joinHeartbeat.Active() {
		s.joinHeartbeat.Reset(joinHeartbeatDelay)
	}
}

// publish announces a key's new value, or with none its deletion. cause is the
// UUID of the KVSET that asked for it, if one did.
func (s *Server) publish(key string, value, cause []byte) {
	m := s.chain.Next(key, value)
	m.UUID = cause
	s.send(m)
	s.cache.supersede(key)
}

// send never waits: a subscriber whose queue is full loses the message.
func (s *Server) send(m chp.Message) {
	if err := s.publisher.Send(m.Frames()); err != nil {
		s.log.Error("cannot publish to the feed", "error", err)
	}
}

func (s *Server) ignoreInput(err error) {
	if s.badInput.Allow() {
		s.log.Warn("ignored a message to the feed", "error", err)
	}
}

func (s *Server) storeFailed(err error) {
	if s.badStore.Allow() {
		s.log.Warn("the feed cannot read the store, and will try again", "error", err)
	}
}

// status is a job's value. It may be called anywhere.
func status(job store.Job) []byte {
	value, _ := json.Marshal(admission.Status(job)) // fails only for a year past 9999, which no job is given
	return value
}
