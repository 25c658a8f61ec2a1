package postgres

import (
	"context"
	"crypto/rand"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

func TestAdoptionSurvivesInterruptionAndRepeats(t *testing.T) {
	t.Parallel()
	ctx, dir := t.Context(), t.TempDir()
	source, err := store.Open(ctx, dir, store.Options{})
	testkit.Must(t, err)
	var long string // too long for an index, even when compressed
	for len(long) < 2*maxIndexed {
		long += rand.Text()
	}
	tick := store.Submission{Service: echo, Tick: store.Tick{Name: long, At: time.Now()}}
	batch := jobs(long, "closed", "done", "pending")
	receipts := source.Submit(ctx, []store.Submission{
		batch, jobs("clash", "theirs"), jobs("", slices.Repeat([]string{"body"}, 1200)...), tick,
	})
	for _, receipt := range receipts {
		testkit.Must(t, receipt.Err)
	}
	batched, clashing, bulk := receipts[0].IDs, receipts[1].IDs, receipts[2].IDs
	testkit.Must(t, source.Forget(ctx, batched[:1]))
	testkit.Must(t, source.Settle(ctx, []store.Outcome{success(batched[1], "reply")}))
	testkit.Must(t, source.SetPaused(ctx, echo, true))
	testkit.Must(t, source.Close())

	s := start(t, database(t), fast)
	own := s.submit(jobs("clash", "ours"))
	interrupted, interrupt := context.WithCancel(ctx)
	done, err := s.Adopt(interrupted, dir, func(string, int64, int64) { interrupt() })
	testkit.WantIs(t, err, context.Canceled)
	testkit.Same(t, done, Adoption{Jobs: 1000})
	testkit.Same(t, s.claim(1), nil) // claims while paused
	testkit.Must(t, s.SetPaused(ctx, echo, false))
	s.forget(bulk[0])

	for _, want := range []Adoption{{Jobs: 203, Skipped: 1000, Clashes: 1}, {Skipped: 1203, Clashes: 1}} {
		done, err = s.Adopt(ctx, dir, nil)
		testkit.Must(t, err)
		testkit.Same(t, done, want)
	}
	testkit.Same(t, s.claim(2000), slices.Concat(own, batched[2:], clashing, bulk[1:]))
	testkit.Same(t, s.reply(batched[1]), []string{"reply"})
	testkit.Same(t, s.job(batched[1]).Key, long)
	testkit.WantIs(t, s.try(tick).Err, store.ErrTickTaken)
	testkit.WantIs(t, s.try(jobs(long, "other")).Err, store.ErrKeyConflict) // the key with another body

	s.forget(clashing[0], batched[1])
	testkit.Same(t, s.submit(jobs("clash", "ours")), own) // the key that clashed
	testkit.Same(t, s.submit(batch), batched)             // the key while one job exists
	s.forget(batched[2])
	_, err = s.Adopt(ctx, dir, nil)
	testkit.Must(t, err)
	testkit.Same(t, slices.ContainsFunc(s.submit(batch), func(id uuid.UUID) bool { return slices.Contains(batched, id) }), false) // the key is free
}

func TestAdoptionCarriesWhatJobsWaitFor(t *testing.T) {
	t.Parallel()
	ctx, dir := t.Context(), t.TempDir()
	source, err := store.Open(ctx, dir, store.Options{})
	testkit.Must(t, err)
	flow := chain(2)
	flow.Jobs[1].After = nil
	last := jobs("", "last")
	last.After, last.Inputs = []storage.Parent{{InFlow: true}, {InFlow: true, Index: 1}}, true
	flow.Key, flow.Jobs = "flow", append(flow.Jobs, last)
	steps := source.SubmitFlow(ctx, flow).IDs
	ordered, first, second := inGroup("g", 2), jobs("first", "1"), jobs("second", "2")
	ordered.Ordered, ordered.Meta = true, wire.NewMeta(map[string]string{"order": "17"})
	first.Coalesce, second.Coalesce, second.Gather = "c", "c", true
	receipts := source.Submit(ctx, []store.Submission{ordered, first, second})
	inOrder, merged := receipts[0].IDs, receipts[2].IDs
	testkit.Must(t, source.Settle(ctx, []store.Outcome{success(steps[0], "closed")}))
	testkit.Must(t, source.Forget(ctx, steps[:1]))
	testkit.Must(t, source.Close())

	s := start(t, database(t), fast)
	for _, want := range []Adoption{{Jobs: 5}, {Skipped: 5}} {
		done, err := s.Adopt(ctx, dir, nil)
		testkit.Must(t, err)
		testkit.Same(t, done, want)
	}
	testkit.Same(t, s.flow(flow), steps)
	testkit.Same(t, s.submit(second), merged)
	testkit.Same(t, s.inspect(inOrder[1]).BlockedBy, inOrder[0])
	testkit.Same(t, s.job(inOrder[1]).Meta.String(), ordered.Meta.String())
	testkit.Same(t, len(s.claim(9)), 3)
	s.settle(success(steps[1], "kept"))
	testkit.Same(t, testkit.Strings(s.take(storage.ClaimRequest{Limit: 9})[0].Body), []string{"last", "closed", "kept"})
	s.forget(slices.Concat(steps, inOrder, merged)...)
	awaitTrue(t, s.url, nothingLeftSQL)
}
