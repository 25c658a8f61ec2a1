package storetest

import (
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

func claimsFollowPriorityThenOrder(s *subject) {
	s.add(store.Submission{Service: other, Priority: 100})
	priorities := []int{math.MaxInt32, 256, 1, 0, -1, -256, math.MinInt32}
	queues := map[int][]uuid.UUID{}
	for range 2 {
		var submissions []store.Submission
		for _, i := range []int{3, 6, 0, 4, 3, 2, 5, 1, 3} {
			submission := jobs(echo, "a", "b")
			submission.Priority = priorities[i]
			submissions = append(submissions, submission)
		}
		for i, receipt := range s.Submit(s.ctx, submissions) {
			s.must(receipt.Err)
			queues[submissions[i].Priority] = append(queues[submissions[i].Priority], receipt.IDs...)
		}
	}
	var want []uuid.UUID
	for _, priority := range priorities {
		want = append(want, queues[priority]...)
	}

	expected, before := s.job(want[0]), s.now()
	claims := s.claims(echo, 1)
	s.sameIDs("the first claim", claimed(claims), want[0])
	expected.State, expected.Attempts, expected.StartedAt = store.Running, 1, claims[0].Job.StartedAt
	expected.Token = claims[0].Job.Token
	s.between("StartedAt", expected.StartedAt, before, s.now())
	s.sameJob("the claimed job", claims[0].Job, expected)
	s.sameJob("the job read back", s.job(want[0]), expected)

	s.sameIDs("the next claims", s.claim(echo, 6), want[1:7]...)
	s.sameIDs("the rest", s.claim(echo, 1000), want[7:]...)
	s.sameIDs("claims with none pending", s.claim(echo, 10))
	s.sameIDs("claims of an unknown service", s.claim("unknown", 10))
}

func claimsStopAtMaxBytes(s *subject) {
	ids := s.submit(jobs(echo, slices.Repeat([]string{"0123456789"}, 7)...))
	for _, step := range []struct {
		maxBytes int64
		want     []uuid.UUID
	}{{1, ids[:1]}, {20, ids[1:3]}, {21, ids[3:6]}} {
		claims, err := s.Claim(s.ctx, echo, 10, step.maxBytes)
		s.must(err)
		s.sameIDs("claims", claimed(claims), step.want...)
	}
	equal(s, "attempts of the job left", s.job(ids[6]).Attempts, 0)
}

func pauseStopsClaims(s *subject) {
	for range 2 {
		s.pause(echo, true)
	}
	equal(s, "a paused service with no jobs", s.service(echo), store.Service{Name: echo, Paused: true})
	id, elsewhere := s.add(store.Submission{}), s.add(store.Submission{Service: other})
	s.sameIDs("claims while paused", s.claim(echo, 10))
	s.sameIDs("another service's claims", s.claim(other, 10), elsewhere)
	s.pause(echo, false)
	s.sameIDs("claims when resumed", s.claim(echo, 10), id)

	s.pause(echo, true)
	s.settle(success(id, "reply"))
	s.hasState(id, store.Done)
	s.forget(id)
	equal(s, "paused after the last job", s.service(echo).Paused, true)
	s.pause(echo, false)
	s.pause("unknown", false)
	equal(s, "services", len(s.services()), 1)
}

func claimsAreExclusive(s *subject) {
	const workers, each = 6, 30
	var submitted, taken [workers][]uuid.UUID
	s.must(errors.Join(together(workers, func(w int) error {
		for round := 0; ; round++ {
			if round < each/5 {
				receipt := s.Submit(s.ctx, []store.Submission{jobs(echo, "a", "b", "c", "d", "e")})[0]
				if receipt.Err != nil {
					return receipt.Err
				}
				submitted[w] = append(submitted[w], receipt.IDs...)
			}
			claims, err := s.Claim(s.ctx, echo, 3, math.MaxInt64)
			if err != nil || len(claims) == 0 && round >= each/5 {
				return err
			}
			var outcomes []store.Outcome
			for _, claim := range claims {
				outcomes = append(outcomes, store.Outcome{ID: claim.Job.ID, Attempt: 1, Reply: [][]byte{claim.Job.ID[:]}})
			}
			taken[w] = append(taken[w], claimed(claims)...)
			if err := s.Settle(s.ctx, outcomes); err != nil {
				return err
			}
		}
	})...))
	s.sameSet("jobs claimed", slices.Concat(taken[:]...), slices.Concat(submitted[:]...)...)
	equal(s, "counts", s.service(echo).Counts, store.Counts{Done: workers * each})
	for _, id := range taken[0] {
		s.hasReply(id, [][]byte{id[:]})
	}
}

// everyVerdict ends an attempt in each of the ways there are.
func everyVerdict(id uuid.UUID, attempt int) (outcomes []store.Outcome) {
	for _, verdict := range []store.Verdict{store.Unclaim, store.Release, store.Retry, store.Fail, store.Succeed} {
		outcomes = append(outcomes, store.Outcome{
			ID: id, Verdict: verdict, Attempt: attempt, Reply: testkit.Frames("stale"), Reason: "stale", TimedOut: true,
		})
	}
	return outcomes
}

func (s *subject) ignores(id uuid.UUID, outcomes ...store.Outcome) {
	s.report.Helper()
	before := s.job(id)
	s.settle(outcomes...)
	s.sameJob("the job after outcomes to ignore", s.job(id), before)
}

func firstOutcomeStands(s *subject) {
	ids := s.submit(jobs(echo, "body", "body"))
	s.claim(echo, 2)
	done, failed, before := s.job(ids[0]), s.job(ids[1]), s.now()
	s.settle()
	s.settle(store.Outcome{ID: ids[0], Attempt: 1, Reply: testkit.Frames("first")},
		store.Outcome{ID: ids[1], Attempt: 1, Verdict: store.Fail, Reason: "too slow", TimedOut: true})
	done.State, done.Size = store.Done, 9
	failed.State, failed.LastError, failed.Timeouts = store.Failed, "too slow", 1
	for _, want := range []store.Job{done, failed} {
		want.Token, want.FinishedAt = 0, s.job(want.ID).FinishedAt
		s.between("FinishedAt", want.FinishedAt, before, s.now())
		s.sameJob("the ended job", s.job(want.ID), want)
		s.ignores(want.ID, append(everyVerdict(want.ID, 1), success(want.ID, "second"), failure(want.ID, "second"))...)
	}
	s.hasReply(ids[0], testkit.Frames("first"))
	job, reply, err := s.Reply(s.ctx, ids[1])
	s.must(err)
	equal(s, "the reason from Reply", job.LastError, "too slow")
	s.sameFrames("a failed job's reply", reply, nil)
}

func staleOutcomesAreIgnored(s *subject) {
	id := s.add(store.Submission{})
	s.ignores(id, everyVerdict(id, 1)...)
	s.claim(echo, 1)
	s.settle(store.Outcome{ID: id, Attempt: 1, Verdict: store.Release})
	s.ignores(id, everyVerdict(id, 1)...)
	s.claim(echo, 1)
	s.ignores(id, append(everyVerdict(id, 1), everyVerdict(id, 3)...)...)

	retry := store.Outcome{ID: id, Attempt: 2, Verdict: store.Retry, Delay: never, Reason: "slow", TimedOut: true}
	s.settle(retry)
	s.ignores(id, retry)
	equal(s, "timeouts", s.job(id).Timeouts, 1)
}

func lateRepliesCount(s *subject) {
	for _, late := range []func(uuid.UUID, string) store.Outcome{
		func(id uuid.UUID, text string) store.Outcome { return success(id, text) }, failure,
	} {
		ids := s.submit(jobs(echo, "scheduled", "pending", "running"))
		s.claim(echo, 3)
		s.settle(store.Outcome{ID: ids[0], Attempt: 1, Verdict: store.Retry, Delay: never, Reason: "slow"},
			store.Outcome{ID: ids[1], Attempt: 1, Verdict: store.Release})
		for _, id := range ids {
			s.settle(late(id, "late"))
		}
		s.sameIDs("claims after late answers", s.claim(echo, 10))
		if first := s.job(ids[0]); first.State == store.Done {
			equal(s, "LastError after a success", first.LastError, "slow")
			s.hasReply(ids[1], testkit.Frames("late"))
		}
	}
	equal(s, "counts", s.service(echo).Counts, store.Counts{Done: 3, Failed: 3})
}

func releaseKeepsThePlace(s *subject) {
	ids := s.submit(jobs(echo, "a", "b", "c", "d"))
	s.claim(echo, 3)
	s.settle(store.Outcome{ID: ids[2], Attempt: 1, Verdict: store.Release}, store.Outcome{ID: ids[0], Attempt: 1, Verdict: store.Unclaim})
	equal(s, "attempts after Unclaim", s.job(ids[0]).Attempts, 0)
	equal(s, "attempts after Release", s.job(ids[2]).Attempts, 1)
	s.sameIDs("claims", s.claim(echo, 10), ids[0], ids[2], ids[3])
	equal(s, "attempts", [2]int{s.job(ids[0]).Attempts, s.job(ids[2]).Attempts}, [2]int{1, 2})
}

func unclaimLeavesNoTrace(s *subject) {
	id := s.add(store.Submission{})
	for attempt := 1; attempt <= 2; attempt++ {
		before := s.job(id)
		s.claim(echo, 1)
		s.settle(store.Outcome{ID: id, Attempt: attempt, Verdict: store.Unclaim})
		s.sameJob("the job after Unclaim", s.job(id), before)
		s.claim(echo, 1)
		s.settle(store.Outcome{ID: id, Attempt: attempt, Verdict: store.Release})
	}
}

func retryWithNoDelayIsPending(s *subject) {
	id := s.add(store.Submission{})
	for attempt := 1; attempt <= 10; attempt++ { // Often, as a store's clock might hide the fault.
		s.sameIDs("claims", s.claim(echo, 1), id)
		s.settle(store.Outcome{ID: id, Attempt: attempt, Verdict: store.Retry})
		s.hasState(id, store.Pending)
	}
}

func retryJoinsTheBack(s *subject) {
	ids, low := s.submit(jobs(echo, "a", "b", "c", "d")), s.add(store.Submission{Priority: -1})
	s.claim(echo, 3)
	before := s.now()
	s.settle(store.Outcome{ID: ids[0], Attempt: 1, Verdict: store.Retry, Reason: "busy"},
		store.Outcome{ID: ids[1], Attempt: 1, Verdict: store.Retry, Delay: soon},
		store.Outcome{ID: ids[2], Attempt: 1, Verdict: store.Retry, Delay: never})
	s.between("RunAt", s.job(ids[2]).RunAt.Add(-never), before, s.now())
	s.hasState(ids[2], store.Scheduled)
	job := s.await(ids[0], store.Pending)
	equal(s, "LastError", job.LastError, "busy")
	equal(s, "timeouts", job.Timeouts, 0)
	s.await(ids[1], store.Pending)
	newer := s.add(store.Submission{})
	s.sameIDs("claims", s.claim(echo, 10), ids[3], ids[0], ids[1], newer, low)
}

func outcomesApplyInOrder(s *subject) {
	ids := s.submit(jobs(echo, "a", "b", "c", "d"))
	s.claim(echo, 4)
	s.settle(success(ids[0], "first"), failure(ids[1], "first"), success(ids[0], "second"), success(ids[1], "second"),
		store.Outcome{ID: ids[2], Attempt: 1, Verdict: store.Retry, Delay: never, Reason: "slow", TimedOut: true},
		store.Outcome{ID: ids[3], Attempt: 1, Verdict: store.Release},
		success(uuid.New(), "unknown"), success(ids[2], "late"),
		store.Outcome{ID: ids[3], Attempt: 1, Verdict: store.Fail})
	s.hasReply(ids[0], testkit.Frames("first"))
	s.hasState(ids[1], store.Failed)
	s.hasReply(ids[2], testkit.Frames("late"))
	equal(s, "timeouts", s.job(ids[2]).Timeouts, 1)
	s.hasState(ids[3], store.Pending)
}

func closedStaysClosed(s *subject) {
	s.forget()
	for _, id := range s.oneInEachState(echo) {
		s.forget(uuid.New(), id, id)
		s.settle(append(everyVerdict(id, 1), success(id, "late"), failure(id, "late"))...)
		equal(s, "revived", s.retryNow(id), 0)
		s.isGone(id)
	}
	s.sameIDs("claims", s.claim(echo, 10))
	s.sameIDs("the listing", s.list(store.Filter{Limit: 10}, nil))
	equal(s, "services", len(s.services()), 0)
}

func retryNowRevives(s *subject) {
	ids := s.oneInEachState(echo)
	failed, waiting := s.add(store.Submission{TTL: never}), s.add(store.Submission{TTL: never, Delay: never / 2})
	s.settle(failure(failed, "broken"))
	all := slices.AppendSeq([]uuid.UUID{failed, waiting, failed, uuid.New()}, maps.Values(ids))
	equal(s, "revived", s.retryNow(all...), 4)
	equal(s, "revived again", s.retryNow(all...), 0)
	equal(s, "counts", s.service(echo).Counts, store.Counts{Pending: 5, Running: 1, Done: 1})

	job := s.job(failed)
	equal(s, "a revived job's ExpiresAt and FinishedAt are zero", job.ExpiresAt.IsZero() && job.FinishedAt.IsZero(), true)
	equal(s, "LastError", job.LastError, "broken")
	job = s.job(waiting)
	equal(s, "a scheduled job's ExpiresAt is zero", job.ExpiresAt.IsZero(), false)
	s.between("RunAt", job.RunAt, job.CreatedAt, s.now())
	equal(s, "claims", len(s.claim(echo, 10)), 5)
	equal(s, "attempts", s.job(ids[store.Failed]).Attempts, 2)
}
