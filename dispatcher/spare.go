package dispatcher

import (
	"slices"
	"time"

	"github.com/titanic/titanic/store"
)

const (
	// Spare requests wait at the broker, so that no worker waits for a claim or
	// the network. They amount to this much work, within these bounds.
	localLookahead  = 10 * time.Millisecond
	remoteLookahead = 250 * time.Millisecond
	maxSpare        = 512
	maxSpareBytes   = 32 << 20
	// stallAfter is how long a spare request waits before it is taken back, as
	// it would keep jobs of higher priority behind it.
	stallAfter = 250 * time.Millisecond
)

func (t *target) lookahead(work time.Duration, most int) int {
	if t.runTime == 0 {
		return 0
	}
	return min(most, int(time.Duration(t.presence.Workers)*work/t.runTime))
}

// nextIsSpare reports whether the next request is known to have to wait at the broker.
func (t *target) nextIsSpare() bool {
	return t.reports() && len(t.inFlight)+len(t.late) >= t.presence.Workers
}

// stallAt is when to take the spare requests back.
func (t *target) stallAt() instant {
	first := max(0, t.presence.Workers-len(t.late))
	if !t.exact() || t.isExchange() || len(t.inFlight) <= first || t.inFlight[len(t.inFlight)-1].taken {
		return never
	}
	if t.noWorkers() {
		return 0
	}
	return t.inFlight[first].sentAt + stallAfter
}

// withdraw undoes the claim of an attempt that no worker has, if that can be done.
func (m *machine) withdraw(a *attempt) bool {
	if a.taken || !a.target.isExchange() && !a.target.link.Withdraw(a.id) {
		return false
	}
	m.remove(a)
	m.returnClaim(a.target.service, a.job, store.Unclaim)
	return true
}

// withdrawDownTo takes requests back from the end of the queue until keep are left.
func (m *machine) withdrawDownTo(t *target, keep int) {
	for len(t.inFlight) > keep {
		if !m.withdraw(t.inFlight[len(t.inFlight)-1]) {
			return
		}
	}
}

// makeWay takes spare requests back, from the first below a priority on, and
// reports whether there were any. Only the built-in broker gives them back.
func (m *machine) makeWay(name string, priority int) (withdrew bool) {
	s := m.services[name]
	if s == nil {
		return false
	}
	s.newPriority = max(s.newPriority, priority)
	for _, t := range s.brokers() {
		if !t.exact() || priority <= t.lowest {
			continue
		}
		if first := slices.IndexFunc(t.inFlight, func(a *attempt) bool { return !a.taken && a.job.Priority < priority }); first >= 0 {
			m.withdrawDownTo(t, first)
			withdrew = true
		}
	}
	return withdrew
}
