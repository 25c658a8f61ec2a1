package dispatcher

import (
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

// builtIn is a sim with the built-in broker, which must break no invariant.
func builtIn(t *testing.T, config Config) (*sim, *simBroker) {
	s := newSim(1, config)
	t.Cleanup(func() { testkit.Same(t, s.violations, nil) })
	return s, s.addBroker(link.Exact)
}

// onEachHolder plays a scenario with workers of "s" that take leases from the
// exchange, and with ones that get their tickets through the broker.
func onEachHolder(t *testing.T, config Config, scenario func(t *testing.T, s *sim)) {
	t.Run("exchange", func(t *testing.T) {
		s, _ := builtIn(t, config)
		s.addLeaseWorker(2, wire.DefaultLease, "s")
		s.addLeaseWorker(2, wire.DefaultLease, "s")
		scenario(t, s)
	})
	t.Run("broker", func(t *testing.T) {
		s, b := builtIn(t, config)
		b.leases = true
		b.addWorkers("s", 4)
		scenario(t, s)
	})
}

func (s *sim) results() (all []Result) {
	for _, a := range s.attempts {
		all = append(all, a.Result)
	}
	return all
}

// work makes one call, and returns its answer.
func (s *sim) work(t *testing.T, r wire.WorkRequest) (response wire.WorkResponse) {
	t.Helper()
	answered := false
	r.Lease = wire.DefaultLease
	s.deliver(0, func(m *machine) {
		m.exchange.Begin(r, func(got wire.WorkResponse, err error) {
			testkit.Must(t, err)
			response, answered = got, true
		})
	})
	if !s.runUntil(r.Wait+time.Second, func() bool { return answered }) {
		t.Fatal("the call was not answered")
	}
	return response
}

func about(t *testing.T, what string, got, want time.Duration) {
	t.Helper()
	if got < want || got > want+1500*time.Millisecond {
		t.Errorf("%s came at %v, want %v", what, got, want)
	}
}

func TestALiveWorkerKeepsItsJobForAnHour(t *testing.T) {
	onEachHolder(t, Config{}, func(t *testing.T, s *sim) {
		s.finishOnce(t, time.Hour, s.submit("s", 1, 59*time.Minute)...)
		began, job := s.clock, s.submit("s", 1, 90*time.Minute)[0]
		s.finish(t, 91*time.Minute, job)
		about(t, "the retry", job.runs[1]-began, time.Hour)
	})
}

func TestProgressRestartsTheClock(t *testing.T) {
	for _, timeout := range []time.Duration{0, 10 * time.Second} {
		s, _ := builtIn(t, Config{Defaults: Policy{Timeout: timeout}})
		s.addLeaseWorker(2, wire.DefaultLease, "s").progresses = true
		s.finishOnce(t, 4*time.Hour, s.submit("s", 1, 3*time.Hour)...)
	}
}

func TestASetTimeoutRetriesAndInterruptsNobody(t *testing.T) {
	onEachHolder(t, Config{Defaults: Policy{Timeout: time.Minute}}, func(t *testing.T, s *sim) {
		job := s.submit("s", 1, 90*time.Second)[0]
		s.finish(t, 91*time.Second, job)
		about(t, "the retry", job.runs[1], time.Minute)
		testkit.Same(t, job.holders[0].stop, wire.StopLost)
	})
}

func TestSilentWorkersGetTwiceTheSlowestSuccess(t *testing.T) {
	onEachBroker(t, Config{}, 1, func(t *testing.T, s *sim, _ *simBroker) {
		for _, takes := range []time.Duration{25 * time.Second, 45 * time.Second, 85 * time.Second} {
			job := s.submit("s", 1, takes)[0]
			if s.finishOnce(t, takes+time.Second, job); job.Timeouts > 0 {
				t.Fatalf("a job of %v timed out", takes)
			}
			s.run(24 * time.Hour)
		}
	})
}

func TestAWorkerThatFallsSilentLosesItsJobWhateverTheTimeout(t *testing.T) {
	s, _ := builtIn(t, Config{Defaults: Policy{Timeout: 2 * time.Hour, Concurrency: 1}})
	frozen, job := s.addLeaseWorker(1, 6*time.Second, "s"), s.submit("s", 1, time.Minute)[0]
	s.run(500 * time.Millisecond)
	frozen.frozenUntil = time.Hour
	s.addLeaseWorker(1, 6*time.Second, "s")
	s.finish(t, 68*time.Second, job)
	testkit.Same(t, s.results(), []Result{Lost, Succeeded})
}

func TestHeartbeatsKeepAJobUntilTheyStop(t *testing.T) {
	s, b := builtIn(t, Config{})
	b.addWorkers("s", 2)
	job := s.submit("s", 1, time.Hour)[0]
	s.deliver(time.Second, func(m *machine) { m.alive(1) })
	s.deliver(10*time.Minute, func(m *machine) { m.silent(1) })
	s.run(10*time.Minute + 5*time.Second)
	testkit.Same(t, s.results(), []Result{Lost})
	about(t, "the retry", job.runs[1], 10*time.Minute)
}

func TestTimeLimitStopsTheWorker(t *testing.T) {
	onEachHolder(t, Config{}, func(t *testing.T, s *sim) {
		job := s.store.submit(simJob{Job: store.Job{Service: "s", TimeLimit: time.Minute, MaxAttempts: 1}, takes: time.Hour})
		s.after(20*time.Second, s.restart)
		s.run(2 * time.Minute)
		testkit.Same(t, job.State, store.Failed)
		testkit.Same(t, s.results(), []Result{TimeLimit})
		testkit.Same(t, job.holders[0].stop, wire.StopTimeLimit)
		about(t, "the stop", job.holders[0].stoppedAt, time.Minute-10*time.Millisecond)
	})
}

func TestCancelStopsTheWorkerAndDropsItsReply(t *testing.T) {
	onEachHolder(t, Config{}, func(t *testing.T, s *sim) {
		job := s.submit("s", 1, time.Minute)[0]
		s.after(7*time.Second, func() { s.store.cancel(job) })
		s.run(time.Hour)
		testkit.Same(t, job.Cause, storage.CauseCancel)
		testkit.Same(t, s.results(), []Result{Cancelled})
		about(t, "the stop", job.holders[0].stoppedAt, 7*time.Second)
	})
}

func TestRestartsCostHoldersNothing(t *testing.T) {
	onEachHolder(t, Config{Services: map[string]Policy{"s": {Concurrency: 2}}}, func(t *testing.T, s *sim) {
		jobs := s.submit("s", 4, 5*time.Minute)
		s.after(100*time.Millisecond, s.restart)
		s.after(time.Minute, func() { s.brokers[0].restart(3 * time.Second) })
		s.after(2*time.Minute, func() { s.machine.stop() })
		s.after(2*time.Minute, func() { s.machine.quit() })
		s.after(2*time.Minute+5*time.Second, s.restart)
		s.finishOnce(t, 12*time.Minute, jobs...)
		testkit.Same(t, jobs[0].Attempts, 1)
	})
}

func TestAPauseOfTheServerEndsNoLease(t *testing.T) {
	s, _ := builtIn(t, Config{})
	s.addLeaseWorker(2, wire.DefaultLease, "s")
	job := s.submit("s", 1, 5*time.Minute)[0]
	s.after(time.Minute, func() {
		s.clock += time.Minute
		s.machine.wake("s")
		s.machine.step()
	})
	s.finishOnce(t, 6*time.Minute, job)
}

func TestAClaimMovesToAnotherServerAndBack(t *testing.T) {
	s, _ := builtIn(t, Config{})
	job := s.submit("s", 1, 0)[0]
	holding := []wire.Holding{{Ticket: s.work(t, wire.WorkRequest{Worker: "a", Services: []string{"s"}, Take: 1}).Jobs[0].Ticket}}
	job.Worker, job.held = "a", nil // its renewals go elsewhere
	s.run(30 * time.Second)
	testkit.Same(t, s.work(t, wire.WorkRequest{Worker: "a", Holding: holding}).Stop, nil)
	testkit.Same(t, job.State, store.Running)
	s.run(20 * time.Second) // this server now ends the lease
	testkit.Same(t, job.State, store.Pending)
}

func TestATimeoutCountsFromTheLastProgressAtAnyServer(t *testing.T) {
	s, _ := builtIn(t, Config{Defaults: Policy{Timeout: 10 * time.Second}})
	job := s.submit("s", 1, 0)[0]
	holding := []wire.Holding{{Ticket: s.work(t, wire.WorkRequest{Worker: "a", Services: []string{"s"}, Take: 1}).Jobs[0].Ticket}}
	// Every other renewal goes to another server, which gets all the progress.
	for second := 0; job.Timeouts == 0 && second < 100; second += 2 {
		if second <= 30 && second%6 == 0 {
			job.progressAt = s.store.now()
		}
		job.held = nil
		s.run(1500 * time.Millisecond)
		s.work(t, wire.WorkRequest{Worker: "a", Holding: holding})
		s.run(500 * time.Millisecond)
	}
	about(t, "the timeout", s.clock, 40*time.Second)
}

func TestATimeLimitThatAnotherServerFoundIsNotCalledLost(t *testing.T) {
	s, _ := builtIn(t, Config{})
	job := s.submit("s", 1, 0)[0]
	holding := []wire.Holding{{Ticket: s.work(t, wire.WorkRequest{Worker: "a", Services: []string{"s"}, Take: 1}).Jobs[0].Ticket}}
	job.Job, job.pastTimeLimit = storage.Failure(job.Job, "too long", s.store.now()), true
	testkit.Same(t, s.work(t, wire.WorkRequest{Worker: "a", Holding: holding}).Stop, []wire.Stop{{Ticket: holding[0].Ticket, Reason: wire.StopTimeLimit}})
}

func TestTheStoreLearnsOfWorkersThatDoNotRenew(t *testing.T) {
	s, b := builtIn(t, Config{})
	b.addWorkers("stock", 1)
	stock, taken, moved := s.submit("stock", 1, time.Minute)[0], s.submit("s", 1, 0)[0], s.submit("s", 1, 0)[0]
	s.work(t, wire.WorkRequest{Worker: "a", Services: []string{"s"}, Take: 2})
	moved.Worker, moved.held = "a", nil // it has been renewed at another server
	s.run(2 * time.Second)
	testkit.Same(t, []string{stock.Worker, taken.Worker}, []string{"mdp", "a"})
	testkit.Same(t, moved.held, nil)
	testkit.Same(t, s.results(), nil)
}

func TestATimeLimitLeavesOutTheWaitAtAStockBroker(t *testing.T) {
	s := newSim(1, Config{})
	s.addBroker(link.StandardMMI).addWorkers("s", 1)
	job := s.store.submit(simJob{Job: store.Job{Service: "s", TimeLimit: 20 * time.Second, MaxAttempts: 1}, takes: time.Hour})
	s.run(15 * time.Second) // as if it had waited behind another client's request
	for job.State == store.Running && s.clock < time.Minute {
		s.work(t, wire.WorkRequest{Worker: "a", Holding: []wire.Holding{{Ticket: ticketOf(&job.Job)}}})
		s.run(time.Second)
	}
	about(t, "the time limit", s.clock, 34500*time.Millisecond)
}

func TestJobsThatWaitAtABrokerLoseNoAttemptToARestart(t *testing.T) {
	for name, restart := range map[string]func(*sim){
		"the broker": func(s *sim) { s.brokers[0].restart(time.Second) },
		"both": func(s *sim) {
			s.brokers[0].wipe()
			s.restart()
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSim(1, Config{})
			b := s.addBroker(link.Counted)
			b.reports, b.leases = true, true
			b.addWorkers("s", 1)
			jobs := s.submit("s", 3, time.Minute)
			s.run(10 * time.Second)
			testkit.Same(t, jobs[2].State, store.Running)
			restart(s)
			s.finish(t, 10*time.Minute, jobs...)
			testkit.Same(t, []int{jobs[0].Attempts, jobs[1].Attempts, jobs[2].Attempts}, []int{1, 1, 1})
		})
	}
}

