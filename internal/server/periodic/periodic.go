// Package periodic submits jobs on cron schedules: one job for each tick,
// across restarts and however many servers share the store.
package periodic

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/wake"
	"github.com/titanic/titanic/internal/wire"
)

// ErrUnknown is RunNow's answer to a name that no periodic job has.
var ErrUnknown = errors.New("no periodic job has this name")

// schedulesValue names the store's value with the text of each schedule in force.
const schedulesValue = "periodic/schedules"

// Job is submitted at each tick of its schedule.
type Job struct {
	Name        string // the store remembers the last tick under it
	Schedule    Schedule
	Service     string
	Body        [][]byte
	Options     wire.Options
	SkipOverlap bool // a tick gets no job while the last has not ended
}

// State is a periodic job at one moment.
type State struct {
	Job  Job
	Last LastRun
	Next time.Time // zero if no tick is in sight
}

// LastRun is the latest job that a schedule or RunNow submitted. It is zero before the first.
type LastRun struct {
	At  time.Time `json:"at"`
	Job uuid.UUID `json:"job"`
}

// Scheduler runs a server's periodic jobs.
//
// Ticks that were missed, because no server ran or the store took no jobs,
// yield one job, for the latest. A schedule that is new, edited or restored has
// missed none.
type Scheduler struct {
	store   storage.Store
	log     *slog.Logger
	tickers atomic.Pointer[[]*ticker]
	changed wake.Signal
}

// New returns a Scheduler with no jobs.
func New(st storage.Store, log *slog.Logger) *Scheduler {
	s := &Scheduler{store: st, log: log, changed: wake.New()}
	s.tickers.Store(new([]*ticker))
	return s
}

// Set replaces the jobs, before or during Run. If the rules refuse one, nothing changes.
func (s *Scheduler) Set(rules admission.Rules, jobs []Job) error {
	tickers := make([]*ticker, len(jobs))
	for i, job := range jobs {
		submission, err := rules.Admit(job.Service, job.Options, job.Body)
		if err != nil {
			return fmt.Errorf("periodic job %q: %w", job.Name, err)
		}
		tickers[i] = &ticker{store: s.store, job: job, submission: submission, log: s.log.With("periodic", job.Name)}
	}
	s.tickers.Store(&tickers)
	s.changed.Send()
	return nil
}

// Run submits jobs until ctx ends, and then returns nil.
func (s *Scheduler) Run(ctx context.Context) error {
	for {
		select { // The jobs that are read next include this change.
		case <-s.changed:
		default:
		}
		current, stop := context.WithCancel(ctx)
		var running sync.WaitGroup
		running.Go(func() { s.runTickers(current, *s.tickers.Load()) })
		select {
		case <-s.changed:
		case <-ctx.Done():
		}
		stop()
		if running.Wait(); ctx.Err() != nil {
			return nil //nolint:nilerr // Stopping is no failure.
		}
	}
}

func (s *Scheduler) runTickers(ctx context.Context, tickers []*ticker) {
	// Without periodic jobs a store that is away is no news from here.
	log := s.log
	if len(tickers) == 0 {
		log = slog.New(slog.DiscardHandler)
	}
	starting, started := context.WithCancel(ctx)
	defer started()
	repeat(starting, log, func(ctx context.Context) (time.Duration, error) {
		err := s.recordSchedules(ctx, tickers)
		if err == nil {
			started()
		}
		return 0, err
	})
	var running sync.WaitGroup
	for _, t := range tickers {
		running.Go(func() { repeat(ctx, t.log, t.step) })
	}
	running.Wait()
}

// recordSchedules has each schedule that was not in force start from now.
func (s *Scheduler) recordSchedules(ctx context.Context, tickers []*ticker) error {
	known, err := s.knownSchedules(ctx)
	if err != nil {
		return err
	}
	current := map[string]string{}
	for _, t := range tickers {
		current[t.job.Name] = t.job.Schedule.String()
		// Released data has ticks and no schedules, and its missed ticks are still due.
		if known != nil && known[t.job.Name] != current[t.job.Name] {
			if err := t.skipPast(ctx); err != nil {
				return err
			}
		}
	}
	if maps.Equal(known, current) {
		return nil
	}
	return setJSON(ctx, s.store, schedulesValue, current)
}

func (s *Scheduler) knownSchedules(ctx context.Context) (map[string]string, error) {
	return getJSON[map[string]string](ctx, s.store, schedulesValue)
}

// List returns the jobs, in the order of Set.
func (s *Scheduler) List(ctx context.Context) ([]State, error) {
	now, err := s.store.Now(ctx)
	if err != nil {
		return nil, err
	}
	var states []State
	for _, t := range *s.tickers.Load() {
		last, err := t.lastRun(ctx)
		if err != nil {
			return nil, err
		}
		states = append(states, State{Job: t.job, Last: last, Next: t.job.Schedule.Next(now)})
	}
	return states, nil
}

// RunNow submits a periodic job out of turn, even if its last has not ended. No tick is used up.
func (s *Scheduler) RunNow(ctx context.Context, name string) (uuid.UUID, error) {
	for _, t := range *s.tickers.Load() {
		if t.job.Name == name {
			now, err := s.store.Now(ctx)
			if err != nil {
				return uuid.Nil, err
			}
			return t.submit(ctx, storage.Tick{At: now})
		}
	}
	return uuid.Nil, ErrUnknown
}

// getJSON takes a value that is absent or damaged for the zero one.
func getJSON[T LastRun | map[string]string](ctx context.Context, st storage.Store, name string) (value T, err error) {
	text, err := st.Value(ctx, name)
	_ = json.Unmarshal(text, &value)
	return value, err
}

func setJSON[T LastRun | map[string]string](ctx context.Context, st storage.Store, name string, value T) error {
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return st.SetValue(ctx, name, text)
}
