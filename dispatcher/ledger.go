package dispatcher

import (
	"slices"
	"time"

	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

const (
	// A service with this much waiting to be stored starts no more attempts.
	maxUnsettled      = 8192
	maxUnsettledBytes = 64 << 20
	maxSettlePause    = 4 * time.Second
)

// ledger holds outcomes until the store has them. One call is under way at a
// time, and carries all that gathered during the last.
type ledger struct {
	waiting  []*service // those with queued outcomes, in turn
	settling []payment
}

// account is one service's part of the ledger. An outcome that the store
// refuses stays here and its job stays claimed, so it is neither lost nor run again.
type account struct {
	tally // of queued and of what is being settled

	queued   payment
	failures int
	retryAt  instant
}

type tally struct {
	count     int
	bytes     int64
	returning int // outcomes that change which job is next in line
}

type payment struct {
	tally
	service  *service
	outcomes []store.Outcome
}

func (t *tally) add(other tally, sign int) {
	t.count += sign * other.count
	t.bytes += int64(sign) * other.bytes
	t.returning += sign * other.returning
}

func (a *account) blocksClaims() bool {
	return a.returning > 0 || a.failures > 0 || a.count >= maxUnsettled || a.bytes >= maxUnsettledBytes
}

func (m *machine) record(s *service, outcome store.Outcome, changesLine bool) {
	entry := tally{count: 1, bytes: mdp.Size(outcome.Reply)}
	if changesLine {
		entry.returning, s.outdated = 1, true
	}
	s.account.add(entry, 1)
	queued := &s.account.queued
	if queued.count == 0 {
		m.ledger.waiting = append(m.ledger.waiting, s)
	}
	queued.service, queued.outcomes = s, append(queued.outcomes, outcome)
	queued.add(entry, 1)
}

// flush starts a call to the store. A service whose last one failed goes alone,
// so that one reply too big for the disk holds up no other service.
func (m *machine) flush(now instant) {
	if m.ledger.settling != nil {
		return
	}
	var outcomes []store.Outcome
	alone := false
	m.ledger.waiting = slices.DeleteFunc(m.ledger.waiting, func(s *service) bool {
		a := &s.account
		if alone || now < a.retryAt || a.failures > 0 && outcomes != nil {
			return false
		}
		alone = a.failures > 0
		if outcomes == nil {
			outcomes = slices.Clip(a.queued.outcomes)
		} else {
			outcomes = append(outcomes, a.queued.outcomes...)
		}
		m.ledger.settling = append(m.ledger.settling, a.queued)
		a.queued = payment{}
		return true
	})
	if outcomes != nil {
		m.world.settle(outcomes)
	}
}

func (m *machine) settled(err error) {
	for _, p := range m.ledger.settling {
		a := &p.service.account
		m.mark(p.service)
		if err == nil {
			a.add(p.tally, -1)
			a.failures = 0
			continue
		}
		a.retryAt = m.world.now() + doubled(retryAfter/4, a.failures, maxSettlePause)
		a.failures++
		// Back in front of those that came since: the first reply must stay first.
		if a.queued.count == 0 {
			m.ledger.waiting = append(m.ledger.waiting, p.service)
		}
		p.outcomes = append(slices.Clip(p.outcomes), a.queued.outcomes...)
		p.add(a.queued.tally, 1)
		a.queued = p
	}
	m.ledger.settling = nil
}
