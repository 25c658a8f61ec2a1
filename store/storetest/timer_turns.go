package storetest

import (
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// servicesTimersTakeTurns has a delay, a TTL and a keep fall due just after very many
// timers of another service. They must be served while some of those still wait.
func servicesTimersTakeTurns(s *subject) {
	const crowd = 4000
	now := s.now()
	due := now.Add(time.Second)
	record := func(service string, job store.Job) store.Record {
		job.ID, job.Service, job.CreatedAt, job.Size = uuid.New(), service, now, 1
		return store.Record{Job: job, Request: [][]byte{{'x'}}}
	}
	var records []store.Record
	for range crowd {
		records = append(records, record(echo, store.Job{State: store.Pending, RunAt: now, ExpiresAt: due}))
	}
	later := due.Add(time.Millisecond)
	kept := record("keep", store.Job{State: store.Failed, RunAt: now, FinishedAt: now, Keep: later.Sub(now)})
	expired := record("ttl", store.Job{State: store.Pending, RunAt: now, ExpiresAt: later})
	delayed := record("delay", store.Job{State: store.Scheduled, RunAt: later})

	// Events are in the order of their commits.
	var ended []uuid.UUID
	readyAfter := 0
	stop := s.Listen(store.Listener{
		Ended: func(ids []uuid.UUID) { ended = append(ended, ids...) },
		Ready: func(service string) {
			if service == "delay" && readyAfter == 0 {
				readyAfter = len(ended) + 1
			}
		},
	})
	_, err := s.Import(s.ctx, slices.Concat([]store.Record{kept, expired, delayed}, records))
	s.must(err)
	testkit.Until(s.t, "all have expired", func() bool { return s.service(echo).Counts.Failed == crowd })
	s.awaitGone(kept.Job.ID)
	s.await(expired.Job.ID, store.Failed)
	s.await(delayed.Job.ID, store.Pending)
	stop()
	slices.Reverse(ended) // The import too tells of the job that had ended.
	for _, id := range []uuid.UUID{kept.Job.ID, expired.Job.ID} {
		at := slices.Index(ended, id)
		equal(s, "served in the first three quarters", at >= 0 && len(ended)-at < crowd*3/4, true)
	}
	equal(s, "ready in the first three quarters", readyAfter > 0 && readyAfter < crowd*3/4, true)
}
