package postgres

import (
	"context"
	"crypto/rand"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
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
