package storetest

import (
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// hexID is a UUID as users see it.
func hexID(id uuid.UUID) string { return hex.EncodeToString(id[:]) }

func after(ids ...uuid.UUID) (parents []storage.Parent) {
	for _, id := range ids {
		parents = append(parents, storage.Parent{ID: id})
	}
	return parents
}

func many(service string, n int) store.Submission {
	return jobs(service, slices.Repeat([]string{"body"}, n)...)
}

func (s *subject) flow(flow storage.Flow) []uuid.UUID {
	s.report.Helper()
	receipt := s.full.SubmitFlow(s.ctx, flow)
	s.must(receipt.Err)
	equal(s, "IDs in the receipt", len(receipt.IDs), len(flow.Jobs))
	return receipt.IDs
}

func (s *subject) awaitCounts(service string, want store.Counts) {
	s.t.Helper()
	testkit.Until(s.t, "the counts of "+service, func() bool { return s.service(service).Counts == want })
}

// onlyNext waits for a job, and claims it as the only one of echo that can run.
func (s *subject) onlyNext(id uuid.UUID) store.Claim {
	s.t.Helper()
	s.await(id, store.Pending)
	claims := s.claims(echo, 10)
	s.sameIDs("claims", claimed(claims), id)
	return claims[0]
}

func noJobWaitsForAParentThatCannotSucceed(s *subject) {
	r := s.listen()
	for _, end := range []func(uuid.UUID){
		func(id uuid.UUID) { s.settle(failure(id, "broken")) }, func(id uuid.UUID) { s.cancel(id) }, func(id uuid.UUID) { s.forget(id) },
	} {
		parent, slow := s.add(store.Submission{Service: other}), s.add(store.Submission{Service: other})
		child := s.add(store.Submission{After: after(slow, parent)})
		grandchild := s.add(store.Submission{After: after(child)})
		tidy := s.add(store.Submission{After: after(grandchild), When: storage.AllEnded, Inputs: true})
		equal(s, "revived while blocked", s.retryNow(child), 0)
		r.hearsReady(echo, func() { end(parent) })
		s.sameFrames("body and inputs", s.onlyNext(tidy).Body, testkit.Frames("body", ""))
		equal(s, "the reason names the parent", strings.Contains(s.job(child).LastError, hexID(parent)), true)
		r.hearsEnded(child)
		r.hearsEnded(grandchild)
	}
}

func expiryReachesParentsAndChildren(s *subject) {
	// The flow stores the child before the parent can expire and go.
	parent := store.Submission{Service: other, Bodies: many(other, 1).Bodies, TTL: soon, Keep: time.Microsecond}
	child := jobs(echo, "body")
	child.After = []storage.Parent{{InFlow: true}}
	s.await(s.flow(storage.Flow{Jobs: []store.Submission{parent, child}})[1], store.Failed)

	head := s.add(store.Submission{Group: "g", Ordered: true, TTL: soon, After: after(s.add(store.Submission{Service: other}))})
	s.onlyNext(s.add(store.Submission{Group: "g", Ordered: true}))
	s.hasState(head, store.Failed)
}

func retentionKeepsWhatAFlowNeeds(s *subject) {
	kept, closed := s.add(store.Submission{Service: other, Keep: time.Microsecond}), s.add(store.Submission{Service: other})
	slow := s.add(store.Submission{Service: other})
	first := s.add(store.Submission{After: after(slow, kept, closed, kept), Inputs: true})
	s.settle(success(kept, "k1", "k2"), success(closed, "c"))
	second := s.add(store.Submission{After: after(closed), Inputs: true, Delay: never})
	s.forget(closed)
	s.awaitGone(kept)
	s.settle(success(slow))
	s.forget(slow)
	s.reopen(store.Options{})
	for range 2 {
		claim := s.onlyNext(first)
		s.sameFrames("body and inputs", claim.Body, testkit.Frames("body", "", "k1", "k2", "c", "k1", "k2"))
		s.settle(ending(claim.Job, store.Fail))
		s.retryNow(first)
	}
	s.forget(first)
	s.retryNow(second)
	s.sameFrames("the inputs of the other child", s.onlyNext(second).Body, testkit.Frames("body", "c"))
}

func anEmptyFanOutWaitsForNothing(s *subject) {
	for _, when := range []storage.When{storage.AllDone, storage.AllEnded} {
		id := s.add(store.Submission{After: []storage.Parent{}, When: when, Inputs: true})
		s.hasState(id, store.Pending)
		s.sameFrames("the body", s.onlyNext(id).Body, testkit.Frames("body"))
	}
}

func repeatedRunsCountOnceForACallback(s *subject) {
	parts := s.submit(many(other, 3))
	callback := s.add(store.Submission{After: after(parts[0], parts[1], parts[2], parts[0]), When: storage.AllEnded})
	s.settle(success(parts[0]), success(parts[0]))
	for range 3 {
		s.settle(success(parts[0]), failure(parts[1], "broken"))
		s.retryNow(parts[1])
	}
	s.settle(success(parts[1]))
	s.forget(parts[:2]...)
	s.reopen(store.Options{})
	testkit.Until(s.t, "one parent is left", func() bool { return s.inspect(callback).BlockedBy == parts[2] && s.job(callback).Awaited == 1 })
	s.sameIDs("claims before the last part", s.claim(echo, 10))
	s.settle(failure(parts[2], "broken"))
	s.settle(ending(s.onlyNext(callback).Job, store.Succeed))

	s.retryNow(parts[2])
	witness := s.add(store.Submission{After: after(parts[2])})
	s.settle(success(parts[2]))
	s.onlyNext(witness)
	equal(s, "the callback's attempts", s.job(callback).Attempts, 1)
}

func parentsRaceWithTheirChildren(s *subject) {
	const rounds = 20
	parents := s.submit(many(other, 2*rounds))
	for pair := range slices.Chunk(parents, 2) {
		s.must(errors.Join(together(3, func(i int) error {
			if i < 2 {
				return s.Settle(s.ctx, []store.Outcome{success(pair[i], "reply")})
			}
			child := jobs(echo, "body")
			child.After, child.Inputs = after(pair...), true
			return s.Submit(s.ctx, []store.Submission{child})[0].Err
		})...))
	}
	s.forget(parents...)
	s.awaitCounts(echo, store.Counts{Pending: rounds})
	for _, claim := range s.claims(echo, rounds) {
		s.sameFrames("body and inputs", claim.Body, testkit.Frames("body", "reply", "reply"))
	}
}

// The sizes are more than a store tells in one commit, and a reopening comes in between.
func wideAndLongFlowsOutliveTheStore(s *subject) {
	const wide, long = 2500, 300
	head := s.add(store.Submission{Service: "head"})
	fanOut := many(echo, wide)
	fanOut.After = after(head)
	s.submit(fanOut)
	chain := storage.Flow{Jobs: slices.Repeat([]store.Submission{many(other, 1)}, long)}
	chain.Jobs[0].After = after(head)
	for i := 1; i < long; i++ {
		chain.Jobs[i].After = []storage.Parent{{InFlow: true, Index: i - 1}}
	}
	s.flow(chain)
	s.settle(store.Outcome{ID: head, Verdict: store.Fail, Exhausted: true})
	s.reopen(store.Options{})
	s.awaitCounts(echo, store.Counts{Failed: wide})
	s.awaitCounts(other, store.Counts{Failed: long})
	s.settle(success(head, "late"))
	s.forget(head)
	s.reopen(store.Options{})
	s.awaitCounts(echo, store.Counts{Pending: wide})
	s.awaitCounts(other, store.Counts{Pending: 1, Scheduled: long - 1})
}

func inputsOverMaxSizeFailTheJob(s *subject) {
	parent := s.add(store.Submission{Service: other})
	over := s.add(store.Submission{After: after(parent), Inputs: true, MaxSize: 8})
	fits := s.add(store.Submission{After: after(parent), Inputs: true, MaxSize: 9})
	child := s.add(store.Submission{After: after(over)})
	s.settle(success(parent, "reply"))
	s.onlyNext(fits)
	equal(s, "the reason names the limit", strings.Contains(s.await(over, store.Failed).LastError, "max-size"), true)
	s.await(child, store.Failed)
}

func flowsAreStoredAllOrNone(s *subject) {
	s.reopen(store.Options{ServiceQuotas: map[string]store.Quota{other: {Jobs: 1}}})
	open := jobs(echo, "old")
	open.Coalesce = "doc"
	id := s.submit(open)[0]
	open.Bodies = [][][]byte{testkit.Frames("new")}
	orphan, forward := jobs(other, "body"), jobs(other, "body")
	orphan.After, forward.After = after(uuid.New()), []storage.Parent{{InFlow: true, Index: 3}}
	for want, last := range map[error]store.Submission{storage.ErrUnknownParent: orphan, storage.ErrInvalid: forward, store.ErrFull: many(other, 1)} {
		first := many(echo, 1)
		if errors.Is(want, store.ErrFull) {
			first.Service = other
		}
		s.refused("a flow", s.full.SubmitFlow(s.ctx, storage.Flow{Key: "k", Jobs: []store.Submission{open, many(echo, 1), first, last}}).Err, want)
	}
	s.refused("a submission", s.try(orphan).Err, storage.ErrUnknownParent)
	s.sameIDs("jobs", s.list(store.Filter{Limit: 10}, nil), id)
	s.hasRequest(id, testkit.Frames("old"))

	flow := storage.Flow{Key: "k", Jobs: []store.Submission{many(echo, 1), many(other, 1)}}
	s.sameIDs("a repeat", s.flow(flow), s.flow(flow)...)
	slices.Reverse(flow.Jobs)
	s.refused("other services", s.full.SubmitFlow(s.ctx, flow).Err, store.ErrKeyConflict)
}

func importKeepsParentsInEitherOrder(s *subject) {
	parent, early, late := record(other, store.Pending), record(echo, store.Scheduled), record(echo, store.Scheduled)
	for _, r := range []*store.Record{&early, &late} {
		r.Job.Blocked, r.Job.Inputs, r.Job.Group, r.Job.Ordered = true, true, "g", true
		r.After = []storage.Edge{{Parent: uuid.New(), End: storage.EndDone, Reply: testkit.Frames("closed")}, {Parent: parent.Job.ID}}
	}
	for _, r := range []store.Record{early, parent, late} {
		s.load(r)
	}
	s.sameIDs("claims before the parent is done", s.claim(echo, 10))
	s.settle(success(parent.Job.ID, "reply"))
	for _, r := range []store.Record{early, late} {
		s.sameFrames("body and inputs", s.onlyNext(r.Job.ID).Body, testkit.Frames("body", "closed", "reply"))
		s.settle(success(r.Job.ID))
	}
}
