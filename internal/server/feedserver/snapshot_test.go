package feedserver_test

import (
	"flag"
	"maps"
	"runtime"
	"runtime/metrics"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/server/feedserver"
	"github.com/titanic/titanic/internal/testing/feedtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/chp"
)

func TestSnapshotOfEachSubtree(t *testing.T) {
	jobs, server := start(t)
	a, ab := jobs.Add("a", 1)[0], jobs.Add("a/b", 1)[0]
	jobs.Finish("a", 1)
	publisher(t, server).set(chp.ProgressKey(a), "", "half")
	testkit.Until(t, "progress is set", func() bool { _, ok := server.Progress(a); return ok })
	all := []string{chp.JobKey("a", a), chp.JobKey("a/b", ab), chp.ProgressKey(a), chp.ServiceKey("a"), chp.ServiceKey("a/b")}
	slices.Sort(all)

	subtrees := append([]string{"", "/", "/j", "/jobs/", "/jobs/a", "/jobs/a/", "/jobs/a%2Fb/", "/jobs/%/", "/services/", "/progress/", "/none/"}, all...)
	c := requester(t, server)
	c.Send("HELLO")
	c.Send("HELLO", "/")
	for _, subtree := range subtrees {
		c.Send(chp.AskSnapshot, subtree)
	}
	for _, subtree := range subtrees {
		values, _ := c.collect(subtree)
		want := slices.DeleteFunc(slices.Clone(all), func(key string) bool { return !strings.HasPrefix(key, subtree) })
		if got := slices.Sorted(maps.Keys(values)); !slices.Equal(got, want) {
			t.Errorf("%q holds %q, want %q", subtree, got, want)
		}
		for key, value := range values {
			if strings.Contains(value, "secret") {
				t.Errorf("%s shows a body: %s", key, value)
			}
		}
	}
}

// longName makes few jobs fill the queues between a server and a client.
var longName = strings.Repeat("<", 255)

// stall asks for a snapshot of many jobs, and reads none of it.
func stall(t *testing.T, server feedtest.Server) client {
	c := requester(t, server)
	c.pause(true)
	c.Send(chp.AskSnapshot, chp.Jobs)
	testkit.Until(t, "the snapshot has begun", func() bool { return server.Streams() == 1 })
	return c
}

func TestSnapshotAndUpdatesGiveTheStore(t *testing.T) {
	jobs := feedtest.NewStore(t)
	ids := jobs.Add(longName, 6000)
	server := feedtest.Start(t, jobs, feedserver.Config{})
	sub, slow := subscribe(t, server, chp.Jobs), stall(t, server)

	jobs.Finish(longName, 300)
	jobs.Remove(slices.Concat(ids[100:200], ids[5800:])...)
	jobs.Add("a", 100)
	if got := snapshot(t, server, chp.JobsOf("a")); len(got) != 100 || server.Streams() == 0 {
		t.Fatalf("beside %d stalled snapshots, another has %d jobs", server.Streams(), len(got))
	}
	slow.pause(false)
	replica, last := slow.collect(chp.Jobs)
	for end := chp.JobKey("end", jobs.Add("end", 1)[0]); replica[end] == ""; {
		if m := sub.update(); m.Sequence > last {
			last, replica[m.Key] = m.Sequence, string(m.Value)
		}
	}
	maps.DeleteFunc(replica, func(_, value string) bool { return value == "" })
	if want := snapshot(t, server, chp.Jobs); !maps.Equal(replica, want) || len(want) != 5801 {
		t.Errorf("the replica of %d jobs differs from the store's %d", len(replica), len(want))
	}
}

func TestStalledSnapshotEnds(t *testing.T) {
	jobs := feedtest.NewStore(t)
	jobs.Add(longName, 6000)
	jobs.Add("a", 1)
	server := feedtest.Start(t, jobs, feedserver.Config{}, feedserver.LimitStreams(1))

	stall(t, server).Close()
	testkit.Until(t, "the snapshot ends with its client", func() bool { return server.Streams() == 0 })

	stall(t, server)
	testkit.Same(t, len(snapshot(t, server, chp.JobsOf("a"))), 1) // it waits for a stream

	stall(t, server)
	server.Stop()
	testkit.Same(t, server.Streams(), 0)
}

func TestStalledSubscriberHoldsUpNobody(t *testing.T) {
	jobs, server := start(t)
	subscribe(t, server, "").pause(true)
	sub := subscribe(t, server, chp.JobsOf("last"))
	jobs.Add(longName, 6000)
	key := chp.JobKey("last", jobs.Add("last", 1)[0])
	testkit.Same(t, sub.update().Key, key)
}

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
		testkit.Same(b, <-ended, *backlog)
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