func TestOverdueAttemptsCountAgainstConcurrencyForAnHour(t *testing.T) {
	config := Config{Defaults: Policy{Timeout: time.Second, Concurrency: 1}}
	scenario := func(t *testing.T, s *sim) {
		jobs := s.submit("s", 2, 100*time.Hour)
		s.run(time.Hour + time.Minute)
		testkit.Same(t, len(jobs[0].runs)+len(jobs[1].runs), 2)
		about(t, "the second job", jobs[1].runs[0], time.Hour)
	}
	onEachHolder(t, config, scenario)
	s, b := builtIn(t, config)
	b.addWorkers("s", 4)
	scenario(t, s)
}

func TestALateReplyRevivesAJobThatRanOutOfAttempts(t *testing.T) {
	s, _ := builtIn(t, Config{})
	job := s.store.submit(simJob{Job: store.Job{Service: "s", MaxAttempts: 1}})
	ticket := s.work(t, wire.WorkRequest{Worker: "a", Services: []string{"s"}, Take: 1}).Jobs[0].Ticket
	s.run(24 * time.Hour)
	testkit.Same(t, job.State, store.Failed)
	for range 2 {
		s.work(t, wire.WorkRequest{Worker: "a", Outcomes: []wire.Outcome{{Ticket: ticket, Kind: wire.OutcomeReply}}})
		testkit.Same(t, job.State, store.Done)
	}
	testkit.Same(t, s.results(), []Result{Lost, Succeeded})
}

