package leases

import (
	"cmp"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

// fewCalls bounds the calls that a claim is for while jobs are scarce, so that one
// job does not cost time for every worker that waits.
const fewCalls = 32

// Reservation is the places that open calls keep for one claim.
type Reservation struct {
	Jobs  int
	Lease time.Duration // that all those calls ask for
	// Deferred says that a call keeps places for its other services, which may not
	// use them. Ask again after the next event.
	Deferred bool
	// RestEnds, unless zero, is how soon a resting worker may take jobs again.
	RestEnds time.Duration
}

// Reserve keeps places for up to limit jobs of a service, until Release.
func (e *Exchange) Reserve(name string, limit int) (r Reservation) {
	s := e.services[name]
	if s == nil || s.wants.Len() == 0 {
		return r
	}
	// A backlog fills one call after another. Scarce jobs are spread among the calls.
	now, calls := e.dispatcher.Now(), min(s.wants.Len(), fewCalls)
	for at := s.wants.Front(); at != nil && r.Jobs < limit && calls > 0; at = at.Next() {
		w := at.Value.(*want)
		c := w.call
		if !c.hasRoom() || w.dry || r.Jobs > 0 && c.request.Lease != r.Lease {
			continue
		}
		if rest := s.health.Rest(c.worker.name, now); rest > 0 {
			r.RestEnds = min(cmp.Or(r.RestEnds, rest), rest)
			continue
		}
		places := e.share(w)
		r.Deferred = r.Deferred || places < c.free
		if places = min(places, limit-r.Jobs); places == 0 {
			continue
		}
		if !s.backlog {
			places = min(places, max(1, (limit-r.Jobs)/calls))
			calls--
		}
		w.reserved, c.reserved, c.free = places, c.reserved+places, c.free-places
		s.reserved = append(s.reserved, w)
		r.Jobs, r.Lease = r.Jobs+places, c.request.Lease
	}
	return r
}

func (c *Call) hasRoom() bool { return c.free > 0 && c.open() }
func (c *Call) open() bool    { return !c.expired && c.bytes < maxAnswerBytes }

// share is a service's part of a call's free places. The services that have jobs
// divide them evenly, and what is left goes to those served longest ago. They are
// divided once in each step, as a worker may name hundreds of services.
func (e *Exchange) share(w *want) int {
	c := w.call
	if len(c.wants) == 1 {
		return c.free
	}
	if w.sharedIn != e.steps {
		var rivals []*want
		for i := range c.wants {
			if other := &c.wants[i]; other == w || other.reserved == 0 && e.expectsJobs(other) {
				rivals = append(rivals, other)
			}
		}
		slices.SortStableFunc(rivals, func(a, b *want) int { return cmp.Compare(a.turn, b.turn) })
		for i, rival := range rivals {
			rival.share, rival.sharedIn = (c.free+len(rivals)-1-i)/len(rivals), e.steps
		}
	}
	return min(w.share, c.free)
}

func (e *Exchange) expectsJobs(w *want) bool {
	return !w.dry && e.dispatcher.CanClaim(w.service.name) && w.service.health.Rest(w.call.worker.name, e.dispatcher.Now()) == 0
}

// Offer is a claimed job that needs a worker.
type Offer struct {
	Job   wire.WorkJob
	Retry link.Retry
	// Waited is how long it has waited for a better worker. Elsewhere says that a
	// broker has workers that could run it.
	Waited    time.Duration
	Elsewhere bool
}

// Give puts a job in a call's answer. If it does not, wait is how much longer the
// job should wait for a better worker than those that ask, or zero if none asks.
func (e *Exchange) Give(o Offer) (given bool, wait time.Duration) {
	s := e.services[o.Job.Service]
	if s == nil {
		return false, 0
	}
	suits := func(w *want) bool {
		left := s.health.Wait(w.call.worker.name, o.Retry, o.Elsewhere) - o.Waited
		if left > 0 {
			wait = min(cmp.Or(wait, left), left)
		}
		return left <= 0
	}
	for range s.reserved {
		s.next %= len(s.reserved)
		w := s.reserved[s.next]
		if s.next++; w.reserved > 0 && w.call.open() && suits(w) {
			w.reserved--
			w.call.reserved--
			e.put(w, o.Job)
			return true, 0
		}
	}
	now := e.dispatcher.Now()
	for at := s.wants.Front(); at != nil; at = at.Next() {
		if w := at.Value.(*want); w.call.hasRoom() && s.health.Rest(w.call.worker.name, now) == 0 && suits(w) {
			w.call.free--
			e.put(w, o.Job)
			return true, 0
		}
	}
	return false, wait
}

func (e *Exchange) put(w *want, job wire.WorkJob) {
	c := w.call
	if c.response.Jobs == nil {
		c.response.Jobs = make([]wire.WorkJob, 0, 1+w.reserved)
	}
	c.response.Jobs = append(c.response.Jobs, job)
	c.bytes += mdp.Size(job.Frames) + int64(len(job.Checkpoint)+len(job.Meta.String())+frameOverhead*len(job.Frames))
	e.turns++
	w.turn = e.turns
	e.answerSoon(c)
}

// frameOverhead is about what JSON adds to each frame.
const frameOverhead = 24

// Release frees the places that a claim did not fill. full says that the claim
// brought as many jobs as it asked for.
func (e *Exchange) Release(name string, full bool) {
	s := e.services[name]
	if s == nil {
		return
	}
	for _, w := range s.reserved {
		c, unused := w.call, w.reserved
		w.reserved, c.reserved, c.free = 0, c.reserved-unused, c.free+unused
		// Or a trickle of jobs would hold back those that the call has.
		w.dry = !full && len(c.response.Jobs) > 0
		for i := range c.wants {
			if other := &c.wants[i]; unused > 0 && other != w {
				e.dispatcher.Changed(other.service.name, false)
			}
		}
	}
	clear(s.reserved)
	s.reserved, s.next, s.backlog = s.reserved[:0], 0, full
	e.forgetIfUnused(s)
}
