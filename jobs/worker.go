package jobs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/titanic/titanic/internal/client/leaseholder"
	"github.com/titanic/titanic/internal/wire"
)

// minLease leaves room for a job's first renewal, which may come after a second.
const minLease = 3 * time.Second

// WorkerConfig describes a Worker. The zero value is ready.
type WorkerConfig struct {
	// Concurrency is the most handlers that run at once, of all services. The default is 1.
	Concurrency int
	// Grace is how long handlers may go on once Run's context has ended. The default is 30 s.
	Grace time.Duration
	// Lease is how long the server waits for a worker that has fallen silent, before
	// it retries that worker's jobs. It is from 3 s to 12 h, and the default is 15 s.
	Lease time.Duration
	// NoPrefetch keeps the worker from taking quick jobs ahead of its free slots. If a
	// worker is killed, each job that it has taken spends an attempt, started or not.
	NoPrefetch bool
	// Name tells this worker from others. The default is the host and the process ID.
	Name string
	// Log hears of outages and panics. The default is slog.Default.
	Log *slog.Logger
}

// Worker runs the jobs of the services that it has handlers for.
type Worker struct {
	client *Client
	config WorkerConfig

	mu       sync.Mutex
	handlers map[string]Handler
	mistakes []error // of calls to Handle
	running  bool
}

// NewWorker returns a worker with no handlers. Run reports a mistake in config.
func NewWorker(client *Client, config WorkerConfig) *Worker {
	return &Worker{client: client, config: config, handlers: map[string]Handler{}}
}

// Handle sets a service's handler. Run reports a bad name or a second handler.
// Handle panics while Run is running, as it would have no effect.
func (w *Worker) Handle(service string, handler Handler) {
	w.mu.Lock()
	defer w.mu.Unlock()
	err := checkService(service)
	switch {
	case w.running:
		panic(fmt.Sprintf("jobs: the handler of %q came after Run; call Handle first", service))
	case handler == nil:
		err = fmt.Errorf("the handler of %q is nil", service)
	case w.handlers[service] != nil:
		err = fmt.Errorf("%q has two handlers; give it one", service)
	}
	w.handlers[service], w.mistakes = handler, append(w.mistakes, err)
}

// Run takes jobs and runs them until ctx ends. It waits for a server that is away, and
// keeps its jobs over a restart. It fails if its first call is refused, say for a wrong
// token or certificate.
//
// When ctx ends it takes no more jobs, and returns nil once the handlers have returned
// and their outcomes are stored. After Grace it ends their contexts with [ErrShutdown],
// and their jobs go back with no attempt spent. Five seconds later it gives up on
// handlers that still run, or on a server that is away.
func (w *Worker) Run(ctx context.Context) error {
	r, err := w.start()
	if err != nil {
		return err
	}
	defer func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.running = false
	}()
	return r.run(ctx)
}

func (w *Worker) start() (*runner, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	config := w.config
	config.Concurrency, config.Grace = cmp.Or(config.Concurrency, 1), cmp.Or(config.Grace, 30*time.Second)
	config.Lease, config.Log = cmp.Or(config.Lease, wire.DefaultLease), cmp.Or(config.Log, slog.Default())
	if config.Name == "" {
		config.Name = leaseholder.NewName()
	}
	switch {
	case w.client == nil:
		return nil, errors.New("the worker's client is nil; get one from Dial")
	case w.running:
		return nil, errors.New("the worker is running already; raise its Concurrency instead")
	case len(w.handlers) == 0 || len(w.handlers) > wire.MaxWorkServices:
		return nil, fmt.Errorf("the worker has %d handlers; call Handle for 1 to %d services before Run", len(w.handlers), wire.MaxWorkServices)
	case config.Concurrency < 0 || config.Concurrency > wire.MaxBatch:
		return nil, fmt.Errorf("the worker's Concurrency is %d; use 1 to %d", config.Concurrency, wire.MaxBatch)
	case config.Grace < 0:
		return nil, errors.New("the worker's Grace is negative; leave it zero for the default")
	case config.Lease < minLease || config.Lease > wire.MaxLease:
		return nil, fmt.Errorf("the worker's Lease is %v; use %v to 12h", config.Lease, minLease)
	}
	if err := errors.Join(append(slices.Clip(w.mistakes), leaseholder.CheckName(config.Name))...); err != nil {
		return nil, err
	}
	var services []*handledService
	for name, handler := range w.handlers {
		services = append(services, &handledService{name: name, handler: w.client.wrapHandler(handler)})
	}
	w.running = true
	return newRunner(w.client, config, services), nil
}
