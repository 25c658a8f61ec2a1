package dispatcher

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/store"
)

func (s *sim) setPolicy(p Policy) {
	s.config.Services = map[string]Policy{"s": p}
	s.deliver(0, func(m *machine) { m.setPolicies(nil, p) })
}

func (s *sim) wantStartedAfter(t *testing.T, d time.Duration, jobs []*simJob, want int) {
	t.Helper()
	s.run(d)
	started := 0
	for _, j := range jobs {
		started += len(j.runs)
	}
	if started != want {
		t.Fatalf("at %v, %d jobs have started, want %d", s.clock, started, want)
	}
}

func TestANewRateCountsFromTheLastStart(t *testing.T) {
	onEachBroker(t, Config{Services: map[string]Policy{"s": {Rate: 1.0 / 60}}}, 2, func(t *testing.T, s *sim, _ *simBroker) {
		jobs := s.submit("s", 20, time.Millisecond)
		s.wantStartedAfter(t, 20*time.Second, jobs, 1)
		s.setPolicy(Policy{Rate: 1.0 / 60, Concurrency: 9})
		s.wantStartedAfter(t, 30*time.Second, jobs, 1)
		s.setPolicy(Policy{Rate: 1.0 / 200})
		s.wantStartedAfter(t, 140*time.Second, jobs, 1)
		s.wantStartedAfter(t, 20*time.Second, jobs, 2)
		s.setPolicy(Policy{})
		s.finishOnce(t, time.Second, jobs...)

		s.setPolicy(Policy{Rate: 0.1})
		jobs = s.submit("s", 3, time.Millisecond)
		s.wantStartedAfter(t, 8*time.Second, jobs, 0)
		s.wantStartedAfter(t, 4*time.Second, jobs, 1)
	})
}

func TestANewConcurrencyCountsTheAttemptsUnderWay(t *testing.T) {
	onEachBroker(t, Config{Services: map[string]Policy{"s": {Concurrency: 1}}}, 8, func(t *testing.T, s *sim, _ *simBroker) {
		s.finishOnce(t, time.Second, s.submit("s", 1, time.Millisecond)...)
		jobs := s.submit("s", 6, 10*time.Second)
		s.wantStartedAfter(t, 3*time.Second, jobs, 1)
		s.setPolicy(Policy{Concurrency: 3})
		s.wantStartedAfter(t, time.Second, jobs, 3)
		s.setPolicy(Policy{Concurrency: 1})
		s.wantStartedAfter(t, 8*time.Second, jobs, 3)
		s.wantStartedAfter(t, 2*time.Second, jobs, 4)
		s.finishOnce(t, 30*time.Second, jobs...)
	})
}

func TestAScanForgetsOnlyTheServicesWithNoJobs(t *testing.T) {
	s := newSim(1, Config{})
	s.addBroker(link.Counted)
	m := s.machine
	for _, name := range []string{"closed", "waiting", "submitted during the scan"} {
		m.ready(name)
	}
	s.run(time.Second)
	testkit.Same(t, m.doubt(), true)
	m.ready("submitted during the scan")
	m.scanned([]store.Service{{Name: "closed"}, {Name: "waiting", Counts: store.Counts{Pending: 1}}}, false)
	m.step()
	testkit.Same(t, slices.Sorted(maps.Keys(m.services)), []string{"submitted during the scan", "waiting"})
}
