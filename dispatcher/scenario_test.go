package dispatcher

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/store"
)

// These run in virtual time, so the times that they check are exact.

var certaintyNames = []string{"NoMMI", "StickyMMI", "IdleOnly", "StandardMMI", "Counted", "Exact"}

// onEachBroker plays a scenario on each kind of broker, with workers for the service "s".
func onEachBroker(t *testing.T, config Config, workers int, scenario func(t *testing.T, s *sim, b *simBroker)) {
	for _, certainty := range certainties {
		t.Run(certaintyNames[certainty], func(t *testing.T) {
			s := newSim(1, config)
			b := s.addBroker(certainty)
			b.addWorkers("s", workers)
			scenario(t, s, b)
			testkit.Same(t, s.violations, nil)
		})
	}
}

func (s *sim) submit(service string, count int, takes time.Duration) (jobs []*simJob) {
	for range count {
		jobs = append(jobs, s.store.submit(simJob{Job: store.Job{Service: service}, takes: takes}))
	}
	return jobs
}

func (s *sim) finish(t *testing.T, within time.Duration, jobs ...*simJob) {
	t.Helper()
	began := s.clock
	if !s.runUntil(1000*time.Hour, allEnded(jobs)) || s.clock-began > within {
		t.Fatalf("the jobs took %v, want at most %v", s.clock-began, within)
	}
}

// finishOnce is finish for jobs that must each succeed in one run.
func (s *sim) finishOnce(t *testing.T, within time.Duration, jobs ...*simJob) {
	t.Helper()
	s.finish(t, within, jobs...)
	wantRuns(t, 1, jobs...)
}

func wantRuns(t *testing.T, runs int, jobs ...*simJob) {
	t.Helper()
	for _, j := range jobs {
		if len(j.runs) != runs || j.State != store.Done {
			t.Fatalf("job %d is %s after %d runs, want done after %d (%s)", j.position, j.State, len(j.runs), runs, j.LastError)
		}
	}
}

func TestEveryWorkerIsKeptBusyWithAShortQueue(t *testing.T) {
	for _, workers := range []int{1, 8, 40} {
		t.Run(fmt.Sprint(workers), func(t *testing.T) {
			onEachBroker(t, Config{}, workers, func(t *testing.T, s *sim, b *simBroker) {
				const rounds = 50
				var jobs []*simJob
				for range rounds * workers {
					jobs = append(jobs, s.submit("s", 1, 8*time.Second+s.upTo(4*time.Second))...)
				}
				s.finishOnce(t, (rounds+6)*10*time.Second, jobs...)
				if longest := b.service("s").longest; longest > 2*workers+2*minWindow {
					t.Errorf("%d requests waited at the broker", longest)
				}
			})
		})
	}
}

func TestLongJobsAmongShortOnesFindAllWorkers(t *testing.T) {
	onEachBroker(t, Config{}, 50, func(t *testing.T, s *sim, _ *simBroker) {
		var jobs []*simJob
		for range 500 {
			jobs = append(append(jobs, s.submit("s", 1, time.Millisecond)...), s.submit("s", 1, 20*time.Second)...)
		}
		s.finishOnce(t, 2*500*20*time.Second/50, jobs...)
	})
}

func TestWaitingInTheQueueIsNoTimeout(t *testing.T) {
	onEachBroker(t, Config{}, 1, func(t *testing.T, s *sim, _ *simBroker) {
		s.finishOnce(t, 30*time.Minute, s.submit("s", 60, 29*time.Second)...)
	})
}

func TestAbsentServiceWaitsAndDelaysNoOther(t *testing.T) {
	onEachBroker(t, Config{}, 1, func(t *testing.T, s *sim, b *simBroker) {
		absent := s.submit("absent", 300, time.Millisecond)
		s.finish(t, time.Second, s.submit("s", 20, time.Millisecond)...)
		s.run(4 * time.Hour)
		most := map[link.Certainty]int{link.NoMMI: 12, link.IdleOnly: 1}[b.certainty]
		if queued := len(b.service("absent").queue); queued > most {
			t.Errorf("%d requests wait at the broker, want at most %d", queued, most)
		}
		b.addWorkers("absent", 1)
		s.finish(t, 2*time.Second, absent...)
		if b.certainty != link.NoMMI {
			wantRuns(t, 1, absent...)
		}
	})
}

