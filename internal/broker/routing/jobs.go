package routing

import (
	"cmp"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire/jobframe"
)

// Job is what sets a Titanic job apart from a plain request.
type Job struct {
	mark link.Mark
	// deferredAt is when it began to wait for another worker than an idle one, or zero.
	deferredAt time.Time
	startedAt  time.Time
	refusedBy  string // a peer that is not asked again for now
}

// NewJob makes a Request's Job.
func NewJob(mark link.Mark) *Job {
	j := &Job{mark: mark}
	if mark.Waited > 0 {
		j.deferredAt = time.Now().Add(-mark.Waited)
	}
	return j
}

// Mark is the job's mark, to pass on.
func (j *Job) Mark() link.Mark {
	mark := j.mark
	mark.Waited = j.waited(time.Now())
	return mark
}

func (j *Job) deferred() bool { return j != nil && !j.deferredAt.IsZero() }

func (j *Job) waited(now time.Time) time.Duration {
	if !j.deferred() {
		return 0
	}
	return now.Sub(j.deferredAt)
}

// choice is what a service's idle workers offer one job.
type choice struct {
	// worker is nil if none may have the job now. That may change after retryIn.
	worker  *Worker
	retryIn time.Duration
	// awake says that some idle worker is not resting.
	awake bool
}

// choose prefers the longest idle worker that the job has no reason to avoid.
func (s *service) choose(j *Job, elsewhere bool) (c choice) {
	now := time.Now()
	for n := s.idle.head; n != nil; n = n.next {
		w := n.value
		rest, wait := s.health.Rest(w.Name, now), s.health.Wait(w.Name, j.mark.Retry, elsewhere)
		c.awake = c.awake || rest == 0
		switch left := cmp.Or(rest, wait-j.waited(now)); {
		case left > 0:
			c.retryIn = min(left, cmp.Or(c.retryIn, left))
		case wait == 0 && w.Name != j.mark.Retry.Avoid:
			return choice{worker: w, awake: true}
		case c.worker == nil:
			c.worker = w
		}
	}
	return c
}

func (rt *Router) choose(r *Request) choice {
	s := r.service
	if r.Job == nil {
		return choice{worker: s.idle.front()}
	}
	return s.choose(r.Job, r.Sender != FromPeer && rt.mayPassOn(s.name) && rt.Peers.Workers(s.name) > 0)
}

// Refuses reports whether a peer's job should rather go to another broker: there
// are idle workers here, but none that may have it.
func (rt *Router) Refuses(name string, j *Job) bool {
	s := rt.services[name]
	return s != nil && s.idle.head != nil && j.mark.Elsewhere && s.choose(j, true).worker == nil
}

// nextToStart finds the first queued request that can start, for a service with
// room. If there is none, the service is dispatched again when that changes.
func (rt *Router) nextToStart(s *service) *Request {
	var retryIn time.Duration
	allResting := false
	next := s.firstQueued(func(r *Request) bool {
		if r.Job == nil || s.handler != nil {
			return true
		}
		if allResting {
			return false
		}
		c := rt.choose(r)
		if c.worker != nil {
			return true
		}
		allResting, retryIn = !c.awake, min(c.retryIn, cmp.Or(retryIn, c.retryIn))
		if c.awake && !r.Job.deferred() {
			r.Job.deferredAt = time.Now()
			rt.countDeferred(s, +1)
		}
		return false
	})
	if next == nil {
		if s.dispatchTimer == nil {
			s.dispatchTimer = rt.Loop.NewTimer(func() { rt.dispatch(s) })
		}
		s.dispatchTimer.Reset(retryIn)
	}
	return next
}

func (rt *Router) countDeferred(s *service, change int) {
	s.deferred += change
	rt.notifyLinks(s.name)
}

// noteResult tells the service's health how a worker ended a job.
func (rt *Router) noteResult(w *Worker, r *Request, reply [][]byte) {
	health := &w.service.health
	_, snoozed := jobframe.ParseSnooze(reply)
	switch _, failed := jobframe.ParseFailure(reply); {
	case snoozed:
	case !failed:
		health.Succeeded(w.Name, time.Now())
	case r.abandoned: // the worker may only have obeyed a cancel
	case health.Failed(w.Name, r.Job.mark.Retry, time.Now()) && rt.restLog.Allow():
		rt.Log.Warn("resting a worker that keeps failing jobs while others succeed", "service", w.service.name, "worker", w.Name)
	}
}

// Presence is what a server is told of a service's workers, but for its Certainty.
func (rt *Router) Presence(name string) link.Presence {
	p := link.Presence{Workers: rt.Workers(name), Reports: true, Leases: rt.mayPassOn(name) && rt.Peers.TakeLeases(name)}
	if s := rt.services[name]; s != nil {
		p.Workers += min(s.deferred, p.Workers)
		p.Leases = p.Leases || s.leaseTakers > 0
	}
	return p
}
