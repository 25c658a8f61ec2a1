package periodic

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/backoff"
	"github.com/titanic/titanic/internal/wire"
)

const (
	// Timers stand still while a machine sleeps and do not follow a clock that
	// is set, so the store's clock is read at least this often.
	longestSleep = time.Minute
	// A last tick further ahead than this came from a wrong clock. One that is
	// nearer is waited for, so that a small correction repeats no job.
	longestSetBack = 3 * time.Hour

	firstRetry, slowestRetry = 250 * time.Millisecond, 10 * time.Second
)

// ticker serves one Job. The store holds all of its state.
type ticker struct {
	store      storage.Store
	job        Job
	submission storage.Submission
	log        *slog.Logger
	warnedOf   time.Time // the last tick that was found ahead of the clock
}

// repeat calls step, and sleeps as long as it says, until ctx ends.
func repeat(ctx context.Context, log *slog.Logger, step func(context.Context) (time.Duration, error)) {
	for failures := 0; ctx.Err() == nil; {
		sleep, err := step(ctx)
		if err == nil {
			failures = 0
		} else if ctx.Err() == nil {
			if failures == 0 {
				log.Warn("cannot submit a periodic job; trying until it works", "error", err)
			}
			sleep, failures = backoff.Doubled(firstRetry, slowestRetry, failures), failures+1
		}
		select {
		case <-ctx.Done():
		case <-time.After(sleep):
		}
	}
}

// tickSeries is the last tick of a periodic job. The store lets ticks only
// rise, so going back in time takes a series under a further name, on which all
// servers agree because they count the same way.
type tickSeries struct {
	storage.Tick
	nextName string
}

func lastTick(ctx context.Context, st storage.Store, job string) (tickSeries, error) {
	last := tickSeries{Tick: storage.Tick{Name: job}, nextName: job}
	for n := 1; ; n++ {
		at, err := st.LastTick(ctx, last.nextName)
		if err != nil || at.IsZero() {
			return last, err
		}
		last = tickSeries{storage.Tick{Name: last.nextName, At: at}, fmt.Sprintf("%s\x00%d", job, n)}
	}
}

// step submits what is due, and says how long to sleep.
func (t *ticker) step(ctx context.Context) (time.Duration, error) {
	last, err := lastTick(ctx, t.store, t.job.Name)
	if err != nil {
		return 0, err
	}
	now, err := t.store.Now(ctx)
	if err != nil {
		return 0, err
	}
	switch ahead := last.At.Sub(now); {
	case last.At.IsZero():
		return 0, t.mark(ctx, storage.Tick{Name: last.Name, At: now})
	case ahead > longestSetBack:
		t.log.Warn("the last tick is far ahead, so the clock was wrong or is now; ticks go on from the present", "tick", last.At)
		return 0, t.mark(ctx, storage.Tick{Name: last.nextName, At: now})
	case ahead > time.Second && !last.At.Equal(t.warnedOf):
		t.warnedOf = last.At
		t.log.Warn("the clock was set back; ticks go on after the last one", "tick", last.At)
	}
	if due := t.job.Schedule.latest(last.At, now); !due.IsZero() {
		return 0, t.fire(ctx, storage.Tick{Name: last.Name, At: due})
	}
	if next := t.job.Schedule.Next(now); !next.IsZero() {
		return min(next.Sub(now), longestSleep), nil
	}
	return longestSleep, nil
}

// skipPast uses up all ticks until now.
func (t *ticker) skipPast(ctx context.Context) error {
	last, err := lastTick(ctx, t.store, t.job.Name)
	if err != nil {
		return err
	}
	now, err := t.store.Now(ctx)
	if err != nil {
		return err
	}
	return t.mark(ctx, storage.Tick{Name: last.Name, At: now})
}

// mark records a tick with no job.
func (t *ticker) mark(ctx context.Context, tick storage.Tick) error {
	return unlessTaken(t.store.Submit(ctx, []storage.Submission{{Service: t.job.Service, Tick: tick}})[0].Err)
}

// unlessTaken drops the error that says that another server came first.
func unlessTaken(err error) error {
	if errors.Is(err, storage.ErrTickTaken) {
		return nil
	}
	return err
}

func (t *ticker) fire(ctx context.Context, tick storage.Tick) error {
	if t.job.SkipOverlap {
		last, err := t.lastRun(ctx)
		if err != nil {
			return err
		}
		open, err := t.store.Unfinished(ctx, []uuid.UUID{last.Job})
		if err != nil {
			return err
		}
		if len(open) > 0 {
			t.log.Info("skipped a tick, as the last job has not ended", "tick", tick.At, "uuid", wire.ID(last.Job))
			return t.mark(ctx, tick)
		}
	}
	_, err := t.submit(ctx, tick)
	return unlessTaken(err)
}

// submit stores the job. A tick with no name only dates it.
func (t *ticker) submit(ctx context.Context, tick storage.Tick) (uuid.UUID, error) {
	// A stop between the two writes would lose track of the job.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), slowestRetry)
	defer cancel()
	submission := t.submission
	submission.Tick = tick
	receipt := t.store.Submit(ctx, []storage.Submission{submission})[0]
	if receipt.Err != nil {
		return uuid.Nil, receipt.Err
	}
	id := receipt.IDs[0]
	t.log.Info("submitted a periodic job", "tick", tick.At, "uuid", wire.ID(id))
	if err := setJSON(ctx, t.store, t.lastRunValue(), LastRun{At: tick.At, Job: id}); err != nil {
		t.log.Warn("cannot record which job is the last; the next tick may overlap it", "error", err)
	}
	return id, nil
}

func (t *ticker) lastRunValue() string { return "periodic/last/" + t.job.Name }

func (t *ticker) lastRun(ctx context.Context) (LastRun, error) {
	return getJSON[LastRun](ctx, t.store, t.lastRunValue())
}
