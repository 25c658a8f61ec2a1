package storetest

import (
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

func record(service string, state store.State) store.Record {
	return store.Record{
		Job:     store.Job{ID: uuid.New(), Service: service, State: state, Size: 4, CreatedAt: noon, RunAt: noon},
		Request: testkit.Frames("body"),
	}
}

func (s *subject) load(records ...store.Record) int {
	s.report.Helper()
	stored, err := s.Import(s.ctx, records)
	s.must(err)
	return stored
}

func importKeepsRecords(s *subject) {
	equal(s, "stored of nothing", s.load(), 0)
	future := s.now().Add(never)
	var records []store.Record
	for _, state := range store.States() {
		r := record(echo, state)
		job := &r.Job
		job.Key, job.Priority, job.Timeout, job.MaxAttempts, job.Envelope = "k", -3, time.Minute, 9, true
		job.Attempts, job.Timeouts, job.LastError = 2, 1, "slow\x00\xff"
		job.StartedAt, job.ExpiresAt = noon.Add(time.Second), future
		if state == store.Scheduled {
			job.RunAt = future
		}
		if state.Final() {
			job.FinishedAt, job.Keep = noon.Add(time.Minute), 1000*never
		}
		if state == store.Done {
			r.Reply, job.Size = testkit.Frames("", "reply"), 9
		}
		records = append(records, r)
	}
	equal(s, "stored", s.load(records...), len(records))
	for _, r := range records {
		if r.Job.State == store.Running {
			r.Job.State = store.Pending
		}
		s.sameJob("the imported job", s.job(r.Job.ID), r.Job)
		s.hasRequest(r.Job.ID, r.Request)
		if r.Job.State == store.Done {
			s.hasReply(r.Job.ID, r.Reply)
		}
	}
	equal(s, "counts", s.service(echo).Counts, store.Counts{Scheduled: 1, Pending: 2, Done: 1, Failed: 1})
	equal(s, "bytes", s.service(echo).Bytes, 25)

	due, expired, spent := record(other, store.Scheduled), record(other, store.Pending), record(other, store.Failed)
	expired.Job.ExpiresAt, spent.Job.FinishedAt, spent.Job.Keep = noon, noon, time.Hour
	s.load(due, expired, spent)
	s.await(due.Job.ID, store.Pending)
	s.await(expired.Job.ID, store.Failed)
	s.awaitGone(spent.Job.ID)
}

func importKeepsOrderAndIgnoresLimits(s *subject) {
	s.reopen(store.Options{Quota: store.Quota{Jobs: 1}})
	owner := s.add(store.Submission{Key: "k"})
	want := []uuid.UUID{owner}
	var records []store.Record
	for range 20 {
		r := record(echo, store.Pending)
		r.Job.Key = "k"
		records, want = append(records, r), append(want, r.Job.ID)
	}
	twin, clash := record(other, store.Failed), record(other, store.Failed)
	twin.Job.ID, clash.Job.ID = records[0].Job.ID, owner
	equal(s, "stored", s.load(append(records, twin, clash)...), 20)
	equal(s, "stored again", s.load(records...), 0)
	s.sameIDs("claims", s.claim(echo, 100), want...)
	equal(s, "services", len(s.services()), 1)

	s.forget(want[2:]...)
	s.sameIDs("the key's owner, after its namesakes closed", []uuid.UUID{s.add(store.Submission{Key: "k"})}, owner)
	s.forget(owner)
	s.reopen(store.Options{})
	equal(s, "an imported key is enforced", s.add(store.Submission{Key: "k"}) == want[1], false)
}
