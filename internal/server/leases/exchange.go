package leases

import (
	"container/list"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/wire"
)

const (
	maxCalls = 50_000
	// maxAnswerBytes is where an answer takes no further job.
	maxAnswerBytes = 8 << 20
	// claimPatience is how long a call that does not wait is held for a slow claim.
	claimPatience = 2 * time.Second
	// maxLooks bounds the services for which one call has the store asked unannounced.
	maxLooks = 16
	// briefWait replaces a full wait when a transport is short of room for waiters.
	briefWait = 250 * time.Millisecond
)

// Dispatcher is what an Exchange needs of the dispatcher and its clock.
type Dispatcher interface {
	Now() time.Time
	After(d time.Duration, f func()) (stop func())

	// Renew renews a call's leases, and Settle stores its outcomes. Each calls done
	// once, before it returns or later.
	Renew(r *wire.WorkRequest, done func([]wire.Stop, error))
	Settle(r *wire.WorkRequest, done func(error))

	// Changed says that a service's calls or workers have changed. With look, the
	// store is asked for jobs even if it has announced none.
	Changed(service string, look bool)
	// CanClaim reports whether a claim for a service is under way or can start soon.
	CanClaim(service string) bool
	// HandOut starts the lease on a job that was given to a call. It reports false
	// if the job has been taken back since.
	HandOut(ticket wire.Ticket, worker string, lease time.Duration) bool
	// HandBack undoes the claim on a job that its worker never got.
	HandBack(ticket wire.Ticket)
}

// Exchange holds the open calls. All its methods are called on the socket loop.
type Exchange struct {
	dispatcher Dispatcher
	log        *slog.Logger

	calls     map[*Call]struct{}
	impatient []*Call                 // to be answered as soon as nothing is outstanding
	listening map[wire.Ticket][]*Call // the waiting calls that list each ticket
	draining  bool
	hurrying  bool

	workers   map[string]*worker
	services  map[string]*service
	interests int    // of all workers
	turns     uint64 // counts the jobs given
	steps     uint64 // counts from 1
	sweeping  bool
}

// Call is one request, until it is answered.
type Call struct {
	request  wire.WorkRequest
	response wire.WorkResponse
	err      error
	done     func(wire.WorkResponse, error)
	worker   *worker

	wants          []want
	free, reserved int // places for jobs: together, those not yet filled
	bytes          int64
	stopTimer      func()

	storing   bool // its renewals or outcomes are at the store
	waits     bool // it is not answered while it has no entry
	listens   bool // it is in Exchange.listening
	impatient bool // it is in Exchange.impatient
	expired   bool // it takes no more jobs
	answered  bool
}

// want is one call's wish for the jobs of one service.
type want struct {
	call *Call
	*interest
	element  *list.Element // in service.wants, once the call takes jobs
	reserved int           // places for the claim under way
	share    int           // of the call's free places, as of the step sharedIn
	sharedIn uint64
	dry      bool // a claim came up short, so the call does not wait for another
}

// New makes an exchange. The dispatcher must call Step after any of its methods or timers.
func New(dispatcher Dispatcher, log *slog.Logger) *Exchange {
	return &Exchange{
		dispatcher: dispatcher, log: log, calls: map[*Call]struct{}{}, listening: map[wire.Ticket][]*Call{},
		workers: map[string]*worker{}, services: map[string]*service{}, steps: 1,
	}
}

// Begin starts a call that wire.ParseWork has checked. It calls done once.
func (e *Exchange) Begin(request wire.WorkRequest, done func(wire.WorkResponse, error)) *Call {
	c := &Call{request: request, done: done, free: request.Take, storing: true}
	if err := e.checkRoom(&request); err != nil {
		c.answered = true
		done(wire.WorkResponse{}, err)
		return c
	}
	e.calls[c] = struct{}{}
	e.arrive(c)

	wait := request.Wait
	if len(request.Holding) > 0 {
		wait = min(wait, request.Lease/2) // the worker must be back before its leases end
	}
	if c.waits = request.MayWait() && !e.draining; c.waits {
		c.stopTimer = e.dispatcher.After(wait, func() { e.endWait(c) })
	} else {
		e.endWait(c)
	}
	if len(request.Holding) == 0 {
		e.renewed(c, nil, nil)
	} else {
		e.dispatcher.Renew(&c.request, func(stops []wire.Stop, err error) { e.renewed(c, stops, err) })
	}
	return c
}

func (e *Exchange) checkRoom(r *wire.WorkRequest) error {
	const remedy = "; try again shortly, or run fewer workers with more jobs in each call"
	switch {
	case len(e.calls) >= maxCalls:
		return &wire.Error{Code: wire.CodeFull, Text: fmt.Sprintf("the server has %d calls for work open"+remedy, maxCalls)}
	case len(r.Services) > 0 && e.interests >= maxInterests && e.addsInterest(r):
		return &wire.Error{Code: wire.CodeFull, Text: fmt.Sprintf("the server's workers name %d services in all"+remedy, maxInterests)}
	}
	return nil
}

