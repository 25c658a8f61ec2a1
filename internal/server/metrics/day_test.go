package metrics

import (
	"context"
	"fmt"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/store/postgres"
)

// dayRig is one store and one clock for several processes.
type dayRig struct {
	storage.Store
	t             *testing.T
	clock         time.Time
	reads, writes atomic.Int64
}

func newDayRig(t *testing.T) *dayRig {
	jobs, err := store.Open(t.Context(), t.TempDir(), store.Options{Log: testkit.Log(t)})
	testkit.Must(t, err)
	t.Cleanup(func() { _ = jobs.Close() }) // one test has closed it
	return &dayRig{Store: jobs, t: t, clock: time.Date(2030, 1, 1, 10, 57, 0, 0, time.UTC)}
}

func (r *dayRig) Value(ctx context.Context, name string) ([]byte, error) {
	r.reads.Add(1)
	return r.Store.Value(ctx, name)
}

func (r *dayRig) SetValue(ctx context.Context, name string, value []byte) error {
	r.writes.Add(1)
	return r.Store.SetValue(ctx, name, value)
}

func (r *dayRig) process() *Day {
	d := NewDay(New(""), r, testkit.Log(r.t))
	d.now = func() time.Time { return r.clock }
	return d
}

func (r *dayRig) save(d *Day) { d.save(r.t.Context(), testkit.Timeout) }

// want checks what a new process sees: the jobs submitted, by steps before the present one.
func (r *dayRig) want(service string, want map[int]uint32) {
	r.t.Helper()
	samples, end, err := r.process().Throughput(r.t.Context(), service)
	testkit.Must(r.t, err)
	testkit.Same(r.t, end.UTC(), r.clock.Truncate(DayStep).Add(DayStep))
	got := map[int]uint32{}
	for i, sample := range samples {
		if sample.Submitted > 0 {
			got[len(samples)-1-i] = sample.Submitted
		}
	}
	testkit.Same(r.t, got, want)
}

func TestADayOutlivesItsProcessesAndNoLonger(t *testing.T) {
	r := newDayRig(t)
	first, second := r.process(), r.process()
	first.metrics.Submitted("mail", 3)
	r.save(first)
	first.metrics.Submitted("mail", 4)
	second.metrics.Submitted("mail", 10)
	second.metrics.Submitted("s\xff", 100)
	r.save(first)
	r.save(second)
	r.clock = r.clock.Add(DayStep) // into the next hour
	first.metrics.Submitted("mail", 1)
	stopped, stop := context.WithCancel(t.Context())
	stop()
	testkit.Must(t, first.Run(stopped))
	r.want("mail", map[int]uint32{1: 17, 0: 1})
	r.want("s\xff", map[int]uint32{1: 100})
	r.want("", map[int]uint32{1: 117, 0: 1})

	r.clock = r.clock.Add(24*time.Hour - DayStep)
	r.want("mail", map[int]uint32{287: 1})
	r.clock = r.clock.Add(time.Hour) // the first hour's values come round again
	r.want("mail", map[int]uint32{})
	first.metrics.Submitted("mail", 2)
	r.save(first)
	r.want("mail", map[int]uint32{0: 2})
	r.save(first)
	testkit.Same(t, len(first.own), 2) // yesterday's rows are let go once they are seen stored
}

func TestServersOnOnePostgreSQLAddUp(t *testing.T) {
	r, url := newDayRig(t), pgtest.New(t).URL()
	var servers []*Day
	for range 3 {
		database, err := postgres.Open(t.Context(), url, store.Options{Log: testkit.Log(t)})
		testkit.Must(t, err)
		t.Cleanup(func() { testkit.Must(t, database.Close()) })
		r.Store = database
		d := r.process()
		d.store, servers = database, append(servers, d)
		d.metrics.Submitted("mail", 5)
	}
	for range servers { // Saves at one moment may undo each other, but each round keeps one more.
		var saving sync.WaitGroup
		for _, d := range servers {
			saving.Go(func() { r.save(d) })
		}
		saving.Wait()
	}
	r.want("mail", map[int]uint32{0: 15})
	r.want("", map[int]uint32{0: 15})
}

func TestADayMendsALostWriteAndThenRests(t *testing.T) {
	r := newDayRig(t)
	d := r.process()
	r.save(d)
	testkit.Same(t, r.reads.Load()+r.writes.Load(), 0)

	d.metrics.Submitted("mail", 3)
	r.save(d)
	for value := range d.own {
		testkit.Must(t, r.SetValue(t.Context(), value.name(), []byte("what a slower server wrote")))
	}
	r.save(d)
	r.want("mail", map[int]uint32{0: 3})

	r.writes.Store(0)
	r.save(d)
	r.reads.Store(0)
	r.save(d)
	testkit.Same(t, r.reads.Load()+r.writes.Load(), 0)
}

func TestADayKeepsTheBusiestOfManyServices(t *testing.T) {
	r := newDayRig(t)
	d := r.process()
	name := func(i int) string { return fmt.Sprint(strings.Repeat("s", 250), i) }
	r.clock = r.clock.Truncate(time.Hour).Add(-DayStep)
	for range stepsPerHour {
		r.clock = r.clock.Add(DayStep)
		for i := range maxTracked {
			d.metrics.Submitted(name(i), 1)
			large := uint32(math.MaxInt32 + i)
			d.metrics.services[name(i)].history.fresh = Sample{large, large, large}
		}
		d.collect()
	}
	r.save(d)
	testkit.Same(t, r.writes.Load(), serviceShards+1)
	r.save(d)
	testkit.Same(t, r.writes.Load(), serviceShards+1)
	for service, want := range map[string]uint32{"": maxTracked, name(0): 0, name(maxTracked - 1): math.MaxInt32 + maxTracked - 1} {
		samples, _, err := r.process().Throughput(t.Context(), service)
		testkit.Must(t, err)
		testkit.Same(t, samples[len(samples)-1].Submitted, want)
	}
}

func TestADayKeepsItsCountsWhileTheStoreFails(t *testing.T) {
	r, working := newDayRig(t), newDayRig(t)
	d := r.process()
	d.metrics.Submitted("mail", 3)
	testkit.Must(t, r.Close())
	r.save(d)
	r.Store = working.Store
	r.save(d)
	r.want("mail", map[int]uint32{0: 3})
}
