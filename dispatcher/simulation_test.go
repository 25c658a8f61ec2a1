package dispatcher

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/store"
)

var (
	onlySeed  = flag.Uint64("seed", 0, "replay this schedule alone")
	schedules = flag.Uint64("schedules", 3000, "how many schedules to simulate")
)

var certainties = []link.Certainty{link.NoMMI, link.StickyMMI, link.IdleOnly, link.StandardMMI, link.Counted, link.Exact}

// checkSend holds each request to the promises on frames and order, and to the
// service's concurrency.
func (s *sim) checkSend(job *simJob, service string, body [][]byte, enveloped bool) {
	if service != job.Service || !testkit.SameFrames(body, job.body) || enveloped != job.Envelope {
		s.fail("job %d was sent changed", job.position)
	}
	if limit := s.config.Services[service].Concurrency; limit > 0 && s.machine.services[service].inFlight() > limit {
		s.fail("%s has over %d attempts in flight", service, limit)
	}
	if !job.sent && service != "mixed" && service != "leased" { // the exchange takes some of those
		for _, other := range s.store.jobs[:job.claimedAt] {
			// A crash holds back the jobs that were claimed on leases, sent or not.
			heldBack := other.Recoveries > 0 || other.Lease > 0 && other.held == nil
			if other.Service == service && other.Group == job.Group && !other.sent && !other.ended() && !heldBack && queueOrder(other, job) < 0 {
				s.fail("job %d was first sent before job %d", job.position, other.position)
			}
		}
	}
	job.sent = true
}

func allEnded(jobs []*simJob) func() bool {
	return func() bool {
		for len(jobs) > 0 && jobs[0].ended() {
			jobs = jobs[1:]
		}
		return len(jobs) == 0
	}
}

// simulate plays one schedule and returns the invariants that it broke. One in
// three has no faults, and must run each job exactly once.
func simulate(seed uint64, crossReplies float64) []string {
	s := newSim(seed, Config{Services: map[string]Policy{"b": {Concurrency: 3}, "c": {Rate: 5}, "leased": {Concurrency: 4, GroupConcurrency: 3, SharedLimits: seed%4 == 0}}})
	faulty := seed%3 != 0
	for range 1 + s.random.IntN(2) {
		b := s.addBroker(certainties[s.random.IntN(len(certainties))])
		b.leases = b.certainty == link.Exact && s.chance(0.5)
	}
	served := []string{"a", "b", "c"}
	for _, name := range served {
		b := s.brokers[s.random.IntN(len(s.brokers))]
		if !faulty && slices.ContainsFunc(s.brokers, s.absenceCanTimeOut) {
			for _, b := range s.brokers {
				b.addWorkers(name, 1+s.random.IntN(4))
			}
			continue
		}
		s.after(s.upTo(5*time.Minute), func() { b.addWorkers(name, 1+s.random.IntN(6)) })
	}
	s.brokers[0].addWorkers("poisoned", 1)
	s.store.submit(simJob{Job: store.Job{Service: "poisoned"}, poison: true})
	s.store.submit(simJob{Job: store.Job{Service: "absent"}})

	const span = 4 * time.Minute
	if seed%2 == 0 {
		served = append(served, s.addLeaseWorkers(span, faulty)...)
	}
	var jobs []*simJob
	for range 1 + s.random.IntN(4) {
		service, count := served[s.random.IntN(len(served))], 1+s.random.IntN(12)
		longest := []time.Duration{time.Millisecond, time.Second, 29 * time.Second}[s.random.IntN(3)]
		s.after(s.upTo(span), func() {
			for range count {
				jobs = append(jobs, s.submitAny(service, longest, faulty))
			}
		})
	}
	s.after(s.upTo(span), func() { s.store.skew += s.upTo(20*time.Minute) - 10*time.Minute })
	if faulty {
		s.injectFaults(span)
	}
	s.faults.crossReplies = crossReplies
	s.run(span + time.Minute)
	s.faults = faults{}
	if !s.runUntil(48*time.Hour, allEnded(jobs)) {
		s.fail("jobs never ended, though the faults did")
	}
	for _, j := range jobs {
		s.checkOutcome(j, faulty)
	}
	s.checkStop()
	return s.violations
}

// addLeaseWorkers returns the services that they work for, the likelier ones twice.
func (s *sim) addLeaseWorkers(span time.Duration, faulty bool) []string {
	for _, b := range s.brokers {
		b.addWorkers("mixed", 1)
	}
	for range 1 + s.random.IntN(3) {
		w := s.addLeaseWorker(1+s.random.IntN(4), 10*time.Second+s.upTo(time.Minute), "leased", "mixed")
		if faulty && s.chance(0.5) {
			s.after(s.upTo(span), func() { w.frozenUntil = s.clock + s.upTo(2*time.Minute) })
		}
	}
	return []string{"leased", "leased", "leased", "mixed", "mixed"}
}

