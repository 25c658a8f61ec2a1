package dispatcher

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/leases"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

// instant is monotonic time since the dispatcher started. The wall clock plays
// no part in its decisions.
type instant = time.Duration

const never instant = math.MaxInt64

const (
	// maxLate bounds the timed-out requests that are still listened for.
	maxLate = 1024
	// An idle service is remembered this long, with what was learnt of its workers.
	idleLinger = time.Minute
	// maxSlowServices bounds the idle services whose slowest success is remembered.
	maxSlowServices = 4096
	// retryAfter is the pause after a claim or a send that failed.
	retryAfter = 500 * time.Millisecond
)

// env is the clock, the store and the timers, as the machine uses them. No
// method calls the machine before it returns.
type env interface {
	now() instant
	// wallClock is only for what outlives the process, or is shown.
	wallClock() time.Time
	// claim is answered by machine.claimed, settle by machine.settled, and renew by machine.renewed.
	claim(call claimCall)
	settle(outcomes []store.Outcome)
	renew(renewals []storage.Renewal)
	after(d time.Duration, f func()) (stop func())
	// setTimer replaces the time at which machine.wake is called for a service.
	setTimer(service string, at instant)
	report(Attempt)
	// forgetRate says that a service's last start need not be stored once it is spacing ago.
	forgetRate(service string, spacing time.Duration)
}

// machine makes the dispatcher's decisions, with no I/O, goroutine or clock of
// its own. Events change its state and mark services dirty; step then acts on them.
type machine struct {
	env         env
	config      Config
	random      *rand.Rand
	otherPolicy Policy // of the services that are not in config.Services

	links    []link.Link
	exchange *leases.Exchange
	services map[string]*service
	slowest  map[string]slowest // of services that are not in services
	dirty    []*service
	deferred []string // services to look at in the next step
	stopping bool     // no attempt starts
	closed   bool     // no worker is heard
	naming   bool     // nameWorkers is due

	lastID link.RequestID
	byID   map[link.RequestID]*attempt // those at brokers
	byJob  map[uuid.UUID][]*attempt    // oldest first
	late   []*attempt                  // of all targets, oldest first

	failedOn recentWorkers // where each job that is being retried last ran
	outcomes outcomeBuffer
	renewals renewalBuffer
}

type service struct {
	name        string
	policy      Policy
	rateLimiter rateLimiter
	slowest     slowest
	targets     []*target  // one for each link, and then the exchange's
	waiting     []*attempt // retries that wait for another worker of the exchange

	ready           bool    // the store may have jobs to claim
	doubted         bool    // a scan under way is to tell whether it has
	lookUntil       instant // until then a call wants it asked, even if it is not ready
	claiming        bool
	claimLimit      int         // of the claim under way
	forExchange     bool        // whether that claim is
	exchangeHadLast bool        // whether the last one to bring jobs was
	claimOutdated   bool        // the queue has changed since the claim under way began
	newPriority     int         // the highest priority stored since then
	cancels         []uuid.UUID // the jobs cancelled since then
	claimAt         instant     // no claim starts before then
	idleAt          instant     // since when it has had nothing to do, or never
	timerAt         instant
	dirty           bool

	unseen     map[string]int // by group, the attempts that run but that the store does not count
	unshared   bool           // other servers have yet to learn of a change in that
	shareAt    instant        // they are not told before then
	recent     recentJobs
	groupWayAt instant // no spare request makes way for a group before then

	unsettled serviceOutcomes
}

func (s *service) brokers() []*target { return s.targets[:len(s.targets)-1] }
func (s *service) exchange() *target  { return s.targets[len(s.targets)-1] }

func newMachine(e env, config Config, random *rand.Rand) *machine {
	m := &machine{
		env: e, config: config, random: random, services: map[string]*service{}, slowest: map[string]slowest{},
		byID: map[link.RequestID]*attempt{}, byJob: map[uuid.UUID][]*attempt{},
		renewals: renewalBuffer{cancels: map[uuid.UUID]bool{}, unverified: map[wire.Ticket]bool{}},
	}
	m.exchange = leases.New(exchangeSide{m}, config.Log)
	return m
}

// service finds or makes a service's state.
func (m *machine) service(name string) *service {
	s := m.services[name]
	if s != nil {
		return s
	}
	policy := m.policyOf(name)
	s = &service{
		name: name, policy: policy, rateLimiter: rateLimiter{rate: policy.Rate}, slowest: m.slowest[name], idleAt: never, timerAt: never,
	}
	m.services[name] = s
	delete(m.slowest, name)
	for _, l := range m.links {
		s.targets = append(s.targets, newTarget(s, l))
		l.Watch(name, true)
	}
	s.targets = append(s.targets, newTarget(s, nil))
	m.countLeaseWorkers(s)
	return s
}

