package dispatcher

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sort"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// sim is the machine's env in virtual time: a store, brokers and workers
// whose every delay and fault comes from one seed.
type sim struct {
	random *rand.Rand
	config Config
	faults faults

	clock  instant
	events []simEvent // the next is last; those of one time run in the order added

	machine    *machine
	generation int // counts the server's restarts; events from before the last are dropped
	timers     map[string]instant

	store        simStore
	brokers      []*simBroker
	leaseWorkers []*simWorker
	attempts     []Attempt
	violations   []string // the invariants that did not hold
}

// faults are the chances of things going wrong, each time that they can.
type faults struct {
	loseMessage, delayMessage, repeatReply, crashWorker, failStore float64
	crossReplies                                                   float64 // only to show that the checks can fail
}

type simEvent struct {
	at instant
	do func()
}

func newSim(seed uint64, config Config) *sim {
	config.MaxReplySize, config.Log = 1<<20, slog.New(slog.DiscardHandler)
	s := &sim{random: rand.New(rand.NewPCG(seed, 0)), config: config}
	s.store = simStore{sim: s, byID: map[uuid.UUID]*simJob{}}
	s.restart()
	return s
}

// restart is the server being killed and started again.
func (s *sim) restart() {
	s.generation++
	s.timers = map[string]instant{}
	s.machine = newMachine(simEnv{s}, s.config, s.random)
	for _, b := range s.brokers {
		b.attach()
	}
	s.store.reopen()
}

func (s *sim) after(d time.Duration, do func()) {
	i := sort.Search(len(s.events), func(i int) bool { return s.events[i].at <= s.clock+d })
	s.events = slices.Insert(s.events, i, simEvent{s.clock + d, do})
}

// deliver hands an event to the machine, unless the server restarts first.
func (s *sim) deliver(after time.Duration, event func(*machine)) {
	generation := s.generation
	s.after(after, func() {
		if s.generation == generation {
			event(s.machine)
		}
	})
}

func (s *sim) nextAt() instant {
	if len(s.events) == 0 {
		return never
	}
	return s.events[len(s.events)-1].at
}

// runUntil reports whether done came true within limit.
func (s *sim) runUntil(limit time.Duration, done func() bool) bool {
	const spinning = 3_000_000
	end := s.clock + limit
	for steps := 0; !done(); steps++ {
		if steps == spinning {
			s.fail("the dispatcher spins")
			return false
		}
		if s.nextAt() > end {
			s.clock = end
			return false
		}
		next := s.events[len(s.events)-1]
		s.events, s.clock = s.events[:len(s.events)-1], max(s.clock, next.at)
		next.do()
		// As on the loop, several events may come before a step.
		if s.nextAt() > s.clock || s.chance(0.5) {
			s.machine.step()
		}
	}
	return true
}

func (s *sim) run(d time.Duration) { s.runUntil(d, func() bool { return false }) }

func (s *sim) chance(p float64) bool { return p > 0 && s.random.Float64() < p }

func (s *sim) upTo(d time.Duration) time.Duration {
	return time.Duration(s.random.Int64N(int64(d) + 1))
}

func (s *sim) fail(format string, args ...any) {
	s.violations = append(s.violations, fmt.Sprintf("at %v: ", s.clock)+fmt.Sprintf(format, args...))
}

func (s *sim) now() instant { return s.clock }

func (s *sim) wallClock() time.Time { return time.Unix(1e9, 0).Add(s.clock) }

// simEnv is the sim as an env, whose timers end with the server.
type simEnv struct{ *sim }

func (e simEnv) after(d time.Duration, f func()) func() {
	e.deliver(d, func(*machine) { f() })
	return func() { f = func() {} }
}

func (*sim) forgetRate(string, time.Duration) {}

func (s *sim) report(a Attempt) { s.attempts = append(s.attempts, a) }

func (s *sim) setTimer(service string, at instant) {
	if s.timers[service] = at; at == never {
		return
	}
	s.deliver(max(0, at-s.clock), func(m *machine) {
		if s.timers[service] == at {
			m.wake(service)
		}
	})
}

var errDisk = errors.New("disk fault")

func (s *sim) claim(call claimCall) {
	s.deliver(s.upTo(time.Millisecond), func(*machine) {
		var claims []store.Claim
		err := errDisk
		if !s.chance(s.faults.failStore) {
			claims, err = s.store.claim(call.ClaimRequest), nil
		}
		s.deliver(s.upTo(time.Millisecond), func(m *machine) { m.claimed(call.Service, claimResult{claims: claims, err: err}) })
	})
}

// renew may fail before or after it takes effect.
func (s *sim) renew(renewals []storage.Renewal) {
	s.deliver(s.upTo(2*time.Millisecond), func(*machine) {
		var results []renewResult
		var err error
		if s.chance(s.faults.failStore) {
			err = errDisk
		}
		if err == nil || s.chance(0.5) {
			results = s.store.renew(renewals)
		}
		s.deliver(s.upTo(time.Millisecond), func(m *machine) { m.renewed(results, err) })
	})
}

// settle may fail before or after it takes effect.
func (s *sim) settle(outcomes []store.Outcome) {
	outcomes = slices.Clone(outcomes)
	s.store.settles++
	s.deliver(s.upTo(2*time.Millisecond), func(*machine) {
		var err error
		refused := slices.ContainsFunc(outcomes, func(o store.Outcome) bool { return s.store.byID[o.ID].Service == s.store.fullFor })
		if refused || s.chance(s.faults.failStore) {
			err = errDisk
		}
		if err == nil || !refused && s.chance(0.5) {
			s.store.settle(outcomes)
		}
		s.deliver(s.upTo(time.Millisecond), func(m *machine) { m.settled(err) })
	})
}