// absenceCanTimeOut is true of a broker that cannot tell of absence, and of one
// that gets a trial request while the workers may turn up at another.
func (s *sim) absenceCanTimeOut(b *simBroker) bool {
	return b.certainty == link.NoMMI || b.certainty == link.IdleOnly && len(s.brokers) > 1
}

func (s *sim) submitAny(service string, longest time.Duration, faulty bool) *simJob {
	job := simJob{Job: store.Job{Service: service, Priority: s.random.IntN(3) - 1, Envelope: s.chance(0.3)}, takes: s.upTo(longest)}
	if faulty {
		job.refusals = max(0, s.random.IntN(8)-5)
		if s.chance(0.1) {
			job.takes = s.upTo(3 * time.Minute)
		}
		if s.chance(0.2) {
			job.MaxAttempts = 1 + s.random.IntN(3)
		}
		job.snoozes = max(0, s.random.IntN(8)-5)
		if s.chance(0.1) {
			job.Timeout = time.Second + s.upTo(time.Minute)
		} else if s.chance(0.1) {
			job.TimeLimit, job.MaxAttempts = time.Second+s.upTo(time.Minute), 3
		}
	} else if service == "leased" {
		job.takes *= 5
	}
	if service == "leased" && s.chance(0.2) {
		job.Group = "g"
	} else if s.chance(0.1) {
		job.Coalesce = "c"
	}
	j := s.store.submit(job)
	if s.chance(0.1) {
		s.after(s.upTo(2*longest), func() { s.store.cancel(j) })
	}
	if s.chance(0.1) {
		s.after(s.upTo(2*longest), func() { s.store.close(j) })
	}
	return j
}

func (s *sim) injectFaults(span time.Duration) {
	odds := func() float64 { return []float64{0, 0.02, 0.3}[s.random.IntN(3)] }
	s.faults = faults{loseMessage: odds(), delayMessage: odds(), repeatReply: odds(), crashWorker: odds(), failStore: odds()}
	for range s.random.IntN(4) {
		s.after(s.upTo(span), s.restart)
		s.after(s.upTo(span), func() { s.brokers[s.random.IntN(len(s.brokers))].restart(s.upTo(10 * time.Second)) })
		// The process is frozen, so that its own clock leaps.
		s.after(s.upTo(span), func() { s.clock += s.upTo(40 * time.Second) })
	}
}

func (s *sim) checkOutcome(j *simJob, faulty bool) {
	switch {
	case j.State == store.Done && !testkit.SameFrames(j.reply, j.answer()):
		s.fail("job %d has the wrong reply", j.position)
	case j.cancelled && j.Cause != storage.CauseCancel:
		s.fail("job %d is %s after it was cancelled", j.position, j.State)
	case j.State == store.Failed && !j.cancelled && (j.MaxAttempts == 0 || j.Attempts < j.MaxAttempts):
		s.fail("job %d failed with attempts left: %s", j.position, j.LastError)
	case !faulty && (len(j.runs) > 1 || j.Attempts > 1 || j.Timeouts > 0):
		s.fail("job %d ran %d times in %d attempts with nothing failing: %s", j.position, len(j.runs), j.Attempts, j.LastError)
	}
}

// checkStop stops the server in good order, which must leave nothing behind.
func (s *sim) checkStop() {
	m := s.machine
	s.after(0, m.stop)
	s.run(replyGrace)
	s.after(0, m.quit)
	s.run(2 * maxSettlePause)
	if !m.finished() || len(m.byID)+len(m.byJob)+len(m.late) > 0 {
		s.fail("the stopped dispatcher still holds attempts")
	}
	for _, j := range s.store.jobs {
		if j.State == store.Running && !j.closed && j.Lease == 0 {
			s.fail("job %d is still claimed", j.position)
		}
	}
}

func TestSimulation(t *testing.T) {
	first, last := uint64(1), *schedules
	if *onlySeed != 0 {
		first, last = *onlySeed, *onlySeed
	}
	for seed := first; seed <= last; seed++ {
		if violations := simulate(seed, 0); len(violations) > 0 {
			t.Fatalf("replay with: go test ./dispatcher -run TestSimulation$ -seed %d\n%s", seed, strings.Join(violations, "\n"))
		}
	}
}

func TestSimulationCatchesCrossedRepliesTheSameWayEachTime(t *testing.T) {
	var runs [2]string
	for i := range runs {
		for seed := range uint64(20) {
			runs[i] += fmt.Sprint(simulate(seed, 0.5))
		}
	}
	testkit.WantText(t, runs[0], "wrong reply")
	testkit.Same(t, runs[0], runs[1])
}
