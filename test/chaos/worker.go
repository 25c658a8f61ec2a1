package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/titanic/titanic/internal/testing/proc"
	"github.com/titanic/titanic/mdpworker"
)

const (
	workerCommand     = "worker"
	workerConcurrency = 4
	// tick is how often a worker notes that it is still running.
	tick = heartbeat / 5
)

// workIfAsked turns this program into a worker if it was started as
// "worker DIR SERVICE BROKER...".
func workIfAsked() {
	if len(os.Args) < 5 || os.Args[1] != workerCommand {
		return
	}
	fmt.Fprintln(os.Stderr, work(os.Args[2], os.Args[3], os.Args[4:]))
	os.Exit(1)
}

// work serves through mdpworker and, for the slow service, also through the exchange.
func work(dir, service string, brokers []string) error {
	file, err := os.CreateTemp(dir, runsPattern)
	if err != nil {
		return err
	}
	w := &mdpHandler{log: runLog{file}, service: service}
	w.lastTick.Store(now())
	config := mdpworker.Config{Service: service, Brokers: brokers, Concurrency: workerConcurrency, Heartbeat: heartbeat}
	group, ctx := errgroup.WithContext(context.Background())
	group.Go(func() error { return mdpworker.Run(ctx, config, w.handle) })
	if service == slowService {
		group.Go(func() error { return w.watchForFreezes(ctx) })
		group.Go(func() error { return workThroughExchange(ctx, w.log, brokers) })
	}
	return group.Wait()
}

// workTime draws how long a run takes. Some of the slow service's outlast a lease.
func workTime(service string) time.Duration {
	switch roll := rand.N(100); {
	case roll < 4 && service == slowService:
		return rand.N(lease * 3 / 2)
	case roll < 2:
		return rand.N(50 * time.Millisecond)
	}
	return 0
}

// failsOnce draws whether a run asks for a retry.
func failsOnce() bool { return rand.N(500) == 0 }

// mdpHandler answers each request with a new token and the request.
//
// It cannot see mdpworker's renewals. No fault lasts as long as mdpworker's
// lease, so a run counts as live unless this process was frozen, during the run
// or while the request may have been on its way.
type mdpHandler struct {
	log                runLog
	service            string
	lastTick, lastThaw atomic.Int64
}

func (w *mdpHandler) handle(ctx context.Context, request *mdpworker.Request) ([][]byte, error) {
	r := startRun(viaMDP, request.UUID, request.Body)
	for left := workTime(w.service); left > 0; left -= tick {
		if err := proc.Sleep(ctx, min(left, tick)); err != nil {
			return nil, err
		}
		if err := w.write(&r); err != nil {
			return nil, err
		}
	}
	r.ended = now()
	if err := w.write(&r); err != nil {
		return nil, err
	}
	if failsOnce() && request.UUID != "" {
		return nil, errors.New("try again")
	}
	return r.reply(request.Body), nil
}

// write records that a run has got this far.
func (w *mdpHandler) write(r *run) error {
	if at := now(); w.service == slowService && !w.frozenSince(r.started-int64(lease)) {
		r.liveUntil = at
	}
	return w.log.write(*r)
}

func (w *mdpHandler) watchForFreezes(ctx context.Context) error {
	for proc.Sleep(ctx, tick) == nil {
		at := now()
		if at-w.lastTick.Load() > int64(heartbeat) {
			w.lastThaw.Store(at)
		}
		w.lastTick.Store(at)
	}
	return nil
}

func (w *mdpHandler) frozenSince(since int64) bool {
	return now()-w.lastTick.Load() > int64(heartbeat) || w.lastThaw.Load() > since
}
