// Package httpapi serves the health checks, the metrics, the dashboard, and the
// API of clients, workers and operators.
package httpapi

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sync/semaphore"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/server/metrics"
	"github.com/titanic/titanic/internal/server/periodic"
	"github.com/titanic/titanic/internal/server/waiters"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
)

const (
	// Descriptors are shared with libzmq, which copes badly with running out.
	maxConnections = 4096
	// Waits leave connections for the requests that would end them.
	maxWaits       = maxConnections / 4
	maxWorkWaits   = maxConnections / 2
	maxWatchedJobs = 20 * wire.MaxBatch // by requests that wait for many
	maxFrameReads  = 8                  // requests that hold a job's frames in memory
	maxHeaderBytes = 32 << 10

	headerTimeout = 10 * time.Second
	readTimeout   = time.Minute
	workTimeout   = 30 * time.Second // for the store's part in a request
	writeTimeout  = time.Minute
	idleTimeout   = time.Minute
	stopTimeout   = 3 * time.Second
	// briefWait replaces a wait that finds no room, so that its client does not spin.
	briefWait = 250 * time.Millisecond
)

// Config is what a Server needs.
type Config struct {
	Address string // HOST:PORT
	// Token has every right, ClientToken may submit and follow jobs by UUID, and
	// WorkerToken may work. With any set, each request for data needs a token.
	// One is required beyond loopback.
	Token, ClientToken, WorkerToken string
	// CertFile and KeyFile, in PEM, turn TLS on.
	CertFile, KeyFile string
	// Hosts are further names by which clients may call the server.
	Hosts []string

	// Without a Store there are only health checks and metrics, and the rest of
	// this group is not used.
	Store   storage.Store
	Rules   admission.Rules
	Waiters *waiters.Registry
	// Progress returns what a job's worker last reported. It may be nil.
	Progress func(id uuid.UUID) string
	// Work is the lease exchange, which has no route if it is nil. It ends its
	// own waits when the server stops. MaxReplySize bounds its requests.
	Work         func(context.Context, wire.WorkRequest) (wire.WorkResponse, error)
	MaxReplySize int64
	Workers      live.WorkerSource // or nil
	Periodic     *periodic.Scheduler
	Day          *metrics.Day
	Quotas       func() storage.Quotas // the quotas in force

	Metrics *metrics.Metrics
	Live    live.Source
	Version string
	Log     *slog.Logger
}

// Server is a listening HTTP server.
type Server struct {
	config   Config
	listener net.Listener
	tls      *certificate // nil without TLS
	access   *accessControl

	// stopping ends the clients' waits, so that they answer before the server stops.
	stopping    context.Context
	stop        context.CancelFunc
	connections atomic.Int64
	noWorker    func(ctx context.Context, service string) bool

	waits, workWaits, watchedJobs, frameReads, searches *semaphore.Weighted
	// Workers have a budget of their own, so that no flood of jobs keeps replies out.
	submitBodies, rawBodies, selectionBodies, workBodies bodyBudget
}

// Listen checks the settings and takes the port. Follow it with Run or Close.
func Listen(config Config) (*Server, error) {
	address, err := net.ResolveTCPAddr("tcp", config.Address)
	if err != nil {
		return nil, fmt.Errorf("cannot serve HTTP on %q: %w; give --http HOST:PORT, or off", config.Address, err)
	}
	s := &Server{
		config: config, waits: semaphore.NewWeighted(maxWaits), workWaits: semaphore.NewWeighted(maxWorkWaits),
		watchedJobs: semaphore.NewWeighted(maxWatchedJobs), frameReads: semaphore.NewWeighted(maxFrameReads), searches: semaphore.NewWeighted(maxSearches),
		submitBodies:    newBodyBudget(wire.MaxJSONSize(config.Rules.MaxSize), "send less, or raise the server's --max-size"),
		workBodies:      newBodyBudget(wire.MaxJSONSize(config.MaxReplySize), "send fewer outcomes at a time, or fail a job whose reply is over --max-reply-size"),
		selectionBodies: bodyBudget{maxSelectionBody, semaphore.NewWeighted(32 * maxSelectionBody), "send fewer UUIDs at a time"},
	}
	s.noWorker = config.Live.NoWorker()
	s.rawBodies = s.submitBodies
	s.rawBodies.each = config.Rules.MaxSize
	if s.tls, err = loadCertificate(config.CertFile, config.KeyFile, config.Log); err != nil {
		return nil, err
	}
	if s.access, err = newAccessControl(config, address.IP.IsLoopback(), s.tls); err != nil {
		return nil, err
	}
	switch s.listener, err = net.ListenTCP("tcp", address); {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("cannot serve HTTP on %s: %w; stop what uses it, or give --http another port, or off",
			config.Address, syscall.EADDRINUSE)
	case err != nil:
		return nil, fmt.Errorf("cannot serve HTTP: %w; give --http an address of this machine, or off", err)
	}
	if s.tls == nil && !address.IP.IsLoopback() {
		config.Log.Warn("serving HTTP beyond loopback without TLS: the token and the jobs travel in the clear; see --http-tls-cert",
			"address", config.Address)
	}
	s.stopping, s.stop = context.WithCancel(context.Background())
	return s, nil
}

// URL is where the server listens, with no slash at the end.
func (s *Server) URL() string {
	if s.tls != nil {
		return "https://" + s.listener.Addr().String()
	}
	return "http://" + s.listener.Addr().String()
}

// Close frees the port of a server that is not going to Run.
func (s *Server) Close() error {
	s.stop()
	return s.listener.Close()
}

// Drain starts a shutdown: it answers the clients that wait, and from then on
// serves only workers, whose last outcomes are still to come, and health checks.
func (s *Server) Drain() { s.stop() }

// Run serves until ctx ends, and then gives the requests under way a moment to
// finish.
func (s *Server) Run(ctx context.Context) error {
	defer s.stop()
	listener := socket.KeepReserve(s.listener, s.config.Log)
	if s.tls != nil {
		// This offers no HTTP/2, so the bound on connections bounds requests.
		listener = tls.NewListener(listener, &tls.Config{GetCertificate: s.tls.get, MinVersion: tls.VersionTLS12})
	}
	server := &http.Server{
		Handler:           s.handler(),
		ConnState:         s.countConnection,
		MaxHeaderBytes:    maxHeaderBytes,
		ReadHeaderTimeout: headerTimeout,
		ReadTimeout:       readTimeout,
		WriteTimeout:      readTimeout + wire.MaxWait + workTimeout + writeTimeout,
		IdleTimeout:       idleTimeout,
		ErrorLog:          slog.NewLogLogger(s.config.Log.Handler(), slog.LevelWarn),
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return errors.Join(fmt.Errorf("serving HTTP: %w", err), server.Close())
	case <-ctx.Done():
	}
	s.stop()
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	if server.Shutdown(grace) != nil {
		_ = server.Close() // it reports only on the listener, which is closed
	}
	if err := <-failed; !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serving HTTP: %w", err)
	}
	return nil
}

func (s *Server) countConnection(conn net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		if s.connections.Add(1) > maxConnections {
			_ = conn.Close() // its goroutine then fails to read, and reports StateClosed
		}
	case http.StateClosed, http.StateHijacked:
		s.connections.Add(-1)
	}
}
