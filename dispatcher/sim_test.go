package dispatcher

import (
	"container/heap"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/titanic/titanic/store"
)

// sim is a world of virtual time for the machine: a store, brokers and workers
// whose every delay and fault comes from one seed.
type sim struct {
	random *rand.Rand
	config Config
	faults faults

	clock  instant
	agenda agenda
	serial int

	machine *machine
	life    int // counts the server's restarts; what an earlier life began is dropped
	alarms  map[string]instant

	store    simStore
	brokers  []*simBroker
	attempts []Attempt
	broken   []string // promises
}

// faults are the chances of things going wrong, each time that they can.
type faults struct {
	loseMessage, delayMessage, repeatReply, crashWorker, failStore float64
	crossReplies                                                   float64 // only to show that the checks can fail
}

type happening struct {
	at     instant
	serial int
	do     func()
}

type agenda []happening

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || a[i].at == a[j].at && a[i].serial < a[j].serial
}
func (a *agenda) Push(x any) { *a = append(*a, x.(happening)) }
func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}

func newSim(seed uint64, config Config) *sim {
	config.MaxReplySize = 1 << 20
	s := &sim{random: rand.New(rand.NewPCG(seed, 0)), config: config}
	s.store.sim = s
	s.restart()
	return s
}

// restart is the server being killed and started again.
func (s *sim) restart() {
	s.life++
	s.alarms = map[string]instant{}
	s.machine = newMachine(s, s.config, s.random)
	for _, b := range s.brokers {
		b.attach()
	}
	s.store.reopen()
}

func (s *sim) after(d time.Duration, do func()) {
	s.serial++
	heap.Push(&s.agenda, happening{s.clock + d, s.serial, do})
}

// tell delivers an event to the machine, unless the server restarts first.
func (s *sim) tell(after time.Duration, event func(*machine)) {
	life := s.life
	s.after(after, func() {
		if s.life == life {
			event(s.machine)
		}
	})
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
		if len(s.agenda) == 0 || s.agenda[0].at > end {
			s.clock = end
			return false
		}
		next := heap.Pop(&s.agenda).(happening)
		s.clock = max(s.clock, next.at)
		next.do()
		// As on the loop, several events may come before a step.
		if len(s.agenda) == 0 || s.agenda[0].at > s.clock || s.chance(0.5) {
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
	s.broken = append(s.broken, fmt.Sprintf("at %v: ", s.clock)+fmt.Sprintf(format, args...))
}

func (s *sim) now() instant { return s.clock }

func (s *sim) report(a Attempt) { s.attempts = append(s.attempts, a) }

func (s *sim) alarm(service string, at instant) {
	if s.alarms[service] = at; at == never {
		return
	}
	s.tell(max(0, at-s.clock), func(m *machine) {
		if s.alarms[service] == at {
			m.wake(service)
		}
	})
}

var errDisk = errors.New("disk fault")

func (s *sim) claim(service string, limit int) {
	s.tell(s.upTo(time.Millisecond), func(*machine) {
		var claims []store.Claim
		err := errDisk
		if !s.chance(s.faults.failStore) {
			claims, err = s.store.claim(service, limit), nil
		}
		s.tell(s.upTo(time.Millisecond), func(m *machine) { m.claimed(service, claims, err) })
	})
}

// settle may fail before or after it takes effect.
func (s *sim) settle(outcomes []store.Outcome) {
	outcomes = slices.Clone(outcomes)
	s.store.settles++
	s.tell(s.upTo(2*time.Millisecond), func(*machine) {
		var err error
		refused := slices.ContainsFunc(outcomes, func(o store.Outcome) bool { return s.store.byID[o.ID].Service == s.store.fullFor })
		if refused || s.chance(s.faults.failStore) {
			err = errDisk
		}
		if err == nil || !refused && s.chance(0.5) {
			s.store.settle(outcomes)
		}
		s.tell(s.upTo(time.Millisecond), func(m *machine) { m.settled(err) })
	})
}