// renewed goes on with a call. Its checkpoints are stored by now, as they must be
// before an outcome ends their attempts.
func (e *Exchange) renewed(c *Call, stops []wire.Stop, err error) {
	c.response.Stop, c.err = stops, err
	if len(stops) > 0 || err != nil {
		e.answerSoon(c)
	} else if c.listens = c.waits; c.listens {
		for _, h := range c.request.Holding {
			e.listening[h.Ticket] = append(e.listening[h.Ticket], c)
		}
	}
	if err == nil && c.free > 0 {
		// A bare poll must not miss a job whose announcement is on its way.
		look := !c.waits && len(c.request.Outcomes) == 0 && len(c.wants) <= maxLooks
		for i := range c.wants {
			w := &c.wants[i]
			w.element = w.service.wants.PushBack(w)
			e.dispatcher.Changed(w.service.name, look)
		}
	}
	if c.storing = err == nil && len(c.request.Outcomes) > 0; c.storing {
		e.dispatcher.Settle(&c.request, func(err error) { c.storing, c.err = false, err })
	}
}

// endWait makes a call one that does not wait.
func (e *Exchange) endWait(c *Call) {
	if c.waits = false; c.stopTimer != nil {
		c.stopTimer()
	}
	if c.free+c.reserved > 0 {
		c.stopTimer = e.dispatcher.After(claimPatience, func() { c.expired = true })
	}
	e.answerSoon(c)
}

func (e *Exchange) answerSoon(c *Call) {
	if !c.impatient {
		c.impatient = true
		e.impatient = append(e.impatient, c)
	}
}

// Abandon says that a call's answer cannot be delivered, whether or not it has been made.
func (e *Exchange) Abandon(c *Call) {
	if c.answered {
		e.HandBack(c.response.Jobs)
		return
	}
	c.expired = true
	e.HandBack(c.response.Jobs)
	c.response.Jobs = nil
	e.answerSoon(c)
}

// HandBack returns jobs that did not reach their worker, with no attempt spent.
func (e *Exchange) HandBack(jobs []wire.WorkJob) {
	for i := range jobs {
		e.dispatcher.HandBack(jobs[i].Ticket)
	}
}

// Stop tells the calls that wait with a ticket that it is no longer current,
// and reports whether there were any.
func (e *Exchange) Stop(ticket wire.Ticket, reason wire.StopReason) bool {
	for _, c := range e.listening[ticket] {
		c.response.Stop = append(c.response.Stop, wire.Stop{Ticket: ticket, Reason: reason})
		e.answerSoon(c)
	}
	return len(e.listening[ticket]) > 0
}

// Step answers the calls that have nothing more to wait for.
func (e *Exchange) Step() {
	e.steps++
	e.impatient = slices.DeleteFunc(e.impatient, func(c *Call) bool {
		if !e.finished(c) {
			return false
		}
		e.answer(c)
		return true
	})
}

func (e *Exchange) finished(c *Call) bool {
	switch {
	case c.storing:
		return false
	case c.expired || c.err != nil:
		return true
	case c.reserved > 0:
		return false
	}
	for i := range c.wants {
		if c.hasRoom() && e.expectsJobs(&c.wants[i]) {
			return false
		}
	}
	return true
}

func (e *Exchange) answer(c *Call) {
	delete(e.calls, c)
	if c.answered, c.expired = true, true; c.stopTimer != nil {
		c.stopTimer()
	}
	if c.listens {
		for _, h := range c.request.Holding {
			e.stopListening(c, h.Ticket)
		}
	}
	e.depart(c)

	if c.err != nil {
		e.HandBack(c.response.Jobs)
		c.response = wire.WorkResponse{}
	}
	c.response.Jobs = slices.DeleteFunc(c.response.Jobs, func(job wire.WorkJob) bool {
		return !e.dispatcher.HandOut(job.Ticket, c.worker.name, c.request.Lease)
	})
	c.done(c.response, c.err)
}

func (e *Exchange) stopListening(c *Call, ticket wire.Ticket) {
	if others := slices.DeleteFunc(e.listening[ticket], func(other *Call) bool { return other == c }); len(others) > 0 {
		e.listening[ticket] = others
	} else {
		delete(e.listening, ticket)
	}
}

// HurryWaiters cuts the present waits short, for a transport that can hold no more.
func (e *Exchange) HurryWaiters() {
	if !e.hurrying {
		e.hurrying = true
		e.dispatcher.After(briefWait, e.endWaits)
	}
}

func (e *Exchange) endWaits() {
	e.hurrying = false
	for c := range e.calls {
		if c.waits {
			e.endWait(c)
		}
	}
}

// drain ends every wait, present or future.
func (e *Exchange) drain() {
	e.draining = true
	e.endWaits()
}
