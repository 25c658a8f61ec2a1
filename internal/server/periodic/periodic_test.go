package periodic

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

var rules = admission.Rules{MaxSize: 100, Defaults: map[string]wire.Options{"report": {Priority: new(7)}}}

// clockedStore is a real store whose clock, as a Scheduler sees it, the test sets.
type clockedStore struct {
	storage.Store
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
		last, err := lastTick(t.Context(), c, "hourly")
		return err == nil && last.At.Equal(tick)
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

func hourly(t *testing.T, expression string) Job {
	return Job{Name: "hourly", Schedule: schedule(t, expression, ""), Service: "report", Body: testkit.Frames("a", ""), Options: wire.Options{MaxAttempts: 2}}
}

func run(t *testing.T, st storage.Store, jobs ...Job) (s *Scheduler, stop func()) {
	s = New(st, testkit.Log(t))
	testkit.Must(t, s.Set(rules, jobs))
	return s, testkit.Background(t, s.Run)
}

func start(t *testing.T, st storage.Store, expression string, servers int) (stop func()) {
	stops := make([]func(), servers)
	for i := range stops {
		_, stops[i] = run(t, st, hourly(t, expression))
	}
	return func() {
		for _, stop := range stops {
			stop()
		}
	}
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

func TestAJobThatTheRulesRefuseIsNamed(t *testing.T) {
	job := Job{Name: "big", Service: "report", Body: [][]byte{make([]byte, 101)}}
	testkit.WantError(t, New(nil, testkit.Log(t)).Set(rules, []Job{job}), `"big"`)
}

func TestEditingOrRestoringAScheduleFiresNothing(t *testing.T) {
	st := open(t, t.TempDir(), store.Options{})
	st.justBefore(hour(1))
	s, stop := run(t, st, hourly(t, "0 * * * *"))
	st.expect(t, *st.now.Load(), 0)
	st.justBefore(hour(2))
	st.expect(t, hour(1), 1)

	testkit.Must(t, s.Set(rules, []Job{hourly(t, "0,30 * * * *")})) // 01:30 has passed
	st.expect(t, *st.now.Load(), 1)
	testkit.Must(t, s.Set(rules, nil))
	testkit.Until(t, "the schedule is forgotten", func() bool {
		known, err := s.knownSchedules(t.Context())
		return err == nil && len(known) == 0
	})
	stop()

	st.justBefore(hour(9))
	run(t, st, hourly(t, "0,30 * * * *"))
	st.expect(t, *st.now.Load(), 1)
	st.justBefore(hour(9).Add(30 * time.Minute))
	st.expect(t, hour(9), 2)
}

func TestTicksOfDataWithNoSchedulesAreMadeUp(t *testing.T) {
	st := open(t, t.TempDir(), store.Options{})
	testkit.Must(t, st.Submit(t.Context(), []store.Submission{{Service: "report", Tick: store.Tick{Name: "hourly", At: hour(1)}}})[0].Err)
	st.justBefore(hour(5))
	start(t, st, "@hourly", 1)
	st.expect(t, hour(4), 1)
}

func TestTicksGoOnAfterAClockThatWasAheadIsPutRight(t *testing.T) {
	st := open(t, t.TempDir(), store.Options{})
	st.justBefore(hour(25))
	start(t, st, "@hourly", 3)
	st.expect(t, *st.now.Load(), 0)
	st.justBefore(hour(2))
	st.expect(t, *st.now.Load(), 0)
	st.justBefore(hour(3))
	st.expect(t, hour(2), 1)
	st.justBefore(hour(24)) // the wrong tick is near again
	st.expect(t, hour(23), 2)
}

func TestOverlapSkipWaitsForTheLastJob(t *testing.T) {
	st, job := open(t, t.TempDir(), store.Options{}), hourly(t, "@hourly")
	job.SkipOverlap = true
	st.justBefore(hour(1))
	s, _ := run(t, st, job)
	st.expect(t, *st.now.Load(), 0)
	st.justBefore(hour(2))
	first := st.expect(t, hour(1), 1)[0]
	st.justBefore(hour(3))
	st.expect(t, hour(2), 1)
	states, err := s.List(t.Context())
	testkit.Must(t, err)
	if got := states[0]; got.Last.Job != first.ID || !got.Last.At.Equal(hour(1)) || !got.Next.Equal(hour(3)) {
		t.Errorf("the state is %+v", got)
	}

	_, err = st.Cancel(t.Context(), []uuid.UUID{first.ID})
	testkit.Must(t, err)
	st.justBefore(hour(4))
	st.expect(t, hour(3), 2)
	_, err = s.RunNow(t.Context(), "hourly")
	testkit.Must(t, err)
	st.expect(t, hour(3), 3)
	_, err = s.RunNow(t.Context(), "daily")
	testkit.WantIs(t, err, ErrUnknown)
}
