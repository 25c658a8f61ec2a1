package dispatcher

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire/jobframe"
	"github.com/titanic/titanic/store"
)

// instant is monotonic time since the dispatcher started. The wall clock plays
// no part in its decisions.
type instant = time.Duration

const never instant = math.MaxInt64

const (
	maxClaim      = 512
	maxClaimBytes = 8 << 20
	// maxLate bounds the timed-out requests that are still listened for.
	maxLate = 1024
	// An idle service is remembered this long, with what was learnt of its workers.
	idleLinger = time.Minute
	// retryAfter is the pause after a claim or a send that failed.
	retryAfter = 500 * time.Millisecond
)

// env is the clock, the store and the timers, as the machine uses them. No
// method calls the machine before it returns.
type env interface {
	now() instant
	// claim is answered by machine.claimed, and settle by machine.settled.
	claim(service string, limit int)
	settle(outcomes []store.Outcome)
	// setTimer replaces the time at which machine.wake is called for a service.
	setTimer(service string, at instant)
	report(Attempt)
}

// machine makes the dispatcher's decisions, with no I/O, goroutine or clock of
// its own. Events change its state and mark services dirty; step then acts on them.
type machine struct {
	env    env
	config Config
	random *rand.Rand

	links    []link.Link
	services map[string]*service
	dirty    []*service
	stopping bool

	lastID link.RequestID
	byID   map[link.RequestID]*attempt
	byJob  map[uuid.UUID][]*attempt // oldest first
	late   []*attempt               // of all targets, oldest first

	outcomes outcomeBuffer
}

type service struct {
	name        string
	policy      Policy
	rateLimiter rateLimiter
	targets     []*target // one for each link

	ready         bool // the store may have jobs to claim
	claiming      bool
	claimOutdated bool    // the queue has changed since the claim under way began
	newPriority   int     // the highest priority stored since then
	claimAt       instant // no claim starts before then
	idleAt        instant // since when it has had nothing to do, or never
	timerAt       instant
	dirty         bool

	unsettled serviceOutcomes
}

func newMachine(e env, config Config, random *rand.Rand) *machine {
	return &machine{
		env: e, config: config, random: random,
		services: map[string]*service{}, byID: map[link.RequestID]*attempt{}, byJob: map[uuid.UUID][]*attempt{},
	}
}

// ready says that the store may have jobs for a service.
func (m *machine) ready(name string) {
	s := m.services[name]
	if s == nil {
		policy := m.config.Services[name].withDefaults(m.config.Defaults)
		s = &service{name: name, policy: policy, rateLimiter: rateLimiter{rate: policy.Rate}, idleAt: never, timerAt: never}
		m.services[name] = s
		for _, l := range m.links {
			s.targets = append(s.targets, newTarget(s, l))
			l.Watch(name, true)
		}
	}
	s.ready = true
	m.markDirty(s)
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
	for i := 0; i < len(m.dirty); i++ { // advancing a service may mark another
		s := m.dirty[i]
		m.advance(s, now)
		s.dirty = false
	}
	clear(m.dirty)
	m.dirty = m.dirty[:0]
	m.flush(now)
}

func (m *machine) advance(s *service, now instant) {
	next := never
	for _, t := range s.targets {
		next = min(next, m.expire(t, now))
	}
	next = min(next, m.claim(s, now))
	if s.unsettled.retryAt > now {
		next = min(next, s.unsettled.retryAt)
	}

	if s.busy() {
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

func (s *service) busy() bool {
	return s.ready || s.claiming || s.unsettled.count > 0 ||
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
	m.env.setTimer(s.name, never)
	for _, l := range m.links {
		l.Watch(s.name, false)
	}
}

// claim asks the store for as many jobs as can be sent, or says when to look again.
func (m *machine) claim(s *service, now instant) instant {
	if !s.ready || s.claiming || m.stopping || s.unsettled.blocksClaims() {
		return never
	}
	if now < s.claimAt {
		return s.claimAt
	}
	limit, next := 0, never
	for _, t := range s.targets {
		if room := t.room(now); t.worthClaiming(room) {
			limit += room
		} else if now < t.resumeAt {
			next = min(next, t.resumeAt)
		} else {
			_, overtakeAt := t.overtakers()
			next = min(next, t.trialAt(), overtakeAt)
		}
	}
	if s.policy.Concurrency > 0 {
		limit = min(limit, s.policy.Concurrency-s.inFlight())
	}
	if limit <= 0 {
		if next <= now {
			return never // a trial request that is due waits for an attempt elsewhere to end
		}
		return next
	}
	allowed, refillAt := s.rateLimiter.allowance(now)
	if allowed == 0 {
		return refillAt
	}
	s.ready, s.claiming, s.claimOutdated, s.newPriority = false, true, false, math.MinInt
	m.env.claim(s.name, min(limit, allowed))
	return never
}

// claimed sends the jobs that a claim brought.
func (m *machine) claimed(name string, claims []store.Claim, err error) {
	s, now := m.services[name], m.env.now()
	s.claiming = false
	s.ready = s.ready || len(claims) > 0 || err != nil
	if err != nil {
		s.claimAt = now + retryAfter
	}
	m.markDirty(s)

	rooms := make([]int, len(s.targets))
	for i, t := range s.targets {
		rooms[i] = t.room(now)
	}
	for _, c := range claims {
		// Jobs on their way back to the store were ahead of these in the queue.
		best := s.bestTarget(rooms)
		if best < 0 || m.stopping || s.claimOutdated || c.Job.Priority < s.newPriority && s.targets[best].nextIsSpare() {
			m.returnClaim(s, c.Job, store.Unclaim)
			continue
		}
		rooms[best]--
		m.send(s.targets[best], c, now)
	}
}

// bestTarget is the index of the target to use next, or -1 if none has room: the
// one with the fewest timeouts in a row, and among those the one with most room.
func (s *service) bestTarget(rooms []int) int {
	best := -1
	for i, t := range s.targets {
		if rooms[i] > 0 && (best < 0 || cmp.Or(t.timeoutsInRow-s.targets[best].timeoutsInRow, rooms[best]-rooms[i]) < 0) {
			best = i
		}
	}
	return best
}

func (m *machine) send(t *target, c store.Claim, now instant) {
	m.lastID++
	a := &attempt{id: m.lastID, job: c.Job, timeout: cmp.Or(c.Job.Timeout, t.service.policy.Timeout)}
	m.byID[a.id], m.byJob[c.Job.ID] = a, append(m.byJob[c.Job.ID], a)
	t.add(a, now)
	t.service.rateLimiter.spend(now)

	t.link.Send(link.Request{
		ID: a.id, Service: t.service.name, Body: c.Body,
		Job: jobframe.Envelope{ID: c.Job.ID, Attempt: c.Job.Attempts}, Envelope: c.Job.Envelope,
	})
}

// remove forgets an attempt. Its link has ended the request, or been told to.
func (m *machine) remove(a *attempt) {
	delete(m.byID, a.id)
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
	a.target.link.Forget(a.id)
	m.remove(a)
}
