package dispatcher

import (
	"cmp"
	"container/list"
	"math"
	"math/rand/v2"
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

// world is all that the machine asks of its surroundings, links aside. No
// method calls the machine before it returns.
type world interface {
	now() instant
	// claim is answered by machine.claimed, and settle by machine.settled.
	claim(service string, limit int)
	settle(outcomes []store.Outcome)
	// alarm replaces the time at which machine.wake is called for a service.
	alarm(service string, at instant)
	report(Attempt)
}

// machine makes the dispatcher's decisions, with no I/O, goroutine or clock of
// its own. Events change its state and mark services; step then acts on them.
//
// Invariant: every claim that it is given is in flight in exactly one lane or
// has exactly one outcome on its way to the store.
type machine struct {
	world  world
	config Config
	random *rand.Rand

	links    []link.Link
	services map[string]*service
	marked   []*service
	stopping bool

	lastTicket link.RequestID
	tickets    map[link.RequestID]*attempt
	byJob      map[uuid.UUID]*attempt // the newest; see attempt.sibling
	late       list.List              // of *attempt, oldest first
	lateEntry  map[*attempt]*list.Element

	ledger ledger
}

type service struct {
	name   string
	policy Policy
	pacer  pacer
	lanes  []*lane // one for each link

	ready    bool // the store may have jobs to claim
	claiming bool
	outdated bool    // the line has changed since the claim under way began
	newcomer int     // the highest priority stored since then
	claimAt  instant // not before then
	idleAt   instant // since when it has had nothing to do, or never
	alarmAt  instant
	marked   bool

	account account
}

func newMachine(w world, config Config, random *rand.Rand) *machine {
	return &machine{
		world: w, config: config, random: random,
		services: map[string]*service{}, tickets: map[link.RequestID]*attempt{},
		byJob: map[uuid.UUID]*attempt{}, lateEntry: map[*attempt]*list.Element{},
	}
}

// ready says that the store may have jobs for a service.
func (m *machine) ready(name string) {
	s := m.services[name]
	if s == nil {
		policy := m.config.Services[name].withDefaults(m.config.Defaults)
		s = &service{name: name, policy: policy, pacer: pacer{rate: policy.Rate}, idleAt: never, alarmAt: never}
		m.services[name] = s
		for _, l := range m.links {
			s.lanes = append(s.lanes, newLane(s, l))
			l.Watch(name, true)
		}
	}
	s.ready = true
	m.mark(s)
}

// wake answers an alarm.
func (m *machine) wake(name string) {
	if s := m.services[name]; s != nil {
		s.alarmAt = never
		m.mark(s)
	}
}

func (m *machine) mark(s *service) {
	if !s.marked {
		s.marked = true
		m.marked = append(m.marked, s)
	}
}

// step acts on all that has happened since the last one.
func (m *machine) step() {
	now := m.world.now()
	for i := 0; i < len(m.marked); i++ { // advancing a service may mark another
		s := m.marked[i]
		m.advance(s, now)
		s.marked = false
	}
	clear(m.marked)
	m.marked = m.marked[:0]
	m.flush(now)
}

func (m *machine) advance(s *service, now instant) {
	next := never
	for _, l := range s.lanes {
		next = min(next, m.expire(l, now))
	}
	next = min(next, m.claim(s, now))
	if s.account.retryAt > now {
		next = min(next, s.account.retryAt)
	}

	if s.busy() {
		s.idleAt = never
	} else {
		s.idleAt = min(s.idleAt, now)
		// Forgetting a service must not refill its rate limit early.
		_, paced := s.pacer.allowance(now)
		if paced == never && now >= s.idleAt+idleLinger {
			m.drop(s)
			return
		}
		if next = s.idleAt + idleLinger; paced != never {
			next = max(next, paced)
		}
	}
	// An alarm that comes too early does no harm, and moving it on every reply would cost.
	if next < s.alarmAt {
		s.alarmAt = next
		m.world.alarm(s.name, next)
	}
}

func (s *service) busy() bool {
	for _, l := range s.lanes {
		if len(l.out)+len(l.late) > 0 {
			return true
		}
	}
	return s.ready || s.claiming || s.account.count > 0
}

func (s *service) inFlight() int {
	n := 0
	for _, l := range s.lanes {
		n += len(l.out)
	}
	return n
}

func (m *machine) drop(s *service) {
	delete(m.services, s.name)
	m.world.alarm(s.name, never)
	for _, l := range m.links {
		l.Watch(s.name, false)
	}
}

// claim asks the store for as many jobs as can be sent, or says when to look again.
func (m *machine) claim(s *service, now instant) instant {
	if !s.ready || s.claiming || m.stopping || s.account.blocksClaims() {
		return never
	}
	if now < s.claimAt {
		return s.claimAt
	}
	limit, next := 0, never
	for _, l := range s.lanes {
		if room := l.room(now); l.worthClaiming(room) {
			limit += room
		} else if now < l.resumeAt {
			next = min(next, l.resumeAt)
		} else {
			_, scoutAt := l.scouts()
			next = min(next, l.probeAt(), scoutAt)
		}
	}
	if s.policy.Concurrency > 0 {
		limit = min(limit, s.policy.Concurrency-s.inFlight())
	}
	if limit <= 0 {
		if next <= now {
			return never // a probe that is due waits for an attempt elsewhere to end
		}
		return next
	}
	allowed, paced := s.pacer.allowance(now)
	if allowed == 0 {
		return paced
	}
	s.ready, s.claiming, s.outdated, s.newcomer = false, true, false, math.MinInt
	m.world.claim(s.name, min(limit, allowed))
	return never
}

// claimed sends the jobs that a claim brought.
func (m *machine) claimed(name string, claims []store.Claim, err error) {
	s, now := m.services[name], m.world.now()
	s.claiming = false
	s.ready = s.ready || len(claims) > 0 || err != nil
	if err != nil {
		s.claimAt = now + retryAfter
	}
	m.mark(s)

	rooms := make([]int, len(s.lanes))
	for i, l := range s.lanes {
		rooms[i] = l.room(now)
	}
	for _, c := range claims {
		// Jobs on their way back to the store were ahead of these in line.
		best := s.bestLane(rooms)
		if best < 0 || m.stopping || s.outdated || c.Job.Priority < s.newcomer && s.lanes[best].reserving() {
			m.giveBack(s, c.Job, store.Unclaim)
			continue
		}
		rooms[best]--
		m.send(s.lanes[best], c, now)
	}
}

// bestLane is the index of the lane to use next, or -1 if none has room: the
// one that has been silent least, and among those the roomiest.
func (s *service) bestLane(rooms []int) int {
	best := -1
	for i, l := range s.lanes {
		if rooms[i] > 0 && (best < 0 || cmp.Or(l.silences-s.lanes[best].silences, rooms[best]-rooms[i]) < 0) {
			best = i
		}
	}
	return best
}

func (m *machine) send(l *lane, c store.Claim, now instant) {
	m.lastTicket++
	a := &attempt{ticket: m.lastTicket, job: c.Job, timeout: c.Job.Timeout, sibling: m.byJob[c.Job.ID]}
	if a.timeout == 0 {
		a.timeout = l.service.policy.Timeout
	}
	m.tickets[a.ticket], m.byJob[c.Job.ID] = a, a
	l.add(a, now)
	l.service.pacer.spend(now)

	body := c.Body
	if c.Job.Envelope {
		body = jobframe.Wrap(jobframe.Envelope{ID: c.Job.ID, Attempt: c.Job.Attempts}, body)
	}
	l.link.Send(a.ticket, l.service.name, body)
}

// remove forgets an attempt. Its link has ended the ticket, or been told to.
func (m *machine) remove(a *attempt) {
	delete(m.tickets, a.ticket)
	a.lane.remove(a)
	m.mark(a.lane.service)
	if a.late {
		m.late.Remove(m.lateEntry[a])
		delete(m.lateEntry, a)
	}
	switch newer := m.byJob[a.job.ID]; {
	case newer != a:
		for newer.sibling != a {
			newer = newer.sibling
		}
		newer.sibling = a.sibling
	case a.sibling != nil:
		m.byJob[a.job.ID] = a.sibling
	default:
		delete(m.byJob, a.job.ID)
	}
}

func (m *machine) abandon(a *attempt) {
	a.lane.link.Forget(a.ticket)
	m.remove(a)
}
