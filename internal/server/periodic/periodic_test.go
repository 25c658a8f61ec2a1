package periodic

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

var rules = admission.Rules{MaxSize: 100, Defaults: map[string]wire.Options{"report": {Priority: new(7)}}}

// clockedStore is a real store whose clock, as Run sees it, the test sets.
type clockedStore struct {
	store.Store
	now   atomic.Pointer[time.Time]
	down  atomic.Bool
	reads atomic.Int64
}

func (c *clockedStore) Now(context.Context) (time.Time, error) {
	now := *c.now.Load()
	if c.reads.Add(1); c.down.Load() {
		return time.Time{}, errors.New("the database is away")
	}
	return now, nil
}

func open(t *testing.T, dir string, options store.Options) *clockedStore {
	t.Helper()
	st, err := store.Open(t.Context(), dir, options)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = st.Close() })
	return &clockedStore{Store: st}
}

// justBefore sets the clock so that a ticker looks again within milliseconds.
func (c *clockedStore) justBefore(tick time.Time) { c.now.Store(new(tick.Add(-10 * time.Millisecond))) }

// expect waits until tick is the last, and checks the number of jobs.
func (c *clockedStore) expect(t *testing.T, tick time.Time, count int) []store.Job {
	t.Helper()
	testkit.Until(t, "the tick at "+tick.String(), func() bool {
		last, err := c.LastTick(t.Context(), "hourly")
		return err == nil && last.Equal(tick)
	})
	c.awaitReads(t)
	page, err := c.List(t.Context(), store.Filter{Limit: 100})
	if err != nil || len(page.Jobs) != count {
		t.Fatalf("there are %d jobs, want %d; %v", len(page.Jobs), count, err)
	}
	return page.Jobs
}

// awaitReads waits until the tickers have looked at the clock a few more times.
func (c *clockedStore) awaitReads(t *testing.T) {
	t.Helper()
	reads := c.reads.Load()
	testkit.Until(t, "the clock is read", func() bool { return c.reads.Load() >= reads+3 })
}

func start(t *testing.T, st store.Store, expression string, servers int) (stop func()) {
	job := Job{Name: "hourly", Schedule: schedule(t, expression, ""), Service: "report", Body: testkit.Frames("a", ""), Options: wire.Options{MaxAttempts: 2}}
	return testkit.Background(t, func(ctx context.Context) error {
		var running errgroup.Group
		for range servers {
			running.Go(func() error { return Run(ctx, st, rules, []Job{job}, testkit.Log(t)) })
		}
		return running.Wait()
	})
}

func hour(n int) time.Time { return time.Date(2027, 1, 1, n, 0, 0, 0, time.UTC) }

func TestOneJobForEachTickAcrossServersAndRestarts(t *testing.T) {
	for _, expression := range []string{"0 * * * *", "@every 1h"} {
		dir := t.TempDir()
		st := open(t, dir, store.Options{})
		st.justBefore(hour(1))
		stop := start(t, st, expression, 4)
		st.expect(t, *st.now.Load(), 0) // a new schedule has missed nothing
		for n := 1; n <= 3; n++ {
			st.justBefore(hour(n + 1))
			st.expect(t, hour(n), n)
		}
		st.justBefore(hour(2)) // the clock is set back, and then forward
		st.expect(t, hour(3), 3)
		st.justBefore(hour(4))
		st.expect(t, hour(3), 3)
		stop()
		testkit.Must(t, st.Close())

		st = open(t, dir, store.Options{})
		st.justBefore(hour(4))
		stop = start(t, st, expression, 2)
		st.expect(t, hour(3), 3)
		stop()

		st.justBefore(hour(1000))
		start(t, st, expression, 2)
		job := st.expect(t, hour(999), 4)[3] // one job for all that were missed
		body, err := st.Request(t.Context(), job.ID)
		if err != nil || !slices.Equal(testkit.Strings(body), []string{"a", ""}) || job.Priority != 7 || job.MaxAttempts != 2 {
			t.Errorf("the job is %+v with %q; %v", job, body, err)
		}
	}
}

func TestATickOutlastsAFullOrAbsentStore(t *testing.T) {
	st := open(t, t.TempDir(), store.Options{Quota: store.Quota{Jobs: 1}})
	st.justBefore(hour(1))
	st.down.Store(true)
	start(t, st, "@hourly", 1)
	st.awaitReads(t)
	st.down.Store(false)
	st.expect(t, *st.now.Load(), 0)
	st.justBefore(hour(2))
	first := st.expect(t, hour(1), 1)[0]
	st.justBefore(hour(3))
	st.expect(t, hour(1), 1)
	testkit.Must(t, st.Forget(t.Context(), []uuid.UUID{first.ID}))
	st.expect(t, hour(2), 1)
}

func TestAJobThatTheRulesRefuseStopsTheStart(t *testing.T) {
	job := Job{Name: "big", Service: "report", Body: [][]byte{make([]byte, 101)}}
	testkit.WantError(t, Run(t.Context(), nil, rules, []Job{job}, testkit.Log(t)), `"big"`)
}
