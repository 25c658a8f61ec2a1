package storetest

import (
	"slices"
	"sync/atomic"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

func reopeningKeepsEverything(s *subject) {
	ids := s.oneInEachState(echo)
	batch := keyed("k", jobs(other, "a", "b"))
	batched := s.submit(batch)
	s.forget(batched[0])
	s.pause(other, true)
	s.submit(ticked(noon))
	var before []store.Job
	for state, id := range ids {
		if state != store.Running {
			before = append(before, s.job(id))
		}
	}

	s.reopen(store.Options{})
	for _, job := range before {
		s.sameJob("the job", s.job(job.ID), job)
	}
	s.hasReply(ids[store.Done], testkit.Frames("reply"))
	s.isGone(batched[0])
	s.sameIDs("the key", s.submit(batch), batched...)
	s.sameIDs("claims while paused", s.claim(other, 1))
	equal(s, "last tick", s.lastTick("nightly"), noon)
	equal(s, "counts", s.service(echo).Counts, store.Counts{Scheduled: 1, Pending: 2, Done: 1, Failed: 1})
	equal(s, "bytes", s.service(echo).Bytes, 25)

	interrupted := ids[store.Running]
	equal(s, "the attempt counts once at most", s.job(interrupted).Attempts <= 1, true)
	s.ignores(interrupted, everyVerdict(interrupted, 1)...)
	newer := s.add(store.Submission{})
	s.sameIDs("claims", s.claim(echo, 10), interrupted, ids[store.Pending], newer)
}

func reopeningCatchesUpWithTheClock(s *subject) {
	kept := s.add(store.Submission{Keep: soon})
	delayed, expiring := s.add(store.Submission{Delay: soon}), s.add(store.Submission{TTL: soon})
	s.settle(success(kept))
	s.reopen(store.Options{})
	s.await(delayed, store.Pending)
	s.await(expiring, store.Failed)
	s.awaitGone(kept)
}

func closeFinishesWrites(s *subject) {
	const writers = 4
	var acknowledged [writers][]uuid.UUID
	var written atomic.Int64
	closing, refusals := s.Store, make(chan []error, 1)
	go func() {
		refusals <- together(writers, func(w int) error {
			for {
				receipt := closing.Submit(s.ctx, []store.Submission{jobs(echo, "body")})[0]
				if receipt.Err != nil {
					return receipt.Err
				}
				acknowledged[w] = append(acknowledged[w], receipt.IDs...)
				written.Add(1)
			}
		})
	}()
	testkit.Until(s.t, "some writes", func() bool { return written.Load() >= 20 })
	s.reopen(store.Options{})
	for _, err := range testkit.Receive(s.t, "the writers stop", refusals) {
		s.refused("a write after Close", err, store.ErrClosed)
	}
	s.sameSet("jobs", s.list(store.Filter{Limit: 1000}, nil), slices.Concat(acknowledged[:]...)...)
}

func closedStoresRefuse(s *subject) {
	id, closed, full := s.add(store.Submission{}), s.Store, s.full
	s.shut()
	_, _, replyErr := closed.Reply(s.ctx, id)
	calls := map[string]error{
		"Submit":    closed.Submit(s.ctx, []store.Submission{jobs(echo, "body")})[0].Err,
		"Claim":     errorOf(closed.Claim(s.ctx, echo, 1, 1)),
		"Settle":    closed.Settle(s.ctx, []store.Outcome{success(id)}),
		"Forget":    closed.Forget(s.ctx, []uuid.UUID{id}),
		"RetryNow":  errorOf(closed.RetryNow(s.ctx, []uuid.UUID{id})),
		"SetPaused": closed.SetPaused(s.ctx, echo, true),
		"Import":    errorOf(closed.Import(s.ctx, []store.Record{record(echo, store.Pending)})),
		"Job":       errorOf(closed.Job(s.ctx, id)),
		"Request":   errorOf(closed.Request(s.ctx, id)),
		"Reply":     replyErr,
		"List":      errorOf(closed.List(s.ctx, store.Filter{Limit: 1})),
		"Services":  errorOf(closed.Services(s.ctx)),
		"LastTick":  errorOf(closed.LastTick(s.ctx, "nightly")),
		"Writable":  closed.Writable(s.ctx),
	}
	if full != nil {
		calls["Take"] = errorOf(full.Take(s.ctx, storage.ClaimRequest{Service: echo, Limit: 1, Lease: never}))
		calls["Renew"] = errorOf(full.Renew(s.ctx, []storage.Renewal{{ID: id, Token: 1}}))
		calls["Cancel"] = errorOf(full.Cancel(s.ctx, []uuid.UUID{id}))
		calls["Inspect"] = errorOf(full.Inspect(s.ctx, id))
		calls["SubmitFlow"] = full.SubmitFlow(s.ctx, storage.Flow{Jobs: []store.Submission{jobs(echo, "body")}}).Err
		calls["Value"] = errorOf(full.Value(s.ctx, "name"))
		calls["SetValue"] = full.SetValue(s.ctx, "name", []byte("value"))
	}
	for call, err := range calls {
		s.refused(call, err, store.ErrClosed)
	}
}

func errorOf[T any](_ T, err error) error { return err }
