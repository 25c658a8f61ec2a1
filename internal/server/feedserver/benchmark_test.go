package feedserver_test

import (
	"flag"
	"runtime"
	"runtime/metrics"
	"slices"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/server/feedserver"
	"github.com/titanic/titanic/internal/testing/feedtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/chp"
)

var backlog = flag.Int("jobs", 1_000_000, "jobs in BenchmarkSnapshot")

// BenchmarkSnapshot streams a large backlog to a client that keeps none of it,
// while jobs are submitted one at a time. The memory is that of Go's heap, for
// the store, the feed and the client together.
func BenchmarkSnapshot(b *testing.B) {
	jobs := feedtest.NewStore(b)
	for left := *backlog; left > 0; left -= wire.MaxBatch {
		jobs.Add("backlog", min(left, wire.MaxBatch))
	}
	server := feedtest.Start(b, jobs, feedserver.Config{})

	ended, received := make(chan int, 1), 0
	var dealer *socket.Socket
	loop, _ := testkit.Loop(b, func(loop *socket.Loop) {
		var err error
		dealer, err = loop.Dial(server.Endpoint(), socket.Options{Type: socket.Dealer, OnMessage: func(m socket.Message) {
			if received++; string(m.Frames[0]) == chp.EndSnapshot {
				ended <- received - 1
				received = 0
			}
		}})
		testkit.Must(b, err)
	})

	runtime.GC()
	runtime.GC() // the first only empties pools
	var before, during sampler
	for range 500 {
		before.submit(jobs)
	}
	for b.Loop() {
		loop.Post(func() { _ = dealer.Send(testkit.Frames(chp.AskSnapshot, chp.JobsOf("backlog"))) })
		for len(ended) == 0 {
			during.submit(jobs)
		}
		if n := <-ended; n != *backlog {
			b.Fatalf("the snapshot has %d jobs", n)
		}
	}
	b.ReportMetric(float64(b.N**backlog)/b.Elapsed().Seconds(), "jobs/s")
	before.report(b, "before")
	during.report(b, "during")
}

type sampler struct {
	latencies []time.Duration
	heap      uint64
}

func (p *sampler) submit(jobs *feedtest.Store) {
	start := time.Now()
	jobs.Add("live", 1)
	p.latencies = append(p.latencies, time.Since(start))
	sample := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(sample)
	p.heap = max(p.heap, sample[0].Value.Uint64())
	time.Sleep(time.Millisecond)
}

func (p *sampler) report(b *testing.B, when string) {
	slices.Sort(p.latencies)
	b.ReportMetric(p.latencies[len(p.latencies)/2].Seconds()*1000, "submit-p50-ms-"+when)
	b.ReportMetric(p.latencies[len(p.latencies)*99/100].Seconds()*1000, "submit-p99-ms-"+when)
	b.ReportMetric(float64(p.heap)/1e6, "heap-MB-"+when)
}
