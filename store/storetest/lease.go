package storetest

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// take asks echo for one job, unless the request says otherwise.
func (s *subject) take(request storage.ClaimRequest) []store.Claim {
	s.report.Helper()
	if request.Service == "" {
		request.Service = echo
	}
	request.Limit, request.MaxBytes = max(request.Limit, 1), math.MaxInt64
	taken, err := s.full.Take(s.ctx, request)
	s.must(err)
	return taken.Claims
}

// lease claims the job that must be next.
func (s *subject) lease(id uuid.UUID, length time.Duration) store.Job {
	s.report.Helper()
	claims := s.take(storage.ClaimRequest{Lease: length})
	s.sameIDs("claims", claimed(claims), id)
	return claims[0].Job
}

func (s *subject) renew(renewals ...storage.Renewal) []storage.Renewed {
	s.report.Helper()
	renewed, err := s.full.Renew(s.ctx, renewals)
	s.must(err)
	equal(s, "answers to renewals", len(renewed), len(renewals))
	return renewed
}

// claimIs renews a claim, and changes nothing but its owner.
func (s *subject) claimIs(job store.Job, want storage.ClaimStatus) {
	s.report.Helper()
	equal(s, "the claim's status", s.renew(storage.Renewal{ID: job.ID, Token: job.Token})[0].Status, want)
}

func (s *subject) cancel(ids ...uuid.UUID) []bool {
	s.report.Helper()
	found, err := s.full.Cancel(s.ctx, ids)
	s.must(err)
	equal(s, "answers to a cancel", len(found), len(ids))
	return found
}

func (s *subject) inspect(id uuid.UUID) storage.Detail {
	s.report.Helper()
	detail, err := s.full.Inspect(s.ctx, id)
	s.must(err)
	return detail
}

// hasHistory takes each attempt as "number worker result".
func (s *subject) hasHistory(id uuid.UUID, want ...string) {
	s.report.Helper()
	var got []string
	for _, past := range s.inspect(id).History {
		got = append(got, fmt.Sprint(past.Attempt, " ", past.Worker, " ", past.Result))
	}
	equal(s, "the history", strings.Join(got, ", "), strings.Join(want, ", "))
}

// ending is a worker's word on a claim.
func ending(job store.Job, verdict store.Verdict) store.Outcome {
	return store.Outcome{ID: job.ID, Token: job.Token, Verdict: verdict, Reason: "because"}
}

func tokensFenceWhereAttemptsCannot(s *subject) {
	id := s.add(store.Submission{})
	first := s.lease(id, 0)
	s.settle(ending(first, store.Unclaim))
	second := s.lease(id, never)
	equal(s, "the attempt's number is used again", second.Attempts, first.Attempts)
	equal(s, "the tokens are set and differ", first.Token != 0 && second.Token != 0 && first.Token != second.Token, true)
	for _, verdict := range []store.Verdict{store.Fail, store.Retry, store.Release, store.Unclaim, storage.Snooze} {
		stale := ending(first, verdict)
		s.ignores(id, stale)
		stale.Attempt = second.Attempts
		s.ignores(id, stale)
	}
	renewed := s.renew(
		storage.Renewal{ID: id, Token: first.Token, Worker: "stale", Lease: soon, Progress: new("stale"), Checkpoint: new("stale")},
		storage.Renewal{ID: id, Lease: soon}, storage.Renewal{ID: uuid.New(), Token: second.Token, Lease: soon})
	for _, answer := range renewed {
		equal(s, "the status", answer.Status, storage.Lost)
	}
	detail := s.inspect(id)
	s.sameJob("the job after stale renewals", detail.Job, second)
	equal(s, "what they left", detail.Checkpoint+detail.Progress, "")
	s.claimIs(second, storage.Current)
}

