// Package tspserver answers the titanic.* services: frames in, store calls,
// frames out. It knows no transport; brokers and Freelance call its handlers.
// It is a part of the server: applications use package tsp.
package tspserver

import (
	"cmp"
	"context"
	"log/slog"
	"sync"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/server/waiters"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

const (
	// writeBatch is the most requests that share one call to the store.
	writeBatch = 1024
	// flowsAtOnce is the most flows that are read and stored together, and so can share a commit.
	flowsAtOnce = 32
	// readers is how many reads may be under way, in each of the two read queues.
	readers = 4
)

// Config is what a Server works with. Log is optional.
type Config struct {
	Store   store.Store // without the wider storage.Store, the services that need that are not offered
	Rules   admission.Rules
	Waiters *waiters.Registry
	Log     *slog.Logger
	// NoWorker, if set, tells whether a service is known to have no worker. It is called off the loop.
	NoWorker func(ctx context.Context, service string) bool
}

// Server holds the services of one store.
type Server struct {
	loop   *socket.Loop
	config Config
	wide   storage.Store // config.Store, or nil

	submits *queue[submitRequest]
	flows   *queue[flowRequest]
	closes  *queue[jobRequest]
	cancels *queue[jobRequest]
	reads   *queue[read]
	// Waiters read through a queue of their own, so that thousands of them
	// delay no other request.
	waitReads *queue[read]

	// These belong to the loop.
	outstanding int // requests that are queued or at the store
	waiting     map[*waiter]struct{}
	onDrained   func()
	refusals    socket.Throttle
}

// replyFunc answers one request, on the loop.
type replyFunc = func(body [][]byte)

var (
	statusOK      = []byte(wire.StatusOK)
	statusPending = []byte(wire.StatusPending)
	statusUnknown = []byte(wire.StatusUnknown)
)

// New makes a Server, which answers while both it and loop run.
func New(loop *socket.Loop, config Config) *Server {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	wide, _ := config.Store.(storage.Store)
	return &Server{
		loop: loop, config: config, wide: wide, waiting: map[*waiter]struct{}{},
		submits: newQueue[submitRequest](loop), flows: newQueue[flowRequest](loop),
		closes: newQueue[jobRequest](loop), cancels: newQueue[jobRequest](loop),
		reads: newQueue[read](loop), waitReads: newQueue[read](loop),
	}
}

// Services returns the handlers for one transport, which can hold up to
// maxWaiters titanic.wait requests at once.
func (s *Server) Services(maxWaiters int) []link.Service {
	limiter := &waitLimiter{server: s, maxFull: maxWaiters / 2}
	services := []link.Service{
		{Name: wire.ServiceRequest, Handler: s.handleRequest},
		{Name: wire.ServiceReply, Handler: s.handleRead(s.lookUpReply)},
		{Name: wire.ServiceClose, Handler: s.handleWrite(s.closes, statusOK)},
		{Name: wire.ServiceSubmit, Handler: s.handleSubmit},
		{Name: wire.ServiceBatch, Handler: s.handleBatch},
		{Name: wire.ServiceWait, Handler: limiter.handleWait},
		{Name: wire.ServiceStatus, Handler: s.handleRead(s.lookUpStatus)},
	}
	if s.wide != nil {
		services = append(services,
			link.Service{Name: wire.ServiceCancel, Handler: s.handleCancel},
			link.Service{Name: wire.ServiceFlow, Handler: s.handleFlow})
	}
	return services
}

// Run makes the store calls until ctx ends. Drain first.
func (s *Server) Run(ctx context.Context) {
	var group sync.WaitGroup
	// One goroutine submits, so jobs are stored in the order that they came.
	group.Go(func() { s.submits.serve(ctx, writeBatch, s.store) })
	group.Go(func() { s.flows.serve(ctx, flowsAtOnce, s.storeFlows) })
	group.Go(func() { s.closes.serve(ctx, writeBatch, s.forget) })
	group.Go(func() { s.cancels.serve(ctx, writeBatch, s.cancel) })
	for range readers {
		group.Go(func() { s.reads.serve(ctx, 1, s.read) })
		group.Go(func() { s.waitReads.serve(ctx, 1, s.read) })
	}
	group.Wait()
}

// Drain ends every wait, present or future, as if its time were up, and calls
// done once no request is unanswered. Call it on the loop.
func (s *Server) Drain(done func()) {
	s.onDrained = sync.OnceFunc(done)
	for w := range s.waiting {
		w.expire()
	}
	s.answered(0)
}

func (s *Server) answered(requests int) {
	if s.outstanding -= requests; s.outstanding == 0 && s.onDrained != nil {
		s.onDrained()
	}
}

// refuse turns an error into a reply, and logs it if it is the server's own.
func (s *Server) refuse(err error) [][]byte {
	refusal := admission.Refusal(err)
	if refusal.Temporary() && s.refusals.Allow() {
		s.config.Log.Error("refusing requests", "error", err)
	}
	return refusal.Frames()
}
