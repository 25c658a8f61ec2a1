package tsp_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/tsp"
)

// rig is a client, and a server that the test answers by hand. Jobs are single letters.
type rig struct {
	t         *testing.T
	client    *tsp.Client
	questions <-chan question
	restart   func() // the broker
}

type receipt struct {
	id  tsp.ID
	err error
}

func newRig(t *testing.T, timeout time.Duration) *rig {
	started := brokertest.Start(t, broker.Config{})
	return &rig{t, servertest.Connect(t, tsp.Config{Timeout: timeout}, started.Endpoint), serveScripted(t, started.Endpoint), func() {
		started.Stop()
		brokertest.Start(t, broker.Config{Endpoint: started.Endpoint})
	}}
}

func (s *rig) submit(ctx context.Context, job string) <-chan receipt {
	result := make(chan receipt, 1)
	go func() {
		id, err := s.client.Submit(ctx, "echo", []byte(job))
		result <- receipt{id, err}
	}()
	return result
}

func (s *rig) expect(service string, jobs ...string) question {
	s.t.Helper()
	q := testkit.Receive(s.t, service, s.questions)
	if q.service != service || jobs != nil && !slices.Equal(q.body[2:], jobs) {
		s.t.Fatalf("got %s %q, want %s %q", q.service, q.body, service, jobs)
	}
	return q
}

func idFor(job string) tsp.ID { return tsp.ID{job[0]} }

func (q question) accept() {
	answer := []string{"200"}
	for _, job := range q.body[2:] {
		answer = append(answer, idFor(job).String())
	}
	q.answer(answer...)
}

func (s *rig) wantStored(job string, result <-chan receipt) {
	s.t.Helper()
	testkit.Same(s.t, testkit.Receive(s.t, "a receipt", result), receipt{id: idFor(job)})
}

// saturate has two submits under way, so that the next ones wait. They are returned.
func (s *rig) saturate() (first, second question) {
	s.submit(s.t.Context(), "x")
	first = s.expect(tsp.ServiceSubmit, "x")
	s.submit(s.t.Context(), "y")
	return first, s.expect(tsp.ServiceSubmit, "y")
}

func (s *rig) enqueue(ctx context.Context, job string) <-chan receipt {
	before := s.client.Merging("echo")
	result := s.submit(ctx, job)
	testkit.Until(s.t, "the job waits", func() bool { return s.client.Merging("echo") > before })
	return result
}

func TestRetryKeepsItsKey(t *testing.T) {
	t.Parallel()
	s := newRig(t, time.Second)
	result := s.submit(t.Context(), "a")
	lost, again := s.expect(tsp.ServiceSubmit, "a"), s.expect(tsp.ServiceSubmit, "a")
	again.accept()
	s.wantStored("a", result)
	s.submit(t.Context(), "b")
	next := s.expect(tsp.ServiceSubmit, "b")
	if !strings.Contains(lost.body[0], `"key"`) || again.body[0] != lost.body[0] || next.body[0] <= lost.body[0] {
		t.Errorf("the options were %s, %s and %s", lost.body[0], again.body[0], next.body[0])
	}
}

func TestMergedJobsKeepTheirOwnContexts(t *testing.T) {
	t.Parallel()
	s := newRig(t, time.Hour)
	first, _ := s.saturate()
	early, cancelEarly := context.WithCancel(t.Context())
	late, cancelLate := context.WithCancel(t.Context())
	a, b, c, d := s.enqueue(late, "a"), s.enqueue(early, "b"), s.enqueue(t.Context(), "c"), s.enqueue(t.Context(), "d")

	// These would mean something else in a batch, and do not wait for one.
	go s.client.SubmitWith(t.Context(), "echo", tsp.Options{Key: "k"}, []byte("k")) //nolint:errcheck // Only the request matters.
	s.expect(tsp.ServiceSubmit, "k")
	go s.client.Submit(t.Context(), "echo", []byte("m"), []byte("n")) //nolint:errcheck // Only the request matters.
	s.expect(tsp.ServiceSubmit, "m", "n")

	cancelEarly()
	testkit.WantIs(t, (<-b).err, context.Canceled)
	first.accept()
	batch := s.expect(tsp.ServiceBatch, "a", "c", "d")
	cancelLate()
	testkit.WantIs(t, (<-a).err, context.Canceled)
	batch.accept()
	s.wantStored("c", c)
	s.wantStored("d", d)
}

func TestRefusedBatchFailsOnlyTheJobAtFault(t *testing.T) {
	t.Parallel()
	for _, code := range []tsp.Code{tsp.CodeTooLarge, tsp.CodeFull} {
		s := newRig(t, time.Hour)
		refusal := testkit.Strings((&tsp.Error{Code: code, Text: "no"}).Frames())
		first, _ := s.saturate()
		a, b := s.enqueue(t.Context(), "a"), s.enqueue(t.Context(), "b")
		first.accept()
		s.expect(tsp.ServiceBatch, "a", "b").answer(refusal...)
		for range 2 {
			if q := s.expect(tsp.ServiceSubmit); q.body[2] == "a" {
				q.answer(refusal...)
			} else {
				q.accept()
			}
		}
		s.wantStored("b", b)
		testkit.Same(t, codeOf((<-a).err), code)
	}
}

func TestBatchInDoubtIsResentWholeAndNeverSplit(t *testing.T) {
	t.Parallel()
	s := newRig(t, time.Hour)
	first, second := s.saturate()
	a, b := s.enqueue(t.Context(), "a"), s.enqueue(t.Context(), "b")
	first.accept()
	lost := s.expect(tsp.ServiceBatch, "a", "b")
	second.accept()
	s.restart()
	for {
		if q := testkit.Receive(t, "the batch", s.questions); q.service == tsp.ServiceBatch {
			testkit.Same(t, q.body, lost.body)
			q.answer("500", "full", "no")
			break
		}
	}
	for _, result := range []<-chan receipt{a, b} {
		testkit.Same(t, codeOf(testkit.Receive(t, "a receipt", result).err), tsp.CodeFull)
	}
}

func TestCloseEndsMergingSubmits(t *testing.T) {
	t.Parallel()
	s := newRig(t, time.Hour)
	s.saturate()
	a := s.enqueue(t.Context(), "a")
	testkit.Must(t, s.client.Close())
	testkit.WantIs(t, testkit.Receive(t, "a receipt", a).err, tsp.ErrClosed)
	_, err := s.client.Reply(t.Context(), tsp.ID{})
	testkit.WantIs(t, err, tsp.ErrClosed)
}

func TestWaitPacesItselfAndOutlastsStorageFaults(t *testing.T) {
	t.Parallel()
	s := newRig(t, time.Hour)
	start, replies := time.Now(), make(chan [][]byte)
	go func() {
		reply, _ := s.client.Wait(t.Context(), tsp.ID{1})
		replies <- reply
	}()
	s.expect(tsp.ServiceWait).answer("500", "storage", "the database is away")
	for range 5 {
		s.expect(tsp.ServiceWait).answer("300")
	}
	s.expect(tsp.ServiceWait).answer("200", "done")
	testkit.Same(t, testkit.Receive(t, "the reply", replies), testkit.Frames("done"))
	if took := time.Since(start); took < 600*time.Millisecond {
		t.Errorf("seven requests came within %v", took)
	}
}
