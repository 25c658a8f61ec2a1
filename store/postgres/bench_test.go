package postgres

import (
	"context"
	"flag"
	"log/slog"
	"math"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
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

// BenchmarkFlows gives the time for each job of one large shape, with -backlog jobs.
func BenchmarkFlows(b *testing.B) {
	const batch = 100
	ctx := context.Background()
	cluster, err := pgtest.Start(ctx, pgtest.Options{Durable: true})
	testkit.Must(b, err)
	defer func() { testkit.Must(b, cluster.Stop()) }()
	s, err := Open(ctx, cluster.URL(), store.Options{Log: slog.New(slog.DiscardHandler)})
	testkit.Must(b, err)
	defer func() { testkit.Must(b, s.Close()) }()

	// submit stores -backlog jobs. shape is given the IDs so far, and one job to change.
	submit := func(b *testing.B, shape func(ids []uuid.UUID, job *store.Submission, nth int)) (ids []uuid.UUID) {
		for len(ids) < *backlog {
			flow := storage.Flow{Jobs: slices.Repeat([]store.Submission{{Service: b.Name(), Bodies: [][][]byte{{make([]byte, 256)}}}}, min(*backlog-len(ids), 1000))}
			for i := range flow.Jobs {
				shape(ids, &flow.Jobs[i], i)
			}
			receipt := s.SubmitFlow(ctx, flow)
			testkit.Must(b, receipt.Err)
			ids = append(ids, receipt.IDs...)
		}
		return ids
	}
	earlier := func(ids []uuid.UUID, index int) []storage.Parent {
		if index < len(ids) {
			return []storage.Parent{{ID: ids[index]}}
		}
		return []storage.Parent{{InFlow: true, Index: index - len(ids)}}
	}
	work := func(b *testing.B, ids []uuid.UUID) {
		for left := len(ids); left > 0; {
			claims, err := s.Claim(ctx, b.Name(), batch, math.MaxInt64)
			testkit.Must(b, err)
			testkit.Must(b, s.Settle(ctx, column(claims, func(c *store.Claim) store.Outcome { return store.Outcome{ID: c.Job.ID} })))
			left -= len(claims)
		}
	}
	endFirst := func(verdict store.Verdict) func(*testing.B, []uuid.UUID) {
		return func(b *testing.B, ids []uuid.UUID) {
			testkit.Must(b, s.Settle(ctx, []store.Outcome{{ID: ids[0], Verdict: verdict}}))
			for blocked := true; blocked; time.Sleep(5 * time.Millisecond) {
				job, err := s.Job(ctx, ids[len(ids)-1])
				testkit.Must(b, err)
				blocked = job.Blocked
			}
		}
	}
	measure := func(name string, timed func(*testing.B, []uuid.UUID), shape func([]uuid.UUID, *store.Submission, int)) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				ids := submit(b, shape)
				b.StartTimer()
				timed(b, ids)
			}
			b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(*backlog*b.N), "µs/job")
		})
	}
	measure("plain", work, func([]uuid.UUID, *store.Submission, int) {})
	measure("groups", work, func(ids []uuid.UUID, job *store.Submission, nth int) { job.Group = strconv.Itoa(len(ids) + nth) })
	measure("fan-out", endFirst(store.Succeed), func(ids []uuid.UUID, job *store.Submission, nth int) {
		if len(ids)+nth > 0 {
			job.After = earlier(ids, 0)
		}
	})
	measure("failing-chain", endFirst(store.Fail), func(ids []uuid.UUID, job *store.Submission, nth int) {
		if len(ids)+nth > 0 {
			job.After = earlier(ids, len(ids)+nth-1)
		}
	})
}
