package storetest

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// ear records what a listener hears.
type ear struct {
	s    *subject
	stop func()

	changing, overlapped atomic.Bool

	mu      sync.Mutex
	ready   map[string]bool
	ended   map[uuid.UUID]bool
	changes map[uuid.UUID][]store.Change
}

func (s *subject) listen() *ear {
	e := &ear{s: s, ready: map[string]bool{}, ended: map[uuid.UUID]bool{}, changes: map[uuid.UUID][]store.Change{}}
	e.stop = s.Listen(store.Listener{
		Ready: func(service string) { e.locked(func() { e.ready[service] = true }) },
		Ended: func(ids []uuid.UUID) {
			e.locked(func() {
				for _, id := range ids {
					e.ended[id] = true
				}
			})
		},
		Changed: func(changes []store.Change) {
			if e.changing.Swap(true) {
				e.overlapped.Store(true)
			}
			defer e.changing.Store(false)
			e.locked(func() {
				for _, change := range changes {
					e.changes[change.Job.ID] = append(e.changes[change.Job.ID], change)
				}
			})
		},
	})
	return e
}

func (e *ear) locked(do func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	do()
}

func (e *ear) until(what string, condition func() bool) {
	e.s.t.Helper()
	testkit.Until(e.s.t, what, func() (met bool) {
		e.locked(func() { met = condition() })
		return met
	})
}

func (e *ear) hearsReady(service string, cause func()) {
	e.s.t.Helper()
	e.locked(func() { clear(e.ready) })
	cause()
	e.until("Ready for "+service, func() bool { return e.ready[service] })
}

func (e *ear) hearsEnded(id uuid.UUID) {
	e.s.t.Helper()
	e.until("Ended", func() bool { return e.ended[id] })
	e.locked(func() { delete(e.ended, id) })
}

// hears waits until a job's latest change has this state, or is its close if
// the state is empty, and returns all of its changes.
func (e *ear) hears(id uuid.UUID, state store.State) (changes []store.Change) {
	e.s.t.Helper()
	e.until("Changed to "+string(state), func() bool {
		changes = slices.Clone(e.changes[id])
		return len(changes) > 0 && changes[len(changes)-1].Job.State == state
	})
	return changes
}

func listenersHearReadyAndEnded(s *subject) {
	defer s.Listen(store.Listener{})()
	e := s.listen()
	const service = "odd\x00\xff name"
	var id uuid.UUID
	e.hearsReady(service, func() { id = s.add(store.Submission{Service: service}) })
	for _, verdict := range []store.Verdict{store.Unclaim, store.Release, store.Retry} {
		s.sameIDs("claims after Ready", s.claim(service, 1), id)
		e.hearsReady(service, func() { s.settle(store.Outcome{ID: id, Attempt: s.job(id).Attempts, Verdict: verdict}) })
	}
	s.must(s.SetPaused(s.ctx, service, true))
	e.hearsReady(service, func() { s.must(s.SetPaused(s.ctx, service, false)) })
	e.hearsReady(other, func() { s.load(record(other, store.Pending)) })
	e.locked(func() { equal(s, "jobs ended so far", len(e.ended), 0) })

	s.settle(failure(id, "broken"))
	e.hearsEnded(id)
	e.hearsReady(service, func() { s.retryNow(id) })
	s.settle(success(id))
	e.hearsEnded(id)
	many := s.submit(jobs(echo, slices.Repeat([]string{"body"}, 700)...))
	s.forget(many...)
	for _, id := range many {
		e.hearsEnded(id)
	}
}

func listenersHearChangesInOrder(s *subject) {
	e := s.listen()
	id := s.add(store.Submission{Key: "k", Priority: 2})
	for _, step := range []func(){
		func() {},
		func() { s.claim(echo, 1) },
		func() { s.settle(store.Outcome{ID: id, Attempt: 1, Verdict: store.Retry, Delay: never}) },
		func() { s.retryNow(id) },
		func() { s.settle(success(id, "reply")) },
	} {
		step()
		job := s.job(id)
		changes := e.hears(id, job.State)
		s.sameJob("the changed job", changes[len(changes)-1].Job, job)
	}
	s.forget(id)
	changes := e.hears(id, "")
	equal(s, "the close", changes[len(changes)-1], store.Change{Job: store.Job{ID: id, Service: echo}, Closed: true})

	var ids [6]uuid.UUID
	for i := range ids {
		ids[i] = s.add(store.Submission{Service: string(rune('a' + i))})
	}
	var faults [len(ids)]error
	together(len(ids), func(i int) {
		for attempt := 1; attempt <= 8 && faults[i] == nil; attempt++ {
			if _, faults[i] = s.Claim(s.ctx, string(rune('a'+i)), 1, 100); faults[i] == nil {
				faults[i] = s.Settle(s.ctx, []store.Outcome{{ID: ids[i], Attempt: attempt, Verdict: store.Release}})
			}
		}
	})
	for i, id := range ids {
		s.must(faults[i])
		s.settle(success(id))
		stages := map[store.State]int{store.Running: 0, store.Pending: 1, store.Done: 2}
		equal(s, "states are in order", slices.IsSortedFunc(e.hears(id, store.Done), func(a, b store.Change) int {
			return 3*(a.Job.Attempts-b.Job.Attempts) + stages[a.Job.State] - stages[b.Job.State]
		}), true)
	}
	equal(s, "calls overlapped", e.overlapped.Load(), false)
}

func listenersHearTheClock(s *subject) {
	e := s.listen()
	var delayed uuid.UUID
	e.hearsReady(echo, func() { delayed = s.add(store.Submission{Delay: soon}) })
	e.hears(delayed, store.Pending)
	expiring, kept := s.add(store.Submission{TTL: soon}), s.add(store.Submission{Keep: soon})
	s.settle(success(kept))
	e.hearsEnded(expiring)
	e.hears(expiring, store.Failed)
	e.hears(kept, "")
}

func listenersStop(s *subject) {
	stopped, staying := s.listen(), s.listen()
	stopped.stop()
	id := s.add(store.Submission{})
	s.settle(success(id))
	staying.hearsEnded(id)
	staying.hears(id, store.Done)
	s.shut()
	staying.stop()
	stopped.locked(func() { equal(s, "calls after stop", len(stopped.ready)+len(stopped.ended)+len(stopped.changes), 0) })
}