func TestOneBrokenLeaseWorkerRuinsNoJob(t *testing.T) {
	s, _ := builtIn(t, Config{})
	broken := s.addLeaseWorker(1, wire.DefaultLease, "s")
	broken.broken = true
	var jobs []*simJob
	for range 3 {
		s.addLeaseWorker(1, wire.DefaultLease, "s")
	}
	for range 500 {
		jobs = append(jobs, s.store.submit(simJob{Job: store.Job{Service: "s", MaxAttempts: 2}, takes: 300 * time.Millisecond}))
	}
	s.finish(t, time.Minute, jobs...)
	if failed := slices.ContainsFunc(jobs, func(j *simJob) bool { return j.State != store.Done }); failed || broken.ran > 150 {
		t.Errorf("the broken worker had %d jobs; some failed for good: %v", broken.ran, failed)
	}
}

func TestALoneWorkerGetsItsOwnRetries(t *testing.T) {
	s, _ := builtIn(t, Config{})
	s.addLeaseWorker(1, wire.DefaultLease, "s")
	s.finish(t, 4*time.Second, s.store.submit(simJob{Job: store.Job{Service: "s"}, refusals: 2}))
}

func TestServicesAndWorkersTakeTurns(t *testing.T) {
	s, _ := builtIn(t, Config{})
	for _, service := range []string{"a", "b", "c"} {
		s.submit(service, 20, 0)
	}
	take := func(n int) (services string) {
		for _, job := range s.work(t, wire.WorkRequest{Worker: "w", Services: []string{"a", "b", "c", "idle"}, Take: n}).Jobs {
			services += job.Service
		}
		return string(slices.Sorted(slices.Values([]byte(services))))
	}
	testkit.Same(t, []string{take(1), take(1), take(1), take(1)}, []string{"a", "b", "c", "a"})
	testkit.Same(t, len(take(100)), 56)

	workers := []*simWorker{s.addLeaseWorker(8, wire.DefaultLease, "s"), s.addLeaseWorker(8, wire.DefaultLease, "s")}
	for range 10 {
		s.run(time.Second)
		s.submit("s", 1, 0)
	}
	s.run(time.Second)
	s.finishOnce(t, 2*time.Second, s.submit("s", 6, time.Second)...)
	testkit.Same(t, []int{workers[0].ran, workers[1].ran}, []int{8, 8})
}