func TestJobsThatKillWorkersHoldUpNoOthers(t *testing.T) {
	onEachBroker(t, Config{}, 1, func(t *testing.T, s *sim, _ *simBroker) {
		s.finish(t, time.Second, s.submit("s", 1, 0)...)
		poison := s.submit("s", 2, 0)
		poison[0].poison, poison[1].poison = true, true
		for range 3 {
			s.finishOnce(t, 2*time.Second, s.submit("s", 30, 10*time.Millisecond)...)
			s.run(time.Hour)
		}
		if runs := len(poison[0].runs); runs < 5 || runs > 40 || poison[0].ended() {
			t.Errorf("the poison ran %d times and is %s, want retries for ever at a falling pace", runs, poison[0].State)
		}
	})
}

func TestARunOfJobsThatKillWorkersHoldsUpNoOthers(t *testing.T) {
	onEachBroker(t, Config{}, 2, func(t *testing.T, s *sim, _ *simBroker) {
		s.finish(t, time.Second, s.submit("s", 1, 0)...)
		for _, job := range s.submit("s", 40, 0) {
			job.poison = true
		}
		s.finishOnce(t, 8*time.Second, s.submit("s", 30, 10*time.Millisecond)...)
	})
}

func TestAWorkerThatHangsCausesABoundedQueue(t *testing.T) {
	onEachBroker(t, Config{}, 1, func(t *testing.T, s *sim, b *simBroker) {
		s.finish(t, time.Second, s.submit("s", 1, 0)...)
		jobs := append(s.submit("s", 1, 29*time.Second), s.submit("s", 500, time.Millisecond)...)
		s.finishOnce(t, time.Minute, jobs...)
		// The built-in broker's queue is taken back, so its length does no harm.
		if longest := b.service("s").longest; b.certainty != link.Exact && longest > maxOvertakers+2*minWindow {
			t.Errorf("%d requests waited at the broker", longest)
		}
	})
}

func TestSlowJobsAfterAQuickOneFindAllWorkers(t *testing.T) {
	onEachBroker(t, Config{}, 32, func(t *testing.T, s *sim, _ *simBroker) {
		s.finish(t, time.Second, s.submit("s", 1, 0)...)
		s.finishOnce(t, 4*time.Second, s.submit("s", 160, 500*time.Millisecond)...)
	})
}

func TestLateReplyIsAccepted(t *testing.T) {
	onEachBroker(t, Config{}, 1, func(t *testing.T, s *sim, b *simBroker) {
		job := s.submit("s", 1, 100*time.Second)[0]
		s.finish(t, 101*time.Second, job)
		if job.State != store.Done || job.Timeouts == 0 {
			t.Errorf("the job is %s after %d timeouts", job.State, job.Timeouts)
		}
		if s.run(time.Hour); b.certainty == link.Exact {
			wantRuns(t, 1, job)
		}
	})
}

func TestLateReplyToTheLastAttemptIsAccepted(t *testing.T) {
	onEachBroker(t, Config{}, 1, func(t *testing.T, s *sim, _ *simBroker) {
		job := s.store.submit(simJob{Job: store.Job{Service: "s", MaxAttempts: 1}, takes: 100 * time.Second})
		s.run(time.Minute)
		testkit.Same(t, job.State, store.Failed)
		s.run(time.Minute)
		wantRuns(t, 1, job)
	})
}

func TestTimeoutsDoubleUpToAnHourAndAttemptsRunOut(t *testing.T) {
	onEachBroker(t, Config{Defaults: Policy{Timeout: 20 * time.Minute}}, 10, func(t *testing.T, s *sim, _ *simBroker) {
		job := s.store.submit(simJob{Job: store.Job{Service: "s", MaxAttempts: 4}, takes: 100 * time.Hour})
		s.finish(t, 181*time.Minute, job)
		var reasons []string
		for _, a := range s.attempts {
			reasons = append(reasons, strings.TrimPrefix(a.Reason, "no reply within "))
		}
		testkit.Same(t, reasons, []string{"20m0s", "40m0s", "1h0m0s", "1h0m0s"})
		testkit.Same(t, job.State, store.Failed)
	})
}

