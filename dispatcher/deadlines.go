package dispatcher

import (
	"cmp"
	"fmt"
	"time"

	"github.com/titanic/titanic/internal/transport/backoff"
	"github.com/titanic/titanic/internal/wire"
)

const (
	// With no timeout set, a silent worker has silentTimeout at least, and one that
	// shows life has aliveTimeout.
	silentTimeout = 30 * time.Second
	aliveTimeout  = time.Hour
	// timeoutCeiling is where the doubling of a timeout stops, unless the timeout starts above it.
	timeoutCeiling = time.Hour
	// maxOverdue bounds how long a late attempt counts against its service's concurrency.
	maxOverdue = time.Hour
	// A timer that is later than pauseSlack shows that this process was not running.
	pauseSlack = time.Second
	// recentFor is how long a success counts as recent, at least.
	recentFor = time.Hour
)

// slowest remembers a service's slowest recent success. Only a later success
// ages it, so a service that runs once a day is remembered too.
type slowest struct {
	current, previous time.Duration
	since             instant
}

func (s *slowest) observe(took time.Duration, now instant) {
	if now-s.since > recentFor {
		*s = slowest{previous: s.current, since: now}
	}
	s.current = max(s.current, took)
}

// timeout is what a silent worker gets when no timeout is set.
func (s *slowest) timeout() time.Duration { return max(silentTimeout, 2*s.current, 2*s.previous) }

// firstTimeout is a silent worker's timeout before any doubling.
func (t *target) firstTimeout(a *attempt) time.Duration {
	return cmp.Or(a.timeout, t.service.slowest.timeout())
}

// effectiveTimeout is how long a may stay with a worker. Where a silent service
// may just be absent, each timeout in a row doubles it, since each leaves one
// more request in a queue that never expires.
func (t *target) effectiveTimeout(a *attempt) time.Duration {
	first, doublings := t.firstTimeout(a), a.job.Timeouts
	switch {
	case a.timeout == 0 && a.showedLife:
		return aliveTimeout
	case !a.taken && t.reports():
		return max(first, timeoutCeiling) // only in case the broker's report has gone astray
	case !a.taken && !t.counted() && !t.bypassed():
		doublings = max(doublings, t.timeoutsInRow)
	}
	return backoff.Doubled(first, max(first, timeoutCeiling), doublings)
}

func (t *target) timeoutAt(a *attempt) instant {
	if a.clockStart == never {
		return never
	}
	return after(a.clockStart, t.effectiveTimeout(a))
}

// deadline is when an attempt in flight ends, unless its worker is heard from.
func (t *target) deadline(a *attempt) instant {
	return min(t.timeoutAt(a), a.silentAt(), a.timeLimitAt())
}

// giveUpAt is when a late attempt is forgotten. A reply through the exchange needs
// no memory of it, so there it is kept only while its worker may list it again.
func (t *target) giveUpAt(a *attempt) instant {
	at := after(a.clockStart, max(timeoutCeiling, a.timeout))
	if t.isExchange() {
		return min(at, a.leaseEnds+idleLinger)
	}
	return at
}

// expire acts on a target's deadlines and returns the next one.
func (m *machine) expire(t *target, now instant) instant {
	if t.isExchange() && now < t.checkAt {
		return t.checkAt // it may hold too many attempts to look at each in every step
	}
	if now-t.checkAt > pauseSlack {
		t.forgivePause(now)
	}
	t.setClocks(now)
	for i := 0; i < len(t.inFlight); {
		if a := t.inFlight[i]; t.deadline(a) <= now {
			m.timeOut(a)
			t.setClocks(now)
		} else {
			i++
		}
	}
	next := m.expireLate(t, now)
	if t.stallAt() <= now {
		t.runTime = max(t.runTime, stallAfter)
		m.withdrawDownTo(t, max(0, t.presence.Workers-len(t.late)))
	}
	if at := t.stallAt(); at > now { // or else the link could not take them back, so workers are taking them
		next = min(next, at)
	}
	for _, a := range t.inFlight {
		next = min(next, t.deadline(a))
	}
	t.checkAt = next
	return next
}

// forgivePause renews the leases that ran out while this process stood still, as
// their renewals may be waiting to be read.
func (t *target) forgivePause(now instant) {
	for _, a := range t.inFlight {
		if a.silentAt() <= now {
			a.leaseEnds = now + cmp.Or(a.lease, wire.DefaultLease)
		}
	}
}

func (m *machine) expireLate(t *target, now instant) instant {
	next := never
	for i := 0; i < len(t.late); {
		a := t.late[i]
		if t.giveUpAt(a) <= now {
			m.abandon(a)
			continue
		}
		if i++; a.timeLimitAt() <= now {
			m.tellToStop(a, wire.StopTimeLimit)
		}
		next = min(next, t.giveUpAt(a), a.timeLimitAt())
		if until := a.overdueUntil(); until > now {
			next = min(next, until)
		}
	}
	return next
}

// recheck has an attempt's deadlines looked at, as they may have come closer.
func (m *machine) recheck(a *attempt) {
	t, at := a.target, a.leaseEnds
	if !a.late {
		at = t.deadline(a)
	}
	if t.isExchange() {
		t.checkAt = min(t.checkAt, max(at, m.env.now()))
	}
	m.markDirty(t.service)
}

// timeOut retries a job but keeps listening, since a late reply is still its reply.
func (m *machine) timeOut(a *attempt) {
	t, stop := a.target, wire.StopLost
	switch deadline := t.deadline(a); {
	case a.timeLimitAt() == deadline:
		stop = wire.StopTimeLimit
		m.judge(a, TimeLimit, fmt.Sprintf("no reply within the time limit of %v", a.job.TimeLimit))
	case a.silentAt() != deadline:
		m.judge(a, TimedOut, fmt.Sprintf("no reply within %v", t.effectiveTimeout(a).Round(time.Millisecond)))
	case a.disconnected:
		m.judge(a, Lost, reasonWorkerGone)
	default:
		m.judge(a, Lost, fmt.Sprintf("the lease ran out: the worker was silent for %v", cmp.Or(a.lease, wire.DefaultLease)))
	}
	m.makeLate(a, stop)
}

// makeLate notes that an attempt is no longer its job's, though it may be running.
func (m *machine) makeLate(a *attempt, stop wire.StopReason) {
	a.target.observeTimeout(a, m.env.now())
	m.tellToStop(a, stop)
	if m.late = append(m.late, a); len(m.late) > maxLate {
		m.abandon(m.oldestLate())
	}
}

// oldestLate is the late attempt to forget first: if possible, one that does not
// count against a limit.
func (m *machine) oldestLate() *attempt {
	now := m.env.now()
	for _, a := range m.late[:len(m.late)-1] {
		if a.overdueUntil() <= now {
			return a
		}
	}
	return m.late[0]
}
