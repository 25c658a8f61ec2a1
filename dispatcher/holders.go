package dispatcher

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
)

// returnGrace is how long a worker has to show that it still runs a job, after its
// connection has closed or it has been told to stop.
const returnGrace = 2 * time.Second

func (m *machine) started(id link.RequestID, worker link.Worker) {
	a, now := m.byID[id], m.env.now()
	if a == nil || a.late {
		return
	}
	a.taken, a.clockStart, a.heardAt = true, now, now
	a.worker = cmp.Or(a.worker, worker.Name)
	if worker.Leases {
		a.hasTicket, a.showedLife, a.beating = true, true, true
	}
	m.nameWorkersSoon()
	m.markDirty(a.target.service)
}

// alive says that a request's worker sends heartbeats, and silent that it has stopped.
func (m *machine) alive(id link.RequestID) {
	if a := m.byID[id]; a != nil {
		a.showLife(m.env.now())
		a.beating = true
		m.markDirty(a.target.service)
	}
}

func (m *machine) silent(id link.RequestID) {
	if a := m.byID[id]; a != nil {
		a.beating, a.leaseEnds = false, max(a.leaseEnds, m.env.now())
		m.markDirty(a.target.service)
	}
}

// progressed restarts the clock of a job whose worker reported by the feed.
func (m *machine) progressed(id uuid.UUID) {
	for _, a := range m.byJob[id] {
		a.restartClock(m.env.now())
	}
}

// nameAfter is how long an attempt runs before the store is told of a worker that has
// not renewed it. Quicker ones cost no write: their outcomes name the worker.
const nameAfter = 750 * time.Millisecond

func (m *machine) nameWorkersSoon() {
	if !m.naming {
		m.naming = true
		m.env.after(nameAfter/3, m.nameWorkers)
	}
}

// nameWorkers tells the store who has the attempts that nobody has renewed. Other
// servers can then show it, and history has it even if a cancel or a crash ends them.
func (m *machine) nameWorkers() {
	m.naming = false
	now := m.env.now()
	var notes []storage.Renewal
	for _, s := range m.services {
		for _, t := range s.targets {
			for _, a := range t.inFlight {
				switch {
				case a.named || a.worker == "" || a.stop != "":
				case now-a.began() < nameAfter:
					m.nameWorkersSoon()
				default:
					a.named = true
					notes = append(notes, storage.Renewal{ID: a.job.ID, Token: a.job.Token, Worker: a.worker, Ran: now - a.began()})
				}
			}
		}
	}
	if notes != nil {
		slices.SortFunc(notes, func(a, b storage.Renewal) int { return cmp.Compare(a.Token, b.Token) }) // so that a simulation replays
		m.renew(notes, func([]renewResult, error) {})
	}
}

// find returns the attempt that a ticket names, or nil.
func (m *machine) find(ticket wire.Ticket) *attempt {
	for _, a := range m.byJob[uuid.UUID(ticket.ID)] {
		if a.job.Token == ticket.Token {
			return a
		}
	}
	return nil
}

// moveToExchange keeps an attempt whose request has ended at its broker. Its worker
// has a whole lease to come back with the ticket.
func (m *machine) moveToExchange(a *attempt) {
	now, exchange := m.env.now(), a.target.service.exchange()
	delete(m.byID, a.id)
	a.target.remove(a)
	exchange.insert(a)
	a.beating = false
	a.renewLease(0, now)
	m.recheck(a)
}

// awaitReconnection is moveToExchange for a worker that has most likely died. One
// that asked for a long lease gets that.
func (m *machine) awaitReconnection(a *attempt) {
	leaseEnds := a.leaseEnds
	m.moveToExchange(a)
	if a.disconnected, a.leaseEnds = true, m.env.now()+returnGrace; a.lease > wire.DefaultLease {
		a.leaseEnds = max(a.leaseEnds, leaseEnds)
	}
	m.recheck(a)
}

// tellToStop sets what an attempt's worker is told, and ends its waiting calls.
func (m *machine) tellToStop(a *attempt, reason wire.StopReason) {
	if a.stop == reason || a.stop == wire.StopCancelled || a.interrupted() && reason == wire.StopLost {
		return
	}
	if a.stop = reason; m.exchange.Stop(a.ticket(), reason) {
		m.told(a)
	}
}

// told notes that a worker has been given its attempt's stop. One that obeys may
// never mention the job again, and must not keep its place among the service's
// attempts for a whole lease. One that lists it again does.
func (m *machine) told(a *attempt) {
	if a.interrupted() && !a.toldStop {
		a.toldStop, a.leaseEnds = true, min(a.leaseEnds, m.env.now()+returnGrace)
		m.recheck(a)
	}
}

// running returns the attempts of a service that count against its limits.
func (s *service) running(now instant, yield func(*attempt)) {
	for _, t := range s.targets {
		for _, a := range t.inFlight {
			yield(a)
		}
	}
	s.overdue(now, yield)
}

// overdue returns the late attempts that are known to be still running.
func (s *service) overdue(now instant, yield func(*attempt)) {
	for _, t := range s.targets {
		for _, a := range t.late {
			if now < a.overdueUntil() {
				yield(a)
			}
		}
	}
}

// workers describes the workers of the exchange, and all others that hold a job and have a name.
func (m *machine) workers() []live.Worker {
	now, wallClock, byName := m.env.now(), m.env.wallClock(), m.exchange.Workers()
	for _, s := range m.services {
		s.running(now, func(a *attempt) {
			if !a.taken || a.worker == "" {
				return
			}
			w := byName[a.worker]
			if w == nil {
				w = &live.Worker{Name: a.worker}
				byName[a.worker] = w
			}
			if heard := wallClock.Add(a.heardAt - now); heard.After(w.LastSeen) {
				w.LastSeen = heard
			}
			w.Services = append(w.Services, s.name)
			w.Jobs = append(w.Jobs, live.Held{
				ID: a.job.ID, Service: s.name, Attempt: a.job.Attempts, Since: wallClock.Add(a.began() - now),
				Progress: a.progress, Overdue: a.stop != "",
			})
		})
	}
	workers := make([]live.Worker, 0, len(byName))
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		w := byName[name]
		slices.Sort(w.Services)
		w.Services = slices.Compact(w.Services)
		slices.SortFunc(w.Jobs, func(a, b live.Held) int { return a.Since.Compare(b.Since) })
		workers = append(workers, *w)
	}
	return workers
}
