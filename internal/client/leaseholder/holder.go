// Package leaseholder is a worker's side of leases: it renews the jobs that the
// worker holds, passes on their progress and checkpoints, ends their contexts
// when the server says so, and hands in their outcomes. It needs no cgo, and
// reaches the server through a function.
//
// A Holder makes two kinds of call, side by side. A renewal lists every lease and
// waits for a stop (renew.go). A delivery carries what must be stored, and is
// repeated until it is acknowledged (deliver.go).
package leaseholder

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/titanic/titanic/internal/transport/wake"
	"github.com/titanic/titanic/internal/wire"
)

const (
	// answerTimeout is how long a call may take beyond its wait. A broker may
	// swallow a request, so several tries must fit in one lease.
	answerTimeout = 4 * time.Second
	// slowestTransfer, in bytes a second, lengthens the timeout of a large call.
	slowestTransfer = 1 << 20
)

// MaxCalls is how many calls a Holder has under way at most.
const MaxCalls = 3

// Work makes one call of the lease exchange. A refusal is a *wire.Error.
type Work func(context.Context, wire.WorkRequest) (wire.WorkResponse, error)

// Holder keeps the leases of one worker. It is safe for concurrent use.
type Holder struct {
	worker string
	work   Work
	log    *slog.Logger

	held, queued wake.Signal
	failing      atomic.Bool // the latest call failed
	endedEarly   atomic.Bool // the latest renewal failed, or was not held for its wait

	mu     sync.Mutex
	leases map[wire.Ticket]*Lease
	outbox
	hurryUntil time.Time // renewals are frequent until then
}

// New returns a Holder that makes no call until Run.
func New(worker string, work Work, log *slog.Logger) *Holder {
	return &Holder{worker: worker, work: work, log: log, held: wake.New(), queued: wake.New(), leases: map[wire.Ticket]*Lease{}}
}

// Run makes the calls until ctx ends. Call Flush before ending it.
func (h *Holder) Run(ctx context.Context) {
	var renewing sync.WaitGroup
	renewing.Go(func() { h.renewLoop(ctx) })
	h.deliverLoop(ctx)
	renewing.Wait()
}

// call makes one call of about size bytes, and acts on the stops in its answer.
func (h *Holder) call(ctx context.Context, request wire.WorkRequest, size int64) (stops []wire.Stop, err error) {
	limit := request.Wait + answerTimeout + time.Duration(size/slowestTransfer)*time.Second
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	request.Worker = h.worker
	response, err := h.work(limited, request)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("the server gave no answer in %v", limit)
	}
	switch {
	case err == nil:
		if h.failing.Swap(false) {
			h.log.Info("the server answers again")
		}
		h.applyStops(response.Stop)
	case ctx.Err() == nil && !isRefusal(err) && !h.failing.Swap(true):
		h.log.Warn("cannot renew leases or hand in outcomes; the jobs go on, and so do the tries", "error", err)
	}
	return response.Stop, err
}

// isRefusal reports whether the same call would be refused again.
func isRefusal(err error) bool {
	refusal, ok := errors.AsType[*wire.Error](err)
	return ok && !refusal.Temporary()
}

// sleep reports whether ctx lasted for d.
func sleep(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}

var namesGiven atomic.Int64

// NewName returns the host's name and the process ID, and a number too for each
// further worker of this process.
func NewName() string {
	host, err := os.Hostname()
	if err != nil || CheckName(host) != nil {
		host = "worker"
	}
	name := fmt.Sprintf("%.50s-%d", host, os.Getpid())
	if n := namesGiven.Add(1); n > 1 {
		return fmt.Sprintf("%s-%d", name, n)
	}
	return name
}

// CheckName says why name cannot be a worker's, or returns nil.
func CheckName(name string) error {
	if name == "" || len(name) > wire.MaxWorkerName || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return fmt.Errorf("%.64q cannot name a worker; use 1 to %d bytes of text, with no control characters", name, wire.MaxWorkerName)
	}
	return nil
}