func leasesOutliveTheStore(s *subject) {
	ids := s.submit(jobs(echo, "leased", "renewed", "plain", "finished"))
	leased, renewed, plain, finished := s.lease(ids[0], never), s.lease(ids[1], 0), s.lease(ids[2], 0), s.lease(ids[3], never)
	renewed = s.renew(storage.Renewal{ID: renewed.ID, Token: renewed.Token, Worker: "ann", Lease: never})[0].Job
	for range 2 {
		s.reopen(store.Options{})
		s.sameJob("a leased job", s.job(leased.ID), leased)
		s.sameJob("a job that was leased by a renewal", s.job(renewed.ID), renewed)
	}
	equal(s, "counts", s.service(echo).Counts, store.Counts{Pending: 1, Running: 3})
	s.sameSet("running jobs", s.list(store.Filter{State: store.Running, Limit: 2}, nil), leased.ID, renewed.ID, finished.ID)
	s.claimIs(plain, storage.Lost)
	s.sameIDs("claims", s.claim(echo, 10), plain.ID)

	s.settle(ending(finished, store.Fail)) // A worker's word needs no adoption,
	s.hasState(finished.ID, store.Failed)
	timeout := ending(leased, store.Retry) // but a dispatcher's does.
	timeout.Attempt = leased.Attempts
	s.ignores(leased.ID, timeout)
	s.claimIs(leased, storage.Current)
	s.settle(timeout)
	s.hasState(leased.ID, store.Pending)
	s.reopen(store.Options{})
	s.claimIs(leased, storage.Lost)
	s.claimIs(finished, storage.Lost)
}

func onlyOwnerlessLeasesRunOut(s *subject) {
	// A slow machine may miss the time to adopt, so it gets longer.
	for length := 2 * soon; ; length *= 2 {
		ids := s.submit(jobs(echo, "adopted", "abandoned", "waiting"))
		adopted, abandoned := s.lease(ids[0], length), s.lease(ids[1], length+soon)
		before := s.now()
		s.renew(storage.Renewal{ID: abandoned.ID, Token: abandoned.Token, Worker: "ann", Lease: length + soon})
		s.reopen(store.Options{})
		if s.renew(storage.Renewal{ID: adopted.ID, Token: adopted.Token, Lease: length})[0].Status != storage.Current {
			s.forget(ids...)
			continue
		}
		r := s.listen()
		equal(s, "attempts", s.await(abandoned.ID, store.Pending).Attempts, 1)
		equal(s, "it came back early", s.now().Before(before.Add(length+soon)), false)
		r.hears(abandoned.ID, store.Pending)
		r.until("Ready", func() bool { return r.ready[echo] })
		s.claimIs(abandoned, storage.Lost)
		s.claimIs(adopted, storage.Current)
		s.hasHistory(abandoned.ID, "1 ann lost")
		s.sameIDs("claims", s.claim(echo, 10), ids[1:]...)
		return
	}
}

func jobsThatKillTheServerLetOthersGoAhead(s *subject) {
	capped, endless := s.add(store.Submission{MaxAttempts: 1}), s.add(store.Submission{})
	crash := func() {
		s.sameSet("claims", claimed(s.take(storage.ClaimRequest{Limit: 2, Lease: moment})), capped, endless)
		s.reopen(store.Options{})
		testkit.Until(s.t, "both are recovered", func() bool { return s.service(echo).Counts.Running == 0 })
	}
	innocent := s.add(store.Submission{})
	crash()
	crash()
	s.settle(ending(s.lease(innocent, 0), store.Succeed))
	crash()
	job := s.job(capped)
	equal(s, "the job with a limit has failed, with a reason", job.State == store.Failed && job.LastError != "", true)
	equal(s, "the job with none has ended", s.job(endless).State.Final(), false)
	s.hasHistory(capped, "1  lost", "2  lost", "3  lost")
	s.settle(success(capped, "late"))
	s.hasReply(capped, testkit.Frames("late"))
}