func TestLeaseWorkersShareAServiceWithABroker(t *testing.T) {
	onEachBroker(t, Config{}, 0, func(t *testing.T, s *sim, b *simBroker) {
		b.addWorkers("mixed", 1)
		s.finish(t, time.Second, s.submit("mixed", 1, 0)...)
		w := s.addLeaseWorker(1, wire.DefaultLease, "mixed")
		if s.finishOnce(t, time.Minute, s.submit("mixed", 100, time.Second)...); w.ran < 40 || w.ran > 60 {
			t.Errorf("the lease worker ran %d jobs of 100", w.ran)
		}
	})
}

func TestOutcomesAndTheNextJobsShareACall(t *testing.T) {
	s, _ := builtIn(t, Config{Defaults: Policy{Concurrency: 2}})
	s.submit("s", 6, 0)
	request := wire.WorkRequest{Worker: "w", Services: []string{"s"}, Take: 10}
	for _, want := range []int{2, 2, 2, 0} {
		jobs := s.work(t, request).Jobs
		testkit.Same(t, len(jobs), want)
		request.Outcomes = nil
		for _, job := range jobs {
			request.Outcomes = append(request.Outcomes, wire.Outcome{Ticket: job.Ticket, Kind: wire.OutcomeReply})
		}
	}
}

func TestAWorkerThatStopsAskingCostsNoAttempt(t *testing.T) {
	s, _ := builtIn(t, Config{})
	request := wire.WorkRequest{Worker: "w", Services: []string{"s"}, Take: 5, Wait: time.Second, Lease: wire.DefaultLease}
	s.work(t, request)
	job := s.submit("s", 1, 0)[0]
	s.run(10 * time.Second)
	testkit.Same(t, s.machine.exchange.Count("s"), 1)
	// Its connection closes at each point of a call.
	for after := time.Duration(0); after < 4*time.Millisecond; after += 100 * time.Microsecond {
		s.deliver(0, func(m *machine) {
			call := m.exchange.Begin(request, func(wire.WorkResponse, error) {})
			s.after(after, func() { m.exchange.Abandon(call) })
		})
		s.run(100 * time.Millisecond)
		testkit.Same(t, job.State, store.Pending)
	}
	s.run(time.Minute)
	testkit.Same(t, job.Attempts, 0)
	testkit.Same(t, len(s.machine.workers()), 0)
}

func TestServicesThatAPollOnlyNamedAreForgotten(t *testing.T) {
	s, _ := builtIn(t, Config{})
	s.submit("a", 1, 0)
	testkit.Same(t, len(s.work(t, wire.WorkRequest{Worker: "w", Services: []string{"a", "b", "c"}, Take: 1}).Jobs), 1)
	s.run(3 * idleLinger)
	testkit.Same(t, slices.Collect(maps.Keys(s.machine.services)), []string{"a"})
}
