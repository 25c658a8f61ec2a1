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
	// groupWayEvery bounds how often spare requests are taken back for a group's turn.
	groupWayEvery = 100 * time.Millisecond
	// recentJobsCount is for how many claims a job's options shape its service's spare requests.
	recentJobsCount = 64
)

// recentJobs counts down the claims since the last job with a group, and the last that coalesces.
type recentJobs struct{ grouped, coalescing int }

func (r *recentJobs) observe(job *store.Job) {
	r.grouped, r.coalescing = max(0, r.grouped-1), max(0, r.coalescing-1)
	if job.Group != "" {
		r.grouped = recentJobsCount
	}
	if job.Coalesce != "" && job.Attempts == 1 {
		r.coalescing = recentJobsCount
	}
}

// keepsNoSpare reports whether jobs are claimed only for idle workers. A claimed
// job takes no new body, and takes up a shared limit that another server could use.
func (s *service) keepsNoSpare() bool {
	p := &s.policy
	return s.recent.coalescing > 0 || p.SharedLimits && (p.storeCounts() || p.Rate > 0)
}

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

// makeWayForGroup takes spare requests back if they would give a group a second turn
// before this one has had its first, and reports whether there were any.
func (m *machine) makeWayForGroup(name, group string) (withdrew bool) {
	s, now := m.services[name], m.env.now()
	if s == nil || now < s.groupWayAt || group == "" && s.recent.grouped == 0 {
		return false
	}
	for _, t := range s.brokers() {
		if t.stallAt() == never || slices.ContainsFunc(t.inFlight, func(a *attempt) bool { return a.job.Group == group }) {
			continue // there are none to take back, or the group is having its turns
		}
		seen := map[string]bool{}
		second := slices.IndexFunc(t.inFlight, func(a *attempt) bool {
			again := seen[a.job.Group]
			seen[a.job.Group] = true
			return again && !a.taken
		})
		if s.groupWayAt = now + groupWayEvery; second >= 0 {
			m.withdrawDownTo(t, second)
			withdrew = true
		}
	}
	return withdrew
}
