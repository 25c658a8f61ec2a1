package postgres

import (
	"context"
	"flag"
	"log/slog"
	"math"
	"slices"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

var backlog = flag.Int("backlog", 10_000, "pending jobs in the benchmarks' database")

// BenchmarkStore uses one caller, 256-byte jobs and a cluster that syncs.
func BenchmarkStore(b *testing.B) {
	const batch = 100
	ctx := context.Background()
	cluster, err := pgtest.Start(ctx, pgtest.Options{Durable: true})
	testkit.Must(b, err)
	defer func() { testkit.Must(b, cluster.Stop()) }()
	s, err := Open(ctx, cluster.URL(), store.Options{Log: slog.New(slog.DiscardHandler)})
	testkit.Must(b, err)
	defer func() { testkit.Must(b, s.Close()) }()

	body := [][]byte{make([]byte, 256)}
	submit := func(b *testing.B, submissions ...store.Submission) {
		for _, receipt := range s.Submit(ctx, submissions) {
			testkit.Must(b, receipt.Err)
		}
	}
	many := func(n int) store.Submission {
		return store.Submission{Service: echo, Bodies: slices.Repeat([][][]byte{body}, n)}
	}
	for left := *backlog; left > 0; left -= 10_000 {
		submit(b, many(min(left, 10_000)))
	}

	measure := func(name string, jobs int, work func(*testing.B)) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				work(b)
			}
			if jobs > 0 {
				b.ReportMetric(float64(jobs*b.N)/b.Elapsed().Seconds(), "jobs/s")
			}
		})
	}
	measure("services", 0, func(b *testing.B) {
		_, err := s.Services(ctx)
		testkit.Must(b, err)
	})
	measure("list", 0, func(b *testing.B) {
		_, err := s.List(ctx, store.Filter{Limit: batch})
		testkit.Must(b, err)
	})
	measure("submit-one", 1, func(b *testing.B) { submit(b, many(1)) })
	measure("submit", batch, func(b *testing.B) { submit(b, many(batch)) })
	measure("submit-keyed", batch, func(b *testing.B) {
		submissions := slices.Repeat([]store.Submission{many(1)}, batch)
		for i := range submissions {
			submissions[i].Key = uuid.Must(uuid.NewV7()).String()
		}
		submit(b, submissions...)
	})
	measure("submit-claim-settle-forget", batch, func(b *testing.B) {
		submit(b, many(batch))
		claims, err := s.Claim(ctx, echo, batch, math.MaxInt64)
		testkit.Must(b, err)
		testkit.Must(b, s.Settle(ctx, column(claims, func(c *store.Claim) store.Outcome { return store.Outcome{ID: c.Job.ID, Reply: body} })))
		testkit.Must(b, s.Forget(ctx, column(claims, func(c *store.Claim) uuid.UUID { return c.Job.ID })))
	})
}
