package storetest

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/store"
)

func listsFilterAndPage(s *subject) {
	s.sameIDs("an empty store", s.list(store.Filter{Limit: 1}, nil))
	var all []store.Job
	for _, service := range []string{echo, echo + "2", other} {
		for _, id := range s.oneInEachState(service) {
			all = append(all, s.job(id))
		}
		for priority := range 3 {
			all = append(all, s.job(s.add(store.Submission{Service: service, Priority: priority - 1})))
		}
	}
	for _, service := range []string{"", echo, "ech", other} {
		for _, state := range append(store.States(), "") {
			var want []uuid.UUID
			for _, job := range all {
				if (service == "" || service == job.Service) && (state == "" || state == job.State) {
					want = append(want, job.ID)
				}
			}
			for _, limit := range []int{1, 4, 100} {
				s.sameSet("the listing of "+service+"/"+string(state), s.list(store.Filter{Service: service, State: state, Limit: limit}, nil), want...)
			}
		}
	}
	s.list(store.Filter{Limit: 100}, func(page store.Page) {
		for _, job := range page.Jobs {
			s.sameJob("a listed job", job, s.job(job.ID))
		}
	})
	ids := s.submit(jobs("queue", "a", "b", "c", "d", "e"))
	s.sameIDs("oldest first", s.list(store.Filter{Service: "queue", State: store.Pending, Limit: 2}, nil), ids...)
}

func listsSurviveChange(s *subject) {
	for _, filter := range []store.Filter{{Limit: 3}, {Service: echo, State: store.Pending, Limit: 3}} {
		ids := s.submit(jobs(echo, slices.Repeat([]string{"body"}, 20)...))
		// The job that each cursor was made from is closed before the cursor is used.
		listed := s.list(filter, func(page store.Page) {
			if page.Next != "" && len(page.Jobs) > 0 {
				s.forget(page.Jobs[len(page.Jobs)-1].ID)
				s.add(store.Submission{Service: other})
			}
		})
		s.sameSet("the listing", slices.DeleteFunc(listed, func(id uuid.UUID) bool { return !slices.Contains(ids, id) }), ids...)
		s.forget(ids...)
	}
}

func foreignCursorsAreRefused(s *subject) {
	s.submit(jobs(echo, "a", "b", "c"))
	page, err := s.List(s.ctx, store.Filter{Service: echo, State: store.Pending, Limit: 1})
	s.must(err)
	for _, filter := range []store.Filter{
		{Service: other, State: store.Pending, Cursor: page.Next},
		{Service: echo, State: store.Done, Cursor: page.Next},
		{Cursor: "not a cursor"}, {Cursor: "AA"}, {Service: echo, Cursor: "\x00\xff"},
	} {
		filter.Limit = 1
		s.refused("cursor "+filter.Cursor, errorOf(s.List(s.ctx, filter)), store.ErrBadCursor)
	}
}

func servicesAreSummed(s *subject) {
	s.oneInEachState("b")
	s.pause("c", true)
	s.add(store.Submission{Service: "B", Delay: never})
	s.add(store.Submission{Service: "a"})
	var names string
	for _, service := range s.services() {
		names += service.Name
	}
	equal(s, "names", names, "Babc")
	equal(s, "counts", s.service("b").Counts, store.Counts{Scheduled: 1, Pending: 1, Running: 1, Done: 1, Failed: 1})
	equal(s, "bytes", s.service("b").Bytes, 25)
	equal(s, "with none pending, WaitingSince is zero", s.service("B").WaitingSince.IsZero(), true)

	// The oldest job is not first in its queue, and so does not count.
	var records []store.Record
	for _, job := range []struct{ priority, hours int }{{5, 3}, {0, 2}, {0, 1}, {-5, 4}} {
		r := record(echo, store.Pending)
		r.Job.Priority, r.Job.RunAt = job.priority, noon.Add(time.Duration(job.hours)*time.Hour)
		records = append(records, r)
	}
	s.load(records...)
	for i, hours := range []int{2, 2, 1, 4} {
		equal(s, "WaitingSince", s.service(echo).WaitingSince.UTC(), noon.Add(time.Duration(hours)*time.Hour))
		s.sameIDs("claims", s.claim(echo, 1), records[i].Job.ID)
	}
}

func healthIsReported(s *subject) {
	var commits atomic.Int64
	s.reopen(store.Options{OnCommit: func(time.Duration) { commits.Add(1) }})
	s.must(s.Writable(s.ctx))
	before := commits.Load()
	s.add(store.Submission{})
	usage, err := s.Usage(s.ctx)
	s.must(err)
	equal(s, "usage makes sense", usage.Allocated > 0 && usage.Reusable >= 0 && usage.Reusable <= usage.Allocated, true)
	s.between("the store's clock", s.now(), time.Now().Add(-time.Hour), time.Now().Add(time.Hour))
	s.shut()
	equal(s, "OnCommit was called", commits.Load() > before, true)
}
