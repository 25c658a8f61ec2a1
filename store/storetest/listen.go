package storetest

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// recorder records what a listener hears.
type recorder struct {
	s    *subject
	stop func()

	changing, overlapped atomic.Bool

	mu        sync.Mutex
	ready     map[string]bool
	cancelled map[uuid.UUID]bool
	ended     map[uuid.UUID]bool
	changes   map[uuid.UUID][]store.Change
}

func (s *subject) listen() *recorder {
	r := &recorder{
		s: s, ready: map[string]bool{}, ended: map[uuid.UUID]bool{}, cancelled: map[uuid.UUID]bool{}, changes: map[uuid.UUID][]store.Change{},
	}
	addTo := func(set map[uuid.UUID]bool) func([]uuid.UUID) {
		return func(ids []uuid.UUID) {
			r.locked(func() {
				for _, id := range ids {
					set[id] = true
				}
			})
		}
	}
	r.stop = s.Listen(store.Listener{
		Ready: func(service string) { r.locked(func() { r.ready[service] = true }) },
		Ended: addTo(r.ended), Cancelled: addTo(r.cancelled),
		Changed: func(changes []store.Change) {
			if r.changing.Swap(true) {
				r.overlapped.Store(true)
			}
			defer r.changing.Store(false)
			r.locked(func() {
				for _, change := range changes {
					r.changes[change.Job.ID] = append(r.changes[change.Job.ID], change)
				}
			})
		},
	})
	return r
}

func (r *recorder) locked(do func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	do()
}

func (r *recorder) until(what string, condition func() bool) {
	r.s.t.Helper()
	testkit.Until(r.s.t, what, func() (met bool) {
		r.locked(func() { met = condition() })
		return met
	})
}

func (r *recorder) hearsReady(service string, cause func()) {
	r.s.t.Helper()
	r.locked(func() { clear(r.ready) })
	cause()
	r.until("Ready for "+service, func() bool { return r.ready[service] })
}

func (r *recorder) hearsEnded(id uuid.UUID) {
	r.s.t.Helper()
	r.until("Ended", func() bool { return r.ended[id] })
	r.locked(func() { delete(r.ended, id) })
}

// hears waits until a job's latest change has this state, or is its close if
// the state is empty, and returns all of its changes.
func (r *recorder) hears(id uuid.UUID, state store.State) (changes []store.Change) {
	r.s.t.Helper()
	r.until("Changed to "+string(state), func() bool {
		changes = slices.Clone(r.changes[id])
		return len(changes) > 0 && changes[len(changes)-1].Job.State == state
	})
	return changes
}

func listenersHearReadyAndEnded(s *subject) {
	defer s.Listen(store.Listener{})()
	r := s.listen()
	const service = "odd\x00\xff name"
	var id uuid.UUID
	r.hearsReady(service, func() { id = s.add(store.Submission{Service: service}) })
	for _, verdict := range []store.Verdict{store.Unclaim, store.Release, store.Retry} {
		s.sameIDs("claims after Ready", s.claim(service, 1), id)
		r.hearsReady(service, func() { s.settle(store.Outcome{ID: id, Attempt: s.job(id).Attempts, Verdict: verdict}) })
	}
	s.pause(service, true)
	r.hearsReady(service, func() { s.pause(service, false) })
	r.hearsReady(other, func() { s.load(record(other, store.Pending)) })
	r.locked(func() { equal(s, "jobs ended so far", len(r.ended), 0) })

	s.settle(failure(id, "broken"))
	r.hearsEnded(id)
	r.hearsReady(service, func() { s.retryNow(id) })
	s.settle(success(id))
	r.hearsEnded(id)
	many := s.submit(jobs(echo, slices.Repeat([]string{"body"}, 700)...))
	s.forget(many...)
	for _, id := range many {
		r.hearsEnded(id)
	}
}

func listenersHearChangesInOrder(s *subject) {
	r := s.listen()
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
		changes := r.hears(id, job.State)
		s.sameJob("the changed job", changes[len(changes)-1].Job, job)
	}
	s.forget(id)
	changes := r.hears(id, "")
	equal(s, "the close", changes[len(changes)-1], store.Change{Job: store.Job{ID: id, Service: echo}, Closed: true})

	var ids [6]uuid.UUID
	for i := range ids {
		ids[i] = s.add(store.Submission{Service: string(rune('a' + i))})
	}
	faults := together(len(ids), func(i int) (err error) {
		for attempt := 1; attempt <= 8 && err == nil; attempt++ {
			if _, err = s.Claim(s.ctx, string(rune('a'+i)), 1, 100); err == nil {
				err = s.Settle(s.ctx, []store.Outcome{{ID: ids[i], Attempt: attempt, Verdict: store.Release}})
			}
		}
		return err
	})
	for i, id := range ids {
		s.must(faults[i])
		s.settle(success(id))
		stages := map[store.State]int{store.Running: 0, store.Pending: 1, store.Done: 2}
		equal(s, "states are in order", slices.IsSortedFunc(r.hears(id, store.Done), func(a, b store.Change) int {
			return 3*(a.Job.Attempts-b.Job.Attempts) + stages[a.Job.State] - stages[b.Job.State]
		}), true)
	}
	equal(s, "calls overlapped", r.overlapped.Load(), false)
}

func listenersHearTheClock(s *subject) {
	r := s.listen()
	var delayed uuid.UUID
	r.hearsReady(echo, func() { delayed = s.add(store.Submission{Delay: soon}) })
	r.hears(delayed, store.Pending)
	expiring, kept := s.add(store.Submission{TTL: soon}), s.add(store.Submission{Keep: soon})
	s.settle(success(kept))
	r.hearsEnded(expiring)
	r.hears(expiring, store.Failed)
	r.hears(kept, "")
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
