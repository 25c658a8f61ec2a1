package store

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"
)

var backlog = flag.Int("backlog", 100_000, "pending jobs that the benchmarks start with")

func benchStore(b *testing.B, pending int) *Bolt {
	s := openAt(b, b.TempDir(), realHooks())
	addBacklog(b, s, pending)
	b.ReportAllocs()
	return s
}

func addBacklog(t testing.TB, s *Bolt, jobs int) {
	for ; jobs > 0; jobs -= 4000 {
		batch := Submission{Service: "bench", Bodies: slices.Repeat([][][]byte{{make([]byte, 256)}}, min(jobs, 4000))}
		must(t, s.Submit(context.Background(), []Submission{batch})[0].Err)
	}
}

// measure runs one commit's work repeatedly, and reports its rate and the pages it writes.
func measure(b *testing.B, s *Bolt, jobs int, work func()) {
	before := pagesWritten(s)
	for b.Loop() {
		work()
	}
	b.ReportMetric(float64(b.N*jobs)/b.Elapsed().Seconds(), "jobs/s")
	b.ReportMetric(float64(pagesWritten(s)-before)/float64(b.N), "pages/op")
}

func BenchmarkSubmit(b *testing.B) {
	for _, c := range []struct {
		jobs, size int
		keyed      bool
	}{{1, 256, false}, {64, 256, false}, {64, 256, true}, {256, 256, false}, {1, 1 << 20, false}} {
		b.Run(fmt.Sprintf("jobs=%d/size=%d/keyed=%v", c.jobs, c.size, c.keyed), func(b *testing.B) {
			s := benchStore(b, *backlog)
			submissions := slices.Repeat([]Submission{{Service: "bench", Bodies: [][][]byte{{make([]byte, c.size)}}}}, c.jobs)
			measure(b, s, c.jobs, func() {
				for i := 0; c.keyed && i < c.jobs; i++ {
					submissions[i].Key = uuid.Must(uuid.NewV7()).String()
				}
				must(b, s.Submit(b.Context(), submissions)[0].Err)
			})
		})
	}
}

func BenchmarkClaimAndSettle(b *testing.B) {
	for _, jobs := range []int{1, 64} {
		b.Run(fmt.Sprintf("jobs=%d", jobs), func(b *testing.B) {
			s := benchStore(b, *backlog)
			outcomes := make([]Outcome, jobs)
			measure(b, s, jobs, func() {
				claims, err := s.Claim(b.Context(), "bench", jobs, 1<<20)
				must(b, err)
				for i, c := range claims {
					outcomes[i] = Outcome{ID: c.Job.ID, Attempt: c.Job.Attempts, Reply: c.Body}
				}
				must(b, s.Settle(b.Context(), outcomes[:len(claims)]))
				if len(claims) < jobs {
					b.StopTimer()
					addBacklog(b, s, *backlog)
					b.StartTimer()
				}
			})
		})
	}
}

// BenchmarkDrain takes 64 leased jobs at a time and settles them, beside a backlog of another kind or out of it.
func BenchmarkDrain(b *testing.B) {
	grouped := func(service string) func(uuid.UUID, int) Submission {
		return func(_ uuid.UUID, i int) Submission { return inGroup(service, fmt.Sprint("tenant-", i%100_000)) }
	}
	for _, c := range []struct {
		name    string
		drained string
		backlog func(parent uuid.UUID, i int) Submission
	}{
		{"plain", "bench", func(uuid.UUID, int) Submission { return one("other", "") }},
		{"beside groups", "bench", grouped("other")},
		{"beside blocked", "bench", func(parent uuid.UUID, _ int) Submission { return after("bench", 1, parent) }},
		{"groups", "other", grouped("other")},
	} {
		b.Run(c.name, func(b *testing.B) {
			s := benchStore(b, 0)
			parent := submit(b, s, one("parent", ""))
			fill := map[string]func(){
				"bench": func() { addBacklog(b, s, min(*backlog, 100_000)) },
				"other": func() {
					for start := 0; start < *backlog; start += 4000 {
						submissions := make([]Submission, min(4000, *backlog-start))
						for i := range submissions {
							submissions[i] = c.backlog(parent, start+i)
						}
						submitAll(b, s, submissions...)
					}
				},
			}
			fill["other"]()
			fill["bench"]()
			const jobs = 64
			outcomes := make([]Outcome, jobs)
			measure(b, s, jobs, func() {
				claims := take(b, s, c.drained, jobs, time.Minute)
				for i, c := range claims {
					outcomes[i] = Outcome{ID: c.Job.ID, Token: c.Job.Token, Worker: "host-4711"}
				}
				must(b, s.Settle(b.Context(), outcomes[:len(claims)]))
				if len(claims) < jobs {
					b.StopTimer()
					fill[c.drained]()
					b.StartTimer()
				}
			})
		})
	}
}

// BenchmarkFailure times how long a failure takes to reach all the jobs that wait for it.
func BenchmarkFailure(b *testing.B) {
	for _, shape := range []string{"fan-out", "chain"} {
		b.Run(shape, func(b *testing.B) {
			s, jobs := benchStore(b, 0), min(*backlog, 100_000)
			for b.Loop() {
				b.StopTimer()
				var head uuid.UUID
				if shape == "chain" {
					head = chain(b, s, "s", jobs)[0]
				} else {
					head = submit(b, s, one("s", ""))
					submitAll(b, s, after("s", jobs, head))
				}
				b.StartTimer()
				fail(b, s, head)
				finishTasks(b, s)
			}
			b.ReportMetric(float64(b.N*jobs)/b.Elapsed().Seconds(), "jobs/s")
		})
	}
}

// BenchmarkOpen starts as after a crash, with and without a saved list of free pages.
func BenchmarkOpen(b *testing.B) {
	for _, saved := range []bool{true, false} {
		b.Run(fmt.Sprintf("freelist=%v", saved), func(b *testing.B) {
			s, dir := openNew(b, realHooks())
			addBacklog(b, s, *backlog)
			must(b, s.Close())
			if !saved {
				dropFreeList(b, dir)
			}
			for b.Loop() {
				s, err := load(b.Context(), pathIn(dir), Options{}, realHooks())
				must(b, err)
				must(b, s.db.Close())
			}
		})
	}
}
