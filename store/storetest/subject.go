package storetest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

const (
	echo  = "echo"
	other = "other"

	soon  = 150 * time.Millisecond // a time that tests wait out
	never = 1000 * time.Hour       // and one that they do not
)

// reporter is what testing.T and rapid.T have in common.
type reporter interface {
	Helper()
	Fatalf(format string, args ...any)
}

// subject is the store under test. Its lower-case methods fail the test on an error.
type subject struct {
	store.Store
	full   storage.Store // the same, or nil if it fills only store.Store
	t      *testing.T
	report reporter
	ctx    context.Context
	open   Opener
}

func newSubject(t *testing.T, open Opener) *subject {
	s := &subject{t: t, report: t, ctx: t.Context(), open: open}
	t.Cleanup(s.shut)
	s.reopen(store.Options{})
	return s
}

func (s *subject) shut() {
	if closing := s.Store; closing != nil {
		s.Store = nil
		s.must(closing.Close())
	}
}

func (s *subject) reopen(options store.Options) {
	s.report.Helper()
	s.shut()
	options.Log = testkit.Log(s.t)
	opened, err := s.open(options)
	s.must(err)
	s.Store = opened
	s.full, _ = opened.(storage.Store)
}

func (s *subject) must(err error) {
	s.report.Helper()
	if err != nil {
		s.report.Fatalf("%v", err)
	}
}

func (s *subject) refused(what string, err, want error) {
	s.report.Helper()
	if !errors.Is(err, want) {
		s.report.Fatalf("%s: got error %v, want %v", what, err, want)
	}
}

func (s *subject) overQuotaOf(service string, err error) {
	s.report.Helper()
	s.refused("over the quota of "+service, err, store.ErrFull)
	equal(s, "the service is named in: "+err.Error(), strings.Contains(err.Error(), service), true)
}

