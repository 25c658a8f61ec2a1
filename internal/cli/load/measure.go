// Package load measures Titanic, and gives the loop by which other servers
// are measured in the same way.
package load

import (
	"context"
	"math/bits"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// Result is one measurement. The percentiles are of requests, or zero.
type Result struct {
	Jobs     int64
	Took     time.Duration
	P50, P99 time.Duration
}

// Rate is jobs a second.
func (r Result) Rate() float64 { return float64(r.Jobs) / r.Took.Seconds() }

// Limit ends a measurement after a time, or sooner after Jobs unless that is zero.
type Limit struct {
	Time time.Duration
	Jobs int64
}

// Measure has each client repeat its request, which stands for so many jobs.
// Each first makes one that is not timed. Requests under way are not
// interrupted, even when ctx ends.
func Measure(ctx context.Context, clients []func() error, jobs int64, limit Limit) (Result, error) {
	if err := inParallel(ctx, len(clients), func(_ context.Context, i int) error { return clients[i]() }); err != nil {
		return Result{}, err
	}
	var latencies histogram
	var done atomic.Int64
	began := time.Now()
	err := inParallel(ctx, len(clients), func(ctx context.Context, i int) error {
		for sent := time.Now(); ctx.Err() == nil; {
			if err := clients[i](); err != nil {
				return err
			}
			now := time.Now()
			latencies.add(now.Sub(sent))
			if total := done.Add(jobs); now.Sub(began) >= limit.Time || limit.Jobs > 0 && total >= limit.Jobs {
				break
			}
			sent = now
		}
		return ctx.Err()
	})
	return Result{Jobs: done.Load(), Took: time.Since(began), P50: latencies.percentile(50), P99: latencies.percentile(99)}, err
}

// inParallel calls f for 0 to n-1 at once, and returns the first error.
func inParallel(ctx context.Context, n int, f func(ctx context.Context, i int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for i := range n {
		group.Go(func() error { return f(ctx, i) })
	}
	return group.Wait()
}

// A histogram keeps each duration's top bits, so it is exact to under 1% and
// does not grow.
type histogram [64][1 << precision]atomic.Int64

const precision = 8

func (h *histogram) add(d time.Duration) {
	shift := max(0, bits.Len64(uint64(d))-precision)
	h[shift][d>>shift].Add(1)
}

func (h *histogram) percentile(percent int64) time.Duration {
	var total, seen int64
	for shift := range h {
		for top := range h[shift] {
			total += h[shift][top].Load()
		}
	}
	for shift := range h {
		for top := range h[shift] {
			if seen += h[shift][top].Load(); seen*100 >= total*percent {
				return time.Duration(top) << shift
			}
		}
	}
	return 0
}