func aWaitAtABrokerIsNoPartOfTheAttempt(s *subject) {
	s.submit(jobs(echo, "queued", "handed out"))
	queued, handedOut := s.take(storage.ClaimRequest{ForBroker: true})[0].Job, s.take(storage.ClaimRequest{})[0].Job
	renew := func(job store.Job) store.Job {
		return s.renew(storage.Renewal{ID: job.ID, Token: job.Token, Worker: "ann", Lease: never})[0].Job
	}
	testkit.Until(s.t, "it has waited", func() bool { return s.now().Sub(queued.StartedAt) > 3*soon })
	started := renew(queued)
	s.between("the start after a wait", started.StartedAt, queued.StartedAt.Add(soon), s.now())
	noted := s.renew(storage.Renewal{ID: handedOut.ID, Token: handedOut.Token, Worker: "bob", Ran: soon})[0]
	equal(s, "the server's own note", noted.Status, storage.Current)
	s.between("the start with no broker", noted.Job.StartedAt, handedOut.StartedAt, handedOut.StartedAt)
	s.cancel(handedOut.ID)
	s.hasHistory(handedOut.ID, "1 bob cancelled")
	s.reopen(store.Options{})
	s.sameJob("the job after a later renewal", renew(queued), started)
	equal(s, "a note after a renewal", s.renew(storage.Renewal{ID: queued.ID, Token: queued.Token, Worker: "bob", Ran: soon})[0].Status, storage.Lost)
	s.sameJob("the job after that", s.job(queued.ID), started)
}

func aCrashSpendsNoAttemptOfAJobThatWaitedAtABroker(s *subject) {
	ids := s.submit(jobs(echo, "queued", "started"))
	crash := func() {
		started := s.take(storage.ClaimRequest{Limit: 2, Lease: moment, ForBroker: true})[1].Job
		s.renew(storage.Renewal{ID: started.ID, Token: started.Token, Worker: "ann"})
		s.reopen(store.Options{})
		testkit.Until(s.t, "both are recovered", func() bool { return s.service(echo).Counts.Running == 0 })
	}
	crash()
	equal(s, "attempts", [2]int{s.job(ids[0]).Attempts, s.job(ids[1]).Attempts}, [2]int{0, 1})
	s.hasHistory(ids[0])
	s.hasHistory(ids[1], "1 ann lost")
	crash() // It may be what kills the machine before its worker can renew.
	s.hasHistory(ids[0], "1  lost")
}

func snoozesSpendNoAttempt(s *subject) {
	ids := s.submit(jobs(echo, "a", "b"))
	s.settle(ending(s.lease(ids[0], never), storage.Snooze))
	snooze := ending(s.lease(ids[0], never), storage.Snooze)
	snooze.Delay = never
	before := s.now()
	s.settle(snooze, snooze)
	job := s.job(ids[0])
	s.between("RunAt", job.RunAt.Add(-never), before, s.now())
	equal(s, "state, attempts and reason", fmt.Sprintf("%s %d %q", job.State, job.Attempts, job.LastError), `scheduled 0 ""`)
	s.retryNow(ids[0])
	s.sameIDs("claims", s.claim(echo, 10), ids[1], ids[0])
	equal(s, "attempts", s.job(ids[0]).Attempts, 1)
	s.hasHistory(ids[0], "1  snoozed", "1  snoozed")
}

func checkpointsReachLaterAttempts(s *subject) {
	id, largest := s.add(store.Submission{}), strings.Repeat("\x00\xff", 32<<10)
	job := s.lease(id, never)
	renewal := storage.Renewal{ID: id, Token: job.Token, Lease: never, Progress: new("half"), Checkpoint: &largest}
	s.renew(renewal)
	renewal.Progress, renewal.Checkpoint = nil, new(largest+"!")
	equal(s, "too large a checkpoint is refused", errorOf(s.full.Renew(s.ctx, []storage.Renewal{renewal})) != nil, true)
	equal(s, "the progress", s.inspect(id).Progress, "half")
	s.settle(ending(job, store.Retry))
	equal(s, "the progress of an attempt that has ended", s.inspect(id).Progress, "")
	s.reopen(store.Options{})
	equal(s, "the next attempt has the checkpoint", s.claims(echo, 1)[0].Checkpoint == largest, true)

	s.forget(id)
	namesake := record(echo, store.Pending)
	namesake.Job.ID = id
	s.load(namesake)
	equal(s, "a closed job's checkpoint", s.inspect(id).Checkpoint, "")
	s.hasHistory(id)
}