func (m *machine) countLeaseWorkers(s *service) {
	s.exchange().setPresence(link.Presence{Certainty: link.Exact, Workers: m.exchange.Count(s.name)}, m.env.now())
}

// ready says that the store may have jobs for a service.
func (m *machine) ready(name string) {
	s := m.service(name)
	s.ready, s.doubted = true, false
	m.markDirty(s)
}

func (m *machine) presence(broker int, name string, p link.Presence) {
	if s := m.services[name]; s != nil {
		s.targets[broker].setPresence(p, m.env.now())
		m.markDirty(s)
	}
}

// wake is called when a service's timer fires.
func (m *machine) wake(name string) {
	if s := m.services[name]; s != nil {
		s.timerAt = never
		m.markDirty(s)
	}
}

func (m *machine) markDirty(s *service) {
	if !s.dirty {
		s.dirty = true
		m.dirty = append(m.dirty, s)
	}
}

// step acts on all that has happened since the last one.
func (m *machine) step() {
	now := m.env.now()
	for _, name := range m.deferred {
		if s := m.services[name]; s != nil {
			m.markDirty(s)
		}
	}
	m.deferred = m.deferred[:0]
	for again := true; again; again = len(m.dirty) > 0 { // the exchange's answers start leases
		for i := 0; i < len(m.dirty); i++ { // advancing a service may mark another
			s := m.dirty[i]
			m.advance(s, now)
			s.dirty = false
		}
		clear(m.dirty)
		m.dirty = m.dirty[:0]
		m.exchange.Step()
	}
	m.flush(now)
	m.flushRenewals()
}

func (m *machine) advance(s *service, now instant) {
	m.countLeaseWorkers(s)
	next := m.offerWaiting(s, now)
	for _, t := range s.targets {
		next = min(next, m.expire(t, now))
	}
	s.countUnseen(now)
	next = min(next, m.shareUnseen(s, now))
	next = min(next, m.claim(s, now))
	for _, at := range [...]instant{s.unsettled.retryAt, s.lookUntil} {
		if at > now {
			next = min(next, at)
		}
	}

	if s.busy() || now < s.lookUntil {
		s.idleAt = never
	} else {
		s.idleAt = min(s.idleAt, now)
		// Forgetting a service must not refill its rate limit early.
		_, refillAt := s.rateLimiter.allowance(now)
		if refillAt == never && now >= s.idleAt+idleLinger {
			m.drop(s)
			return
		}
		if next = s.idleAt + idleLinger; refillAt != never {
			next = max(next, refillAt)
		}
	}
	// A timer that fires early does no harm, and moving it on every reply is costly.
	if next < s.timerAt {
		s.timerAt = next
		m.env.setTimer(s.name, next)
	}
}

func (s *service) mayHaveJobs(now instant) bool { return s.ready || now < s.lookUntil }

func (s *service) busy() bool {
	return s.ready || s.hasClaims()
}

func (s *service) hasClaims() bool {
	return s.claiming || s.unshared || s.unsettled.count > 0 ||
		slices.ContainsFunc(s.targets, func(t *target) bool { return len(t.inFlight)+len(t.late) > 0 })
}

func (s *service) inFlight() int {
	n := 0
	for _, t := range s.targets {
		n += len(t.inFlight)
	}
	return n
}

func (m *machine) drop(s *service) {
	delete(m.services, s.name)
	if s.slowest.timeout() > silentTimeout && len(m.slowest) < maxSlowServices {
		m.slowest[s.name] = s.slowest
	}
	m.env.setTimer(s.name, never)
	if spacing := s.rateLimiter.spacing(); spacing > 0 && s.rateLimiter.used {
		m.env.forgetRate(s.name, spacing)
	}
	for _, l := range m.links {
		l.Watch(s.name, false)
	}
}

// track makes the attempt for a claim, in flight at a target.
func (m *machine) track(t *target, job store.Job, now instant) *attempt {
	m.lastID++
	a := &attempt{id: m.lastID, job: job, timeout: cmp.Or(job.Timeout, t.service.policy.Timeout)}
	m.byJob[job.ID] = append(m.byJob[job.ID], a)
	t.add(a, now)
	return a
}

// remove forgets an attempt. Its link has ended the request, or been told to.
func (m *machine) remove(a *attempt) {
	delete(m.byID, a.id)
	a.waiting = nil
	a.target.remove(a)
	m.markDirty(a.target.service)
	if a.late {
		m.late = without(m.late, a)
	}
	if others := without(m.byJob[a.job.ID], a); len(others) > 0 {
		m.byJob[a.job.ID] = others
	} else {
		delete(m.byJob, a.job.ID)
	}
}

func (m *machine) abandon(a *attempt) {
	if !a.target.isExchange() {
		a.target.link.Forget(a.id)
	}
	m.remove(a)
}
