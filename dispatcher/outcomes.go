package dispatcher

import (
	"maps"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/transport/backoff"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

const (
	// A service with this much waiting to be stored starts no more attempts.
	maxUnsettled      = 8192
	maxUnsettledBytes = 64 << 20
	maxSettlePause    = 4 * time.Second
)

// outcomeBuffer holds outcomes until the store has them. One Settle call runs at a
// time, and carries all the outcomes that arrived during the previous one.
type outcomeBuffer struct {
	waiting  []*service // those with queued outcomes, oldest first
	settling []outcomeBatch
	waiters  []settleWaiter
}

// settleWaiter waits until each of some services has stored so many outcomes.
type settleWaiter struct {
	stored map[*service]int
	done   func(error)
}

// services returns those with outcomes on their way, but for any that the store refuses.
func (b *outcomeBuffer) services() []*service {
	all := slices.Clone(b.waiting)
	for _, batch := range b.settling {
		all = append(all, batch.service)
	}
	return slices.DeleteFunc(all, func(s *service) bool { return s.unsettled.failures > 0 })
}

// afterSettled calls done once the outcomes that these services have now are
// stored, or the store has refused some.
func (m *machine) afterSettled(services []*service, done func(error)) {
	stored := map[*service]int{}
	for _, s := range services {
		if u := &s.unsettled; u.count > 0 {
			stored[s] = u.stored + u.count
		}
	}
	if len(stored) == 0 {
		done(nil)
		return
	}
	m.outcomes.waiters = append(m.outcomes.waiters, settleWaiter{stored, done})
}

// serviceOutcomes is one service's part of the buffer. An outcome that the store
// refuses stays here and its job stays claimed, so it is neither lost nor run again.
type serviceOutcomes struct {
	outcomeTotals // of queued and of what is being settled

	queued   outcomeBatch
	stored   int // so far
	failures int
	retryAt  instant
}

type outcomeTotals struct {
	count        int
	bytes        int64
	queueChanges int // outcomes that change which job is next in the queue
}

type outcomeBatch struct {
	outcomeTotals
	service  *service
	outcomes []store.Outcome
}

func (t *outcomeTotals) add(other outcomeTotals, sign int) {
	t.count += sign * other.count
	t.bytes += int64(sign) * other.bytes
	t.queueChanges += sign * other.queueChanges
}

func (u *serviceOutcomes) blocksClaims() bool {
	return u.queueChanges > 0 || u.failures > 0 || u.count >= maxUnsettled || u.bytes >= maxUnsettledBytes
}

func (m *machine) record(s *service, outcome store.Outcome, changesQueue bool) {
	entry := outcomeTotals{count: 1, bytes: mdp.Size(outcome.Reply)}
	if changesQueue {
		entry.queueChanges, s.claimOutdated = 1, true
	}
	s.unsettled.add(entry, 1)
	queued := &s.unsettled.queued
	if queued.count == 0 {
		m.outcomes.waiting = append(m.outcomes.waiting, s)
	}
	queued.service, queued.outcomes = s, append(queued.outcomes, outcome)
	queued.add(entry, 1)
}

// flush starts a call to the store. A service whose last one failed goes alone,
// so that one reply too big for the disk holds up no other service.
func (m *machine) flush(now instant) {
	if m.outcomes.settling != nil {
		return
	}
	var outcomes []store.Outcome
	alone := false
	m.outcomes.waiting = slices.DeleteFunc(m.outcomes.waiting, func(s *service) bool {
		u := &s.unsettled
		if alone || now < u.retryAt || s.holdsOutcomes() || u.failures > 0 && outcomes != nil {
			return false
		}
		alone = u.failures > 0
		if outcomes == nil {
			outcomes = slices.Clip(u.queued.outcomes)
		} else {
			outcomes = append(outcomes, u.queued.outcomes...)
		}
		m.outcomes.settling = append(m.outcomes.settling, u.queued)
		u.queued = outcomeBatch{}
		return true
	})
	if outcomes != nil {
		m.env.settle(outcomes)
	}
}

func (m *machine) settled(err error) {
	for _, batch := range m.outcomes.settling {
		u := &batch.service.unsettled
		m.markDirty(batch.service)
		if err == nil {
			u.add(batch.outcomeTotals, -1)
			u.stored, u.failures = u.stored+batch.count, 0
			continue
		}
		u.retryAt = m.env.now() + backoff.Doubled(retryAfter/4, maxSettlePause, u.failures)
		u.failures++
		// Back in front of those that came since: the first reply must stay first.
		if u.queued.count == 0 {
			m.outcomes.waiting = append(m.outcomes.waiting, batch.service)
		}
		batch.outcomes = append(slices.Clip(batch.outcomes), u.queued.outcomes...)
		batch.add(u.queued.outcomeTotals, 1)
		u.queued = batch
	}
	settled, waiters := m.outcomes.settling, m.outcomes.waiters
	m.outcomes.settling, m.outcomes.waiters = nil, nil
	for _, w := range waiters {
		maps.DeleteFunc(w.stored, func(s *service, stored int) bool { return s.unsettled.stored >= stored })
		switch {
		case len(w.stored) == 0:
			w.done(nil)
		case err != nil && slices.ContainsFunc(settled, func(b outcomeBatch) bool { return w.stored[b.service] > 0 }):
			w.done(err)
		default:
			m.outcomes.waiters = append(m.outcomes.waiters, w)
		}
	}
}
