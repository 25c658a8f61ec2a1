// Package periodic submits jobs on cron schedules: one job for each tick,
// across restarts and however many servers share the store.
package periodic

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/transport/backoff"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

const (
	// Timers stand still while a machine sleeps and do not follow a clock that
	// is set, so the store's clock is read at least this often.
	longestSleep = time.Minute

	firstRetry, slowestRetry = 250 * time.Millisecond, 10 * time.Second
)

// Job is submitted at each tick of its schedule.
type Job struct {
	Name     string // the store remembers the last tick under it
	Schedule Schedule
	Service  string
	Body     [][]byte
	Options  wire.Options
}

// Run submits jobs until ctx ends, and then returns nil. It fails only at the
// start, if the rules refuse a job.
//
// Ticks that were missed, because no server ran or the store took no jobs,
// yield one job, for the latest. A name that the store has never seen has
// missed none.
func Run(ctx context.Context, st store.Store, rules admission.Rules, jobs []Job, log *slog.Logger) error {
	tickers := make([]ticker, len(jobs))
	for i, job := range jobs {
		submission, err := rules.Admit(job.Service, job.Options, job.Body)
		if err != nil {
			return fmt.Errorf("periodic job %q: %w", job.Name, err)
		}
		submission.Tick.Name = job.Name
		tickers[i] = ticker{st, job.Schedule, submission, log.With("periodic", job.Name)}
	}
	var running sync.WaitGroup
	for _, t := range tickers {
		running.Go(func() { t.run(ctx) })
	}
	<-ctx.Done()
	running.Wait()
	return nil
}

// ticker serves one Job. The store holds all of its state.
type ticker struct {
	store      store.Store
	schedule   Schedule
	submission store.Submission
	log        *slog.Logger
}

func (t ticker) run(ctx context.Context) {
	for failures := 0; ctx.Err() == nil; {
		sleep, err := t.step(ctx)
		if err == nil {
			failures = 0
		} else if ctx.Err() == nil {
			if failures == 0 {
				t.log.Warn("cannot submit a periodic job; trying until it works", "error", err)
			}
			sleep, failures = backoff.Doubled(firstRetry, slowestRetry, failures), failures+1
		}
		select {
		case <-ctx.Done():
		case <-time.After(sleep):
		}
	}
}

// step submits what is due, and says how long to sleep.
func (t ticker) step(ctx context.Context) (time.Duration, error) {
	last, err := t.store.LastTick(ctx, t.submission.Tick.Name)
	if err != nil {
		return 0, err
	}
	now, err := t.store.Now(ctx)
	if err != nil {
		return 0, err
	}
	if last.IsZero() { // a tick with no job marks where the schedule starts
		return 0, t.submit(ctx, store.Submission{Service: t.submission.Service, Tick: t.submission.Tick}, now)
	}
	if due := t.schedule.latest(last, now); !due.IsZero() {
		return 0, t.submit(ctx, t.submission, due)
	}
	if next := t.schedule.Next(now); !next.IsZero() {
		return min(next.Sub(now), longestSleep), nil
	}
	return longestSleep, nil
}

func (t ticker) submit(ctx context.Context, submission store.Submission, tick time.Time) error {
	submission.Tick.At = tick
	receipt := t.store.Submit(ctx, []store.Submission{submission})[0]
	if errors.Is(receipt.Err, store.ErrTickTaken) { // by another server
		return nil
	}
	if receipt.Err == nil && len(receipt.IDs) > 0 {
		t.log.Info("submitted a periodic job", "tick", tick, "uuid", wire.ID(receipt.IDs[0]))
	}
	return receipt.Err
}
