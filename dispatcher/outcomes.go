package dispatcher

import (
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
}

// serviceOutcomes is one service's part of the buffer. An outcome that the store
// refuses stays here and its job stays claimed, so it is neither lost nor run again.
type serviceOutcomes struct {
	outcomeTotals // of queued and of what is being settled

	queued   outcomeBatch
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
		if alone || now < u.retryAt || u.failures > 0 && outcomes != nil {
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
			u.failures = 0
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
	m.outcomes.settling = nil
}
