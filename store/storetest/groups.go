package storetest

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

func (s *subject) fill(group string, ordered bool, n int) []uuid.UUID {
	s.report.Helper()
	submission := many(echo, n)
	submission.Group, submission.Ordered = group, ordered
	return s.submit(submission)
}

func groupsTakeTurns(s *subject) {
	big, none, small := s.fill("big", false, 50), s.fill("", false, 50), s.fill(longKey, false, 2)
	s.sameSet("the first round", s.claim(echo, 3), big[0], none[0], small[0])
	s.sameSet("the second, one by one", slices.Concat(s.claim(echo, 1), s.claim(echo, 1), s.claim(echo, 1)), big[1], none[1], small[1])
	newcomer := s.fill("newcomer", false, 1)
	s.sameSet("the third", s.claim(echo, 3), big[2], none[2], newcomer[0])
}

func aRetryKeepsItsPlaceInAnOrderedGroup(s *subject) {
	var ids []uuid.UUID
	for priority := range 3 {
		ids = append(ids, s.add(store.Submission{Group: "g", Ordered: true, Priority: priority}))
	}
	for _, verdict := range []store.Verdict{store.Retry, storage.Snooze, store.Release} {
		for _, delay := range []time.Duration{0, moment} {
			outcome := ending(s.onlyNext(ids[0]).Job, verdict)
			outcome.Delay = delay
			s.settle(outcome)
		}
	}
	s.onlyNext(ids[0])
	s.reopen(store.Options{})
	r := s.listen()
	s.onlyNext(ids[0])
	r.hearsReady(echo, func() { s.settle(failure(ids[0], "for good")) })
	s.onlyNext(ids[1])
	r.hearsReady(echo, func() { s.forget(ids[1]) })
	s.onlyNext(ids[2])
}

func aBlockedGroupStarvesNoOther(s *subject) {
	stuck := s.fill("stuck", true, 1200)
	s.settle(store.Outcome{ID: stuck[0], Token: s.onlyNext(stuck[0]).Job.Token, Verdict: store.Retry, Delay: never})
	equal(s, "the job that blocks the group", s.inspect(stuck[700]).BlockedBy, stuck[0])
	full, request := s.fill("full", false, 1200), storage.ClaimRequest{Limit: 10, GroupConcurrency: 2}
	s.sameIDs("claims up to the group's bound", claimed(s.take(request)), full[:2]...)
	free := []uuid.UUID{s.add(store.Submission{Group: "stuck"}), s.add(store.Submission{Priority: -1})}
	s.sameIDs("the others' claims", claimed(s.take(request)), free...)
	s.listen().hearsReady(echo, func() { s.settle(success(full[0])) })
	s.sameIDs("claims once there is room", claimed(s.take(request)), full[2])
}

func aBulkRetryRunsAnOrderedGroupInOrder(s *subject) {
	ids := s.fill("g", true, 4)
	s.cancel(ids...)
	backwards := slices.Clone(ids)
	slices.Reverse(backwards)
	equal(s, "revived", s.retryNow(backwards...), len(ids))
	for _, id := range ids {
		claim := s.onlyNext(id)
		equal(s, "revived while blocked", s.retryNow(ids...), 0)
		s.sameIDs("claims meanwhile", s.claim(echo, 10))
		s.settle(ending(claim.Job, store.Succeed))
	}
}

func trigger(key string, gather bool, text string) store.Submission {
	submission := keyed(key, jobs(echo, text))
	submission.Coalesce, submission.Gather = "doc", gather
	return submission
}

func aTriggerDuringARunIsNotLost(s *subject) {
	first := s.submit(trigger("", false, "1"))[0]
	delayed := trigger("", false, "2")
	delayed.Delay = never
	s.sameIDs("a submit before the start", s.submit(delayed), first)
	claim := s.onlyNext(first)
	s.sameFrames("the body", claim.Body, testkit.Frames("2"))
	second := s.submit(trigger("", false, "3"))[0]
	s.settle(ending(claim.Job, store.Retry))
	s.sameIDs("a submit between attempts", s.submit(trigger("", false, "4")), second)
	s.sameFrames("the body of the retry", s.onlyNext(first).Body, testkit.Frames("2"))
	s.settle(success(first))
	s.sameFrames("the next body", s.onlyNext(second).Body, testkit.Frames("4"))
}

func gatheringRacesWithClaims(s *subject) {
	const clients, each = 3, 20
	var submitting atomic.Int64
	submitting.Store(clients)
	var got, want []string
	runOne := func() (ran bool, err error) {
		claims, err := s.Claim(s.ctx, echo, 10, 1<<20)
		if len(claims) > 1 {
			return false, errors.New("two jobs of one coalesce name run at once")
		} else if len(claims) == 0 {
			return false, err
		}
		got = append(got, testkit.Strings(claims[0].Body)...)
		return true, s.Settle(s.ctx, []store.Outcome{success(claims[0].Job.ID)})
	}
	s.must(errors.Join(together(1+clients, func(client int) (err error) {
		if client == clients {
			for submitting.Load() > 0 && err == nil {
				_, err = runOne()
				time.Sleep(moment)
			}
			return err
		}
		defer submitting.Add(-1)
		for i := 0; i < 2*each && err == nil; i++ { // Each is sent twice, as after a lost answer.
			text := fmt.Sprint(client, "-", i/2)
			err = s.Submit(s.ctx, []store.Submission{trigger(text, true, text)})[0].Err
		}
		return err
	})...))
	testkit.Until(s.t, "all jobs are done", func() bool {
		s.must(errorOf(runOne()))
		counts := s.service(echo).Counts
		return counts.Done == counts.Total()
	})
	for i := range clients * each {
		want = append(want, fmt.Sprint(i/each, "-", i%each))
	}
	slices.SortStableFunc(got, func(a, b string) int { return int(a[0]) - int(b[0]) })
	equal(s, "each client's frames, once and in order", fmt.Sprint(got), fmt.Sprint(want))
}

func flowOptionsAreKept(s *subject) {
	meta := wire.NewMeta(map[string]string{"order": "17"})
	id := s.add(store.Submission{Group: "g\x00\xff", Ordered: true, Coalesce: longKey, Gather: true, Meta: meta, When: storage.AllEnded, Inputs: true})
	s.reopen(store.Options{})
	job := s.onlyNext(id).Job
	equal(s, "the names", [2]string{job.Group, job.Coalesce}, [2]string{"g\x00\xff", longKey})
	equal(s, "the meta", job.Meta, meta)
	equal(s, "the choices", job.Ordered && job.Gather && job.Inputs && job.When == storage.AllEnded, true)
}
