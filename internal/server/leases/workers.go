package leases

import (
	"container/list"
	"maps"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
)

const (
	// Workers choose their names. Beyond maxWorkers, one is served but is
	// forgotten between its calls.
	maxWorkers = 10_000
	// maxInterests bounds the services of all workers together.
	maxInterests = 200_000
	// A worker is present for its lease after a call, within these bounds.
	minPresence, maxPresence = wire.DefaultLease, time.Minute
	sweepEvery               = 5 * time.Second
)

// worker is the calls that share a name.
type worker struct {
	name      string
	interests map[string]*interest
	calls     int // that are open
	lastSeen  time.Time
	presence  time.Duration
	namedAt   time.Time // its last call that named services
}

// interest is one worker's in one service. It lasts while the worker does, unless
// the worker goes on to name only others.
type interest struct {
	service *service
	calls   int
	namedAt time.Time
	turn    uint64 // Exchange.turns when the worker last got one of its jobs
}

// service is one that some worker names.
type service struct {
	name    string
	workers int
	health  link.Health

	wants    list.List // of *want, oldest first
	reserved []*want   // for the claim under way
	next     int       // in reserved
	backlog  bool      // the last claim was full
}

func (e *Exchange) addsInterest(r *wire.WorkRequest) bool {
	w := e.workers[r.Worker]
	return w == nil || slices.ContainsFunc(r.Services, func(name string) bool { return w.interests[name] == nil })
}

// arrive notes a call's worker and services.
func (e *Exchange) arrive(c *Call) {
	r, now := &c.request, e.dispatcher.Now()
	w := e.workers[r.Worker]
	if w == nil {
		w = &worker{name: r.Worker, interests: map[string]*interest{}}
		e.workers[w.name] = w
		e.sweepLater()
	}
	w.calls++
	c.worker, w.lastSeen, w.presence = w, now, min(max(r.Lease, minPresence), maxPresence)
	c.wants = make([]want, len(r.Services))
	for i, name := range r.Services {
		in := w.interests[name]
		if in == nil {
			in = e.join(w, name)
		}
		in.calls++
		in.namedAt, w.namedAt = now, now
		c.wants[i] = want{call: c, interest: in}
	}
}

// depart undoes arrive.
func (e *Exchange) depart(c *Call) {
	for i := range c.wants {
		w := &c.wants[i]
		if w.calls--; w.element != nil {
			w.service.wants.Remove(w.element)
		}
	}
	w := c.worker
	w.lastSeen = e.dispatcher.Now()
	if w.calls--; w.calls == 0 && len(e.workers) > maxWorkers {
		e.forget(w)
	}
}

func (e *Exchange) join(w *worker, name string) *interest {
	s := e.services[name]
	if s == nil {
		s = &service{name: name}
		e.services[name] = s
	}
	s.workers++
	s.health.Join(w.name)
	e.interests++
	w.interests[name] = &interest{service: s}
	e.dispatcher.Changed(name, false)
	return w.interests[name]
}

func (e *Exchange) leave(w *worker, s *service) {
	s.workers--
	s.health.Leave(w.name)
	e.interests--
	delete(w.interests, s.name)
	e.forgetIfUnused(s)
	e.dispatcher.Changed(s.name, false)
}

func (e *Exchange) forgetIfUnused(s *service) {
	if s.workers == 0 && len(s.reserved) == 0 {
		delete(e.services, s.name)
	}
}

func (e *Exchange) forget(w *worker) {
	for _, name := range slices.Sorted(maps.Keys(w.interests)) {
		e.leave(w, w.interests[name].service)
	}
	delete(e.workers, w.name)
}

func (e *Exchange) sweepLater() {
	if !e.sweeping && len(e.workers) > 0 {
		e.sweeping = true
		e.dispatcher.After(sweepEvery, e.sweep)
	}
}

// sweep forgets the workers that have stopped calling, and the services that they have stopped naming.
func (e *Exchange) sweep() {
	now := e.dispatcher.Now()
	for _, name := range slices.Sorted(maps.Keys(e.workers)) { // sorted, so that a simulation replays
		w := e.workers[name]
		if w.calls == 0 && now.Sub(w.lastSeen) >= w.presence {
			e.forget(w)
			continue
		}
		for _, in := range w.interests {
			if in.calls == 0 && w.namedAt.Sub(in.namedAt) > 2*wire.MaxWait {
				e.leave(w, in.service)
			}
		}
	}
	e.sweeping = false
	e.sweepLater()
}

// Succeeded notes that a worker's reply was a job's.
func (e *Exchange) Succeeded(service, worker string) {
	if s := e.services[service]; s != nil {
		s.health.Succeeded(worker, e.dispatcher.Now())
	}
}

// Failed notes that an attempt failed on a worker.
func (e *Exchange) Failed(service, worker string, job link.Retry) {
	if s := e.services[service]; s != nil && s.health.Failed(worker, job, e.dispatcher.Now()) {
		e.log.Warn("resting a worker that keeps failing while others succeed", "service", service, "worker", worker)
	}
}

// Count is how many workers of a service are present. One between two calls is.
func (e *Exchange) Count(service string) int {
	if s := e.services[service]; s != nil {
		return s.workers
	}
	return 0
}

// Counts is Count for every service that has workers.
func (e *Exchange) Counts() map[string]int {
	counts := make(map[string]int, len(e.services))
	for name, s := range e.services {
		if s.workers > 0 {
			counts[name] = s.workers
		}
	}
	return counts
}

// Workers describes those that are present, by name, but for the jobs that they hold.
func (e *Exchange) Workers() map[string]*live.Worker {
	now, all := e.dispatcher.Now(), make(map[string]*live.Worker, len(e.workers))
	for name, w := range e.workers {
		described := &live.Worker{Name: name, LastSeen: w.lastSeen}
		if w.calls > 0 {
			described.LastSeen = now
		}
		for service, in := range w.interests {
			described.Services = append(described.Services, service)
			described.Resting = described.Resting || in.service.health.Rest(name, now) > 0
		}
		all[name] = described
	}
	return all
}