func equal[T comparable](s *subject, what string, got, want T) {
	s.report.Helper()
	if got != want {
		s.report.Fatalf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func (s *subject) sameIDs(what string, got []uuid.UUID, want ...uuid.UUID) {
	s.report.Helper()
	if !slices.Equal(got, want) {
		s.report.Fatalf("%s:\n got %v\nwant %v", what, got, want)
	}
}

func (s *subject) sameSet(what string, got []uuid.UUID, want ...uuid.UUID) {
	s.report.Helper()
	byBytes := func(a, b uuid.UUID) int { return slices.Compare(a[:], b[:]) }
	s.sameIDs(what, slices.SortedFunc(slices.Values(got), byBytes), slices.SortedFunc(slices.Values(want), byBytes)...)
}

func (s *subject) sameFrames(what string, got, want [][]byte) {
	s.report.Helper()
	if !slices.EqualFunc(got, want, slices.Equal) {
		s.report.Fatalf("%s: got %d frames %.200s, want %d frames %.200s",
			what, len(got), fmt.Sprintf("%.20q", got), len(want), fmt.Sprintf("%.20q", want))
	}
}

// sameJob compares times as instants, to the microsecond.
func (s *subject) sameJob(what string, got, want store.Job) {
	s.report.Helper()
	for _, job := range []*store.Job{&got, &want} {
		for _, at := range []*time.Time{&job.CreatedAt, &job.RunAt, &job.StartedAt, &job.FinishedAt, &job.ExpiresAt} {
			*at = at.Truncate(time.Microsecond).UTC()
		}
	}
	equal(s, what, got, want)
}

func (s *subject) between(what string, at, from, to time.Time) {
	s.report.Helper()
	if at.Before(from.Add(-time.Microsecond)) || at.After(to.Add(time.Microsecond)) {
		s.report.Fatalf("%s is %v, want from %v to %v", what, at, from, to)
	}
}

// jobs is a submission of one single-frame job for each text.
func jobs(service string, texts ...string) store.Submission {
	submission := store.Submission{Service: service}
	for _, text := range texts {
		submission.Bodies = append(submission.Bodies, testkit.Frames(text))
	}
	return submission
}

func keyed(key string, submission store.Submission) store.Submission {
	submission.Key = key
	return submission
}

func (s *subject) try(submission store.Submission) store.Receipt {
	s.report.Helper()
	receipts := s.Submit(s.ctx, []store.Submission{submission})
	equal(s, "receipts", len(receipts), 1)
	return receipts[0]
}

func (s *subject) submit(submission store.Submission) []uuid.UUID {
	s.report.Helper()
	receipt := s.try(submission)
	s.must(receipt.Err)
	equal(s, "IDs in the receipt", len(receipt.IDs), len(submission.Bodies))
	return receipt.IDs
}

// add submits one job with these options, to echo unless they name a service.
func (s *subject) add(options store.Submission) uuid.UUID {
	s.report.Helper()
	options.Service = cmp.Or(options.Service, echo)
	options.Bodies = [][][]byte{testkit.Frames("body")}
	return s.submit(options)[0]
}

func (s *subject) claims(service string, limit int) []store.Claim {
	s.report.Helper()
	claims, err := s.Claim(s.ctx, service, limit, math.MaxInt64)
	s.must(err)
	return claims
}

func (s *subject) claim(service string, limit int) []uuid.UUID {
	return claimed(s.claims(service, limit))
}

func (s *subject) pause(service string, paused bool) { s.must(s.SetPaused(s.ctx, service, paused)) }

func claimed(claims []store.Claim) (ids []uuid.UUID) {
	for _, claim := range claims {
		ids = append(ids, claim.Job.ID)
	}
	return ids
}

func (s *subject) settle(outcomes ...store.Outcome) {
	s.report.Helper()
	s.must(s.Settle(s.ctx, outcomes))
}

func success(id uuid.UUID, reply ...string) store.Outcome {
	return store.Outcome{ID: id, Verdict: store.Succeed, Reply: testkit.Frames(reply...)}
}

func failure(id uuid.UUID, reason string) store.Outcome {
	return store.Outcome{ID: id, Verdict: store.Fail, Reason: reason}
}

func (s *subject) forget(ids ...uuid.UUID) {
	s.report.Helper()
	s.must(s.Forget(s.ctx, ids))
}

func (s *subject) retryNow(ids ...uuid.UUID) int {
	s.report.Helper()
	revived, err := s.RetryNow(s.ctx, ids)
	s.must(err)
	return revived
}

func (s *subject) job(id uuid.UUID) store.Job {
	s.report.Helper()
	job, err := s.Job(s.ctx, id)
	s.must(err)
	return job
}

func (s *subject) hasState(id uuid.UUID, want store.State) {
	s.report.Helper()
	equal(s, "state", s.job(id).State, want)
}

func (s *subject) hasRequest(id uuid.UUID, want [][]byte) {
	s.report.Helper()
	request, err := s.Request(s.ctx, id)
	s.must(err)
	s.sameFrames("request", request, want)
}

func (s *subject) hasReply(id uuid.UUID, want [][]byte) {
	s.report.Helper()
	job, reply, err := s.Reply(s.ctx, id)
	s.must(err)
	equal(s, "state with the reply", job.State, store.Done)
	s.sameFrames("reply", reply, want)
}

func (s *subject) isGone(id uuid.UUID) {
	s.report.Helper()
	s.refused("Job", errorOf(s.Job(s.ctx, id)), store.ErrNotFound)
	s.refused("Request", errorOf(s.Request(s.ctx, id)), store.ErrNotFound)
	_, _, err := s.Reply(s.ctx, id)
	s.refused("Reply", err, store.ErrNotFound)
}

func (s *subject) await(id uuid.UUID, state store.State) store.Job {
	s.t.Helper()
	testkit.Until(s.t, "the job is "+string(state), func() bool { return s.job(id).State == state })
	return s.job(id)
}

func (s *subject) awaitGone(id uuid.UUID) {
	s.t.Helper()
	testkit.Until(s.t, "the job is gone", func() bool { return errors.Is(errorOf(s.Job(s.ctx, id)), store.ErrNotFound) })
}

func (s *subject) now() time.Time {
	s.report.Helper()
	now, err := s.Now(s.ctx)
	s.must(err)
	return now
}

func (s *subject) lastTick(name string) time.Time {
	s.report.Helper()
	at, err := s.LastTick(s.ctx, name)
	s.must(err)
	return at.UTC()
}

func (s *subject) services() []store.Service {
	s.report.Helper()
	services, err := s.Services(s.ctx)
	s.must(err)
	return services
}

// service returns a zero Service for a name that is not listed.
func (s *subject) service(name string) store.Service {
	s.report.Helper()
	for _, service := range s.services() {
		if service.Name == name {
			return service
		}
	}
	return store.Service{}
}

// list follows the cursors to the end, and calls afterPage on the way.
func (s *subject) list(filter store.Filter, afterPage func(store.Page)) (ids []uuid.UUID) {
	s.report.Helper()
	for range 10000 {
		page, err := s.List(s.ctx, filter)
		s.must(err)
		if len(page.Jobs) > filter.Limit {
			s.report.Fatalf("a page of %d jobs, with a limit of %d", len(page.Jobs), filter.Limit)
		}
		for _, job := range page.Jobs {
			ids = append(ids, job.ID)
		}
		if afterPage != nil {
			afterPage(page)
		}
		if filter.Cursor = page.Next; page.Next == "" {
			return ids
		}
	}
	s.report.Fatalf("the listing does not end")
	return nil
}

// oneInEachState gives a service that has no pending job one job in each state.
func (s *subject) oneInEachState(service string) map[store.State]uuid.UUID {
	s.report.Helper()
	ids := s.submit(jobs(service, "body", "body", "body", "body"))
	s.sameIDs("claims", s.claim(service, 3), ids[:3]...)
	s.settle(success(ids[0], "reply"), failure(ids[1], "broken"))
	return map[store.State]uuid.UUID{
		store.Done: ids[0], store.Failed: ids[1], store.Running: ids[2], store.Pending: ids[3],
		store.Scheduled: s.add(store.Submission{Service: service, Delay: never}),
	}
}
