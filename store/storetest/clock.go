package storetest

import (
	"math"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

func delaysEnd(s *subject) {
	distant := time.Date(9999, 12, 31, 0, 0, 0, 1000, time.UTC)
	waiting, dated := s.add(store.Submission{Delay: never}), s.add(store.Submission{RunAt: distant})
	longest := s.add(store.Submission{Delay: math.MaxInt64, TTL: math.MaxInt64, Keep: math.MaxInt64})
	job := s.job(waiting)
	s.between("RunAt", job.RunAt.Add(-never), job.CreatedAt, job.CreatedAt)
	equal(s, "RunAt", s.job(dated).RunAt.UTC(), distant)

	past := s.add(store.Submission{RunAt: noon})
	s.sameIDs("claims", s.claim(echo, 10), past)
	due := []uuid.UUID{s.add(store.Submission{Delay: soon}), s.add(store.Submission{RunAt: s.now().Add(2 * soon)})}
	for _, id := range due {
		job = s.await(id, store.Pending)
		s.between("RunAt of a pending job", job.RunAt, job.CreatedAt, s.now())
	}
	s.sameIDs("claims", s.claim(echo, 10), due...)
	s.hasState(longest, store.Scheduled)
	equal(s, "counts", s.service(echo).Counts, store.Counts{Scheduled: 3, Running: 3})
}

func delaysKeepThePlace(s *subject) {
	ids := []uuid.UUID{
		s.add(store.Submission{Delay: never}), s.add(store.Submission{Delay: 2 * soon}),
		s.add(store.Submission{Delay: soon}), s.add(store.Submission{}),
	}
	s.await(ids[1], store.Pending)
	s.await(ids[2], store.Pending)
	s.retryNow(ids[0])
	s.sameIDs("first attempts, in the order accepted", s.claim(echo, 10), ids...)
}

func ttlFailsUnfinishedJobs(s *subject) {
	// A slow machine may miss the time to claim and to finish, so it gets longer.
	for ttl := 2 * soon; ; ttl *= 2 {
		running, done := s.add(store.Submission{TTL: ttl}), s.add(store.Submission{TTL: ttl})
		claims := s.claim(echo, 2)
		s.settle(success(done, "in time"))
		if len(claims) < 2 || s.job(done).State != store.Done {
			s.forget(running, done)
			continue
		}
		s.pause(other, true)
		for _, id := range []uuid.UUID{
			running, s.add(store.Submission{TTL: ttl}), s.add(store.Submission{TTL: ttl, Delay: never}),
			s.add(store.Submission{TTL: ttl, Service: other}),
		} {
			job := s.await(id, store.Failed)
			equal(s, "the reason is empty", job.LastError == "", false)
			s.between("FinishedAt", job.FinishedAt, job.ExpiresAt, s.now())
			s.ignores(id, success(id, "too late"))
		}
		s.hasReply(done, testkit.Frames("in time"))
		break
	}

	expired, live := s.add(store.Submission{TTL: time.Microsecond}), s.add(store.Submission{})
	expiry := s.job(expired).ExpiresAt
	testkit.Until(s.t, "the TTL has passed", func() bool { return s.now().After(expiry) })
	s.sameIDs("claims behind an expired job", s.claim(echo, 1), live)
	s.await(expired, store.Failed)
}

func expiredJobsRejoinAtTheBack(s *subject) {
	expired, waiting := s.add(store.Submission{TTL: time.Microsecond}), s.add(store.Submission{})
	equal(s, "attempts", s.await(expired, store.Failed).Attempts, 0)
	s.retryNow(expired)
	s.sameIDs("claims", s.claim(echo, 10), waiting, expired)
}

func keepClosesEndedJobs(s *subject) {
	waiting, kept := s.add(store.Submission{Keep: time.Microsecond}), s.add(store.Submission{Keep: never})
	forever := s.add(store.Submission{Keep: math.MaxInt64})
	done, failed := s.add(store.Submission{Keep: soon, Key: "k"}), s.add(store.Submission{Keep: soon})
	expired := s.add(store.Submission{Keep: soon, TTL: soon})
	before := s.now()
	s.settle(success(kept), success(forever), success(done, "reply"), failure(failed, "broken"))
	s.awaitGone(done)
	equal(s, "closed early", s.now().Before(before.Add(soon)), false)
	s.awaitGone(failed)
	s.awaitGone(expired)
	s.hasState(waiting, store.Pending)
	equal(s, "counts", s.service(echo).Counts, store.Counts{Pending: 1, Done: 2})
	equal(s, "the key is still taken", s.add(store.Submission{Key: "k"}) == done, false)
}

func revivalCancelsKeep(s *subject) {
	for keep := soon; ; keep *= 2 {
		id, witness := s.add(store.Submission{Keep: keep}), s.add(store.Submission{Keep: keep + soon})
		s.settle(failure(id, "broken"), failure(witness, "broken"))
		if s.retryNow(id) == 1 {
			s.awaitGone(witness)
			s.hasState(id, store.Pending)
			return
		}
	}
}