func cancelsFailWhatHasNotEnded(s *subject) {
	r, ids := s.listen(), s.oneInEachState(echo)
	running := s.job(ids[store.Running])
	equal(s, "an unknown job is found", s.cancel(uuid.New())[0], false)
	for state, id := range ids {
		before := s.job(id)
		equal(s, "found, twice", slices.Equal(s.cancel(id, id), []bool{true, true}), true)
		if state.Final() {
			s.sameJob("a job that had ended", s.job(id), before)
			continue
		}
		job := s.job(id)
		equal(s, "failed as cancelled", job.State == store.Failed && strings.HasPrefix(job.LastError, "cancelled"), true)
		r.hearsEnded(id)
		r.until("Cancelled", func() bool { return r.cancelled[id] })
	}
	r.locked(func() { equal(s, "jobs heard of as cancelled", len(r.cancelled), 3) })
	s.reopen(store.Options{})
	s.claimIs(running, storage.Cancelled)
	s.ignores(running.ID, success(running.ID, "late"), ending(running, store.Succeed), ending(running, store.Retry), ending(running, storage.Snooze))
	s.sameIDs("claims", s.claim(echo, 10))
	s.hasHistory(running.ID, "1  cancelled")

	s.retryNow(running.ID)
	s.claimIs(s.lease(running.ID, never), storage.Current)
	s.ignores(running.ID, ending(running, store.Succeed))
	r = s.listen()
	s.cancel(running.ID)
	s.forget(running.ID)
	r.until("Cancelled, though closed at once", func() bool { return r.cancelled[running.ID] })
}

func cancelsRaceWithRepliesAndClaims(s *subject) {
	ids := s.submit(jobs(echo, slices.Repeat([]string{"body"}, 40)...))
	var taken []store.Claim
	s.must(errors.Join(together(2, func(role int) (err error) {
		for i := 0; i < len(ids) && err == nil; i++ {
			if role == 0 {
				err = errorOf(s.full.Cancel(s.ctx, ids[i:i+1]))
				continue
			}
			var next storage.Taken
			next, err = s.full.Take(s.ctx, storage.ClaimRequest{Service: echo, Limit: 1, MaxBytes: 100, Lease: time.Duration(i%2) * never})
			if taken = append(taken, next.Claims...); len(next.Claims) > 0 && i%3 == 0 {
				err = s.Settle(s.ctx, []store.Outcome{ending(next.Claims[0].Job, store.Succeed)})
			}
		}
		return err
	})...))
	for range 2 {
		counts := s.service(echo).Counts
		equal(s, "counts", counts, store.Counts{Done: counts.Done, Failed: int64(len(ids)) - counts.Done})
		for _, claim := range taken {
			if s.job(claim.Job.ID).State == store.Failed {
				s.claimIs(claim.Job, storage.Cancelled)
			}
		}
		s.reopen(store.Options{})
	}
}

func lateSuccessesReviveOnlyExhaustedJobs(s *subject) {
	ids := s.submit(jobs(echo, "exhausted", "refused"))
	exhausted, refused := s.lease(ids[0], never), s.lease(ids[1], never)
	timeout := ending(exhausted, store.Fail)
	timeout.Exhausted, timeout.TimedOut = true, true
	s.settle(timeout, ending(refused, store.Fail))
	s.cancel(ids...)
	s.reopen(store.Options{})
	s.hasHistory(exhausted.ID, "1  timeout")
	s.ignores(refused.ID, ending(refused, store.Succeed))
	s.ignores(exhausted.ID, ending(exhausted, store.Fail), ending(exhausted, store.Retry), ending(exhausted, storage.Snooze))

	r, late := s.listen(), ending(exhausted, store.Succeed)
	late.Reply, late.Worker = testkit.Frames("late"), "ann"
	s.settle(late, success(exhausted.ID, "later"))
	r.hearsEnded(exhausted.ID)
	s.hasReply(exhausted.ID, late.Reply)
	s.hasHistory(exhausted.ID, "1 ann succeeded")
	equal(s, "counts", s.service(echo).Counts, store.Counts{Done: 1, Failed: 1})
}