func TestBackoffStartsNearASecondAndDoublesToItsLimit(t *testing.T) {
	onEachBroker(t, Config{Services: map[string]Policy{"s": {MaxBackoff: 8 * time.Second}}}, 1, func(t *testing.T, s *sim, _ *simBroker) {
		job := s.store.submit(simJob{Job: store.Job{Service: "s"}, refusals: 5})
		s.finish(t, time.Minute, job)
		for i, want := range []float64{1, 2, 4, 8, 8} {
			if pause := (job.runs[i+1] - job.runs[i]).Seconds(); pause < 0.8*want || pause > 1.25*want {
				t.Errorf("pause %d was %.2fs, want about %.0fs", i+1, pause, want)
			}
		}
	})
}

func TestRateLimit(t *testing.T) {
	for _, rate := range []float64{1.0 / 300, 10, 500} {
		onEachBroker(t, Config{Defaults: Policy{Rate: rate}}, 8, func(t *testing.T, s *sim, _ *simBroker) {
			ideal := time.Duration(300 / rate * float64(time.Second))
			s.finish(t, ideal*11/10+200*time.Millisecond, s.submit("s", 300, 0)...)
			if s.clock < ideal*95/100 {
				t.Errorf("300 jobs at %v a second took %v", rate, s.clock)
			}
		})
	}
}

func TestBrokerRestartResendsAtOnce(t *testing.T) {
	onEachBroker(t, Config{}, 2, func(t *testing.T, s *sim, b *simBroker) {
		jobs := s.submit("s", 20, 100*time.Millisecond)
		s.run(350 * time.Millisecond)
		s.after(0, func() { b.restart(time.Second) })
		s.finish(t, 2500*time.Millisecond, jobs...)
	})
}

func TestUnstorableReplyIsHeldAndDelaysNoOtherService(t *testing.T) {
	onEachBroker(t, Config{}, 1, func(t *testing.T, s *sim, b *simBroker) {
		b.addWorkers("big", 1)
		s.store.fullFor = "big"
		big := s.submit("big", 100, time.Millisecond)
		s.finish(t, time.Second, s.submit("s", 20, time.Millisecond)...)
		before := s.store.settles
		if s.run(10 * time.Minute); s.store.settles-before > 200 || len(big[99].runs) > 0 {
			t.Errorf("%d tries to store in ten minutes, and the last job ran %d times", s.store.settles-before, len(big[99].runs))
		}
		s.store.fullFor = ""
		s.finishOnce(t, 5*time.Second, big...)
	})
}

func TestSpareRequestsGiveWayWhenJobsTurnSlow(t *testing.T) {
	s := newSim(1, Config{})
	s.addBroker(link.Exact).addWorkers("s", 1)
	quick := s.submit("s", 200, 100*time.Microsecond)
	s.submit("s", 200, 10*time.Second)
	s.finish(t, time.Second, quick...)
	s.run(time.Second)
	s.finish(t, 10*time.Second, s.store.submit(simJob{Job: store.Job{Service: "s", Priority: 1}}))
}

func TestSpareRequestsMakeWayForAHigherPriority(t *testing.T) {
	s := newSim(1, Config{})
	s.addBroker(link.Exact).addWorkers("s", 1)
	s.finish(t, time.Second, s.submit("s", 20, 100*time.Microsecond)...)
	s.submit("s", 1, 100*time.Millisecond)
	low := s.submit("s", 200, 0)
	s.run(50 * time.Millisecond)
	high := s.store.submit(simJob{Job: store.Job{Service: "s", Priority: 1}})
	if s.machine.makeWay("s", 0) || !s.machine.makeWay("s", 1) {
		t.Fatal("only a higher priority is to take spare requests back")
	}
	s.finish(t, time.Second, append(low, high)...)
	wantRuns(t, 1, low...)
	if high.runs[0] > low[0].runs[0] {
		t.Errorf("the urgent job ran at %v, after another at %v", high.runs[0], low[0].runs[0])
	}
}

func TestIdleServicesAreForgotten(t *testing.T) {
	onEachBroker(t, Config{}, 1, func(t *testing.T, s *sim, b *simBroker) {
		s.finish(t, time.Second, s.submit("s", 1, 0)...)
		if s.run(2 * idleLinger); len(s.machine.services) > 0 || b.service("s").watched || len(s.events) > 0 {
			t.Error("an idle service still costs memory or time")
		}
		s.finish(t, time.Second, s.submit("s", 1, 0)...)
	})
}
