package dispatcher

import (
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

func (s *sim) submitIn(group string, takes time.Duration) *simJob {
	return s.store.submit(simJob{Job: store.Job{Service: "s", Group: group}, takes: takes})
}

func TestGroupConcurrencyCountsAttemptsThatOutliveTheirClaims(t *testing.T) {
	for name, end := range map[string]func(*simStore, *simJob){
		"timeout": func(*simStore, *simJob) {}, "cancel": (*simStore).cancel, "close": (*simStore).close,
	} {
		t.Run(name, func(t *testing.T) {
			s, b := builtIn(t, Config{Services: map[string]Policy{"s": {GroupConcurrency: 1, Timeout: 10 * time.Second}}})
			b.addWorkers("s", 4)
			first, second := s.submitIn("g", time.Minute), s.submitIn("g", 0)
			s.after(time.Second, func() { end(&s.store, first) })
			s.run(30 * time.Second)
			s.finishOnce(t, time.Second, s.submitIn("other", 0))
			s.finishOnce(t, time.Minute, second)
			about(t, "the group's second job", second.runs[0], time.Minute)
		})
	}
}

func TestOtherServersLearnOfAnOverdueAttemptBeforeItsTimeoutIsStored(t *testing.T) {
	s, b := builtIn(t, Config{Defaults: Policy{Concurrency: 1, SharedLimits: true, Timeout: time.Second}})
	b.addWorkers("s", 1)
	for range 20 {
		job := s.submitIn("g", 2*time.Second)
		s.runUntil(time.Minute, func() bool { return job.Timeouts > 0 })
		testkit.Same(t, s.store.overdue, map[string]int{"g": 1})
		s.finishOnce(t, 2*time.Second, job)
		s.run(time.Second)
		testkit.Same(t, s.store.overdue, nil)
	}
}

// withSpareRequests is a service of one worker whose jobs have been quick so far.
func withSpareRequests(t *testing.T) *sim {
	s, b := builtIn(t, Config{})
	b.addWorkers("s", 1)
	s.finish(t, time.Second, s.submit("s", 20, 100*time.Microsecond)...)
	return s
}

func TestAJobThatCoalescesIsNoSpareRequest(t *testing.T) {
	s := withSpareRequests(t)
	s.submit("s", 1, 200*time.Millisecond)
	job := s.store.submit(simJob{Job: store.Job{Service: "s", Coalesce: "doc"}})
	s.run(20 * time.Millisecond)
	if s.runUntil(170*time.Millisecond, func() bool { return job.State != store.Pending || job.Attempts > 0 }) {
		t.Errorf("the job is %s while the worker is busy", job.State)
	}
	s.finishOnce(t, 20*time.Millisecond, job)
}

func TestSpareRequestsMakeWayForANewGroup(t *testing.T) {
	s := withSpareRequests(t)
	for range 200 {
		s.submitIn("big", 100*time.Millisecond)
	}
	s.run(50 * time.Millisecond)
	if s.machine.makeWayForGroup("s", "big") || !s.machine.makeWayForGroup("s", "small") {
		t.Fatal("only a group with nothing in flight is to take spare requests back")
	}
	testkit.Same(t, s.machine.services["s"].inFlight(), 1)
}