func historyKeepsTheLastTen(s *subject) {
	id := s.add(store.Submission{})
	var want []string
	for attempt := 1; attempt <= 11; attempt++ {
		retry := ending(s.lease(id, time.Duration(attempt%2)*never), store.Retry)
		retry.Worker, retry.Reason = fmt.Sprint("w", attempt), fmt.Sprint("reason ", attempt)
		s.settle(retry)
		want = append(want, fmt.Sprintf("%d w%d retry", attempt, attempt))
	}
	last := s.lease(id, never)
	s.renew(storage.Renewal{ID: id, Token: last.Token, Worker: "ann", Lease: never})
	s.hasHistory(id, want[1:]...)
	s.settle(ending(last, store.Succeed))
	s.reopen(store.Options{})
	s.hasHistory(id, append(want[2:], "12 ann succeeded")...)
	detail := s.inspect(id)
	equal(s, "the oldest reason", detail.History[0].Error, "reason 3")
	from := detail.Job.CreatedAt
	for _, past := range detail.History {
		s.between("the start of an attempt", past.StartedAt, from, past.EndedAt)
		from = past.EndedAt
	}
	s.between("the end of the last attempt", from, detail.Job.FinishedAt, detail.Job.FinishedAt)
	s.refused("an unknown job", errorOf(s.full.Inspect(s.ctx, uuid.New())), store.ErrNotFound)
}

func longReasonsKeepBothEnds(s *subject) {
	id := s.add(store.Submission{})
	retry := ending(s.lease(id, 0), store.Retry)
	retry.Reason = "start" + strings.Repeat("€", 100_000) + "end"
	s.settle(retry)
	detail := s.inspect(id)
	for _, reason := range []string{detail.Job.LastError, detail.History[0].Error} {
		inner := strings.TrimSuffix(strings.TrimPrefix(reason, "start€"), "€end")
		equal(s, "both ends are kept", len(reason)-len(inner), len("start€€end"))
		equal(s, "the cut is marked", strings.Trim(inner, "€") != "", true)
		equal(s, "it is short, and whole characters", len(reason) < 64<<10 && utf8.ValidString(reason), true)
	}
}

func importKeepsThePast(s *subject) {
	cancelled, waiting := record(echo, store.Failed), record(echo, store.Running)
	cancelled.Job.Cause, cancelled.Job.FinishedAt = storage.CauseCancel, noon
	waiting.Job.TimeLimit, waiting.Job.Attempts, waiting.Job.Token, waiting.Job.Lease = time.Hour, 2, 7, never
	waiting.Checkpoint = "row 7"
	waiting.History = []storage.PastAttempt{{Attempt: 1, Worker: "ann", StartedAt: noon, EndedAt: noon, Result: storage.ResultTimeLimit}}
	s.load(cancelled, waiting)
	s.sameJob("the cancelled job", s.job(cancelled.Job.ID), cancelled.Job)
	s.claimIs(waiting.Job, storage.Lost)
	s.hasHistory(waiting.Job.ID, "1 ann time-limit")
	claim := s.claims(echo, 1)[0]
	equal(s, "the time limit and checkpoint", claim.Job.TimeLimit.String()+" "+claim.Checkpoint, "1h0m0s row 7")
}

func valuesAreKept(s *subject) {
	value := func(name string) string {
		value, err := s.full.Value(s.ctx, name)
		s.must(err)
		return string(value)
	}
	for _, set := range [][2]string{{"a\x00\xff", "old"}, {"a\x00\xff", "\x00new"}, {"gone", "old"}, {"gone", ""}} {
		s.must(s.full.SetValue(s.ctx, set[0], []byte(set[1])))
	}
	s.reopen(store.Options{})
	equal(s, "values", [3]string{value("a\x00\xff"), value("gone"), value("a")}, [3]string{"\x00new"})
}
