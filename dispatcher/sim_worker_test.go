package dispatcher

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

// simWorker takes leases from the real exchange. One with no services holds a job
// that a broker gave it.
type simWorker struct {
	sim      *sim
	name     string
	services []string
	slots    int
	lease    time.Duration

	broken      bool // every job fails on it at once
	progresses  bool // it reports progress with each renewal
	frozenUntil instant

	held             []*simHolding
	asking, renewing bool
	ran              int
}

// simHolding is one hand-out of a job.
type simHolding struct {
	job       *simJob
	ticket    wire.Ticket
	liveUntil instant // what its worker has been promised
	stop      wire.StopReason
	stoppedAt instant
	over      bool
}

func (h *simHolding) live(now instant) bool { return !h.over && h.stop == "" && now < h.liveUntil }

func (s *sim) addLeaseWorker(slots int, lease time.Duration, services ...string) *simWorker {
	w := &simWorker{sim: s, name: fmt.Sprint("w", len(s.leaseWorkers)), services: services, slots: slots, lease: lease}
	s.leaseWorkers = append(s.leaseWorkers, w)
	s.after(0, w.ask)
	return w
}

var errNoAnswer = errors.New("no answer")

// call makes one call over a network that may lose it or its answer. done is told
// when the server answered.
func (w *simWorker) call(r wire.WorkRequest, done func(response wire.WorkResponse, answeredAt instant, err error)) {
	s, ended := w.sim, false
	r.Worker, r.Lease = w.name, w.lease
	end := func(after time.Duration, response wire.WorkResponse, err error) {
		answeredAt := s.clock
		w.after(after, func() {
			if !ended {
				ended = true
				done(response, answeredAt, err)
			}
		})
	}
	end(r.Wait+5*time.Second, wire.WorkResponse{}, errNoAnswer)
	if s.chance(s.faults.loseMessage / 4) {
		return
	}
	s.deliver(s.upTo(2*time.Millisecond), func(m *machine) {
		m.exchange.Begin(r, func(response wire.WorkResponse, err error) {
			if err != nil {
				end(250*time.Millisecond, response, err)
			} else if !s.chance(s.faults.loseMessage / 4) {
				end(s.upTo(2*time.Millisecond), response, nil)
			}
		})
	})
}

// after is sim.after, but waits for the worker to thaw.
func (w *simWorker) after(d time.Duration, do func()) {
	w.sim.after(d, func() {
		if left := w.frozenUntil - w.sim.clock; left > 0 {
			w.after(left, do)
		} else {
			do()
		}
	})
}

func (w *simWorker) ask() {
	if w.asking || len(w.held) >= w.slots {
		return
	}
	w.asking = true
	w.call(wire.WorkRequest{Services: w.services, Take: w.slots - len(w.held), Wait: time.Minute}, func(r wire.WorkResponse, at instant, _ error) {
		for _, job := range r.Jobs {
			w.run(job, at)
		}
		w.asking = false
		w.ask()
	})
}

func (w *simWorker) run(given wire.WorkJob, at instant) {
	j := w.sim.store.byID[uuid.UUID(given.Ticket.ID)]
	h := w.hold(j, given.Ticket, at)
	w.ran++
	j.runs = append(j.runs, w.sim.clock)
	outcome, takes := wire.Outcome{Kind: wire.OutcomeReply, Reply: append([][]byte{[]byte("re"), nil}, given.Frames...)}, j.takes
	switch {
	case w.broken:
		outcome, takes = wire.Outcome{Kind: wire.OutcomeRetry, Reason: "no room on this host"}, 0
	case len(j.runs) <= j.refusals:
		outcome = wire.Outcome{Kind: wire.OutcomeRetry, Reason: "not yet"}
	case len(j.runs) <= j.snoozes:
		outcome = wire.Outcome{Kind: wire.OutcomeSnooze, Snooze: time.Duration(w.sim.random.Int64N(2)) * time.Minute}
	}
	w.after(takes, func() {
		if w.sim.chance(w.sim.faults.crashWorker) {
			w.drop(h)
		} else {
			w.report(h, outcome)
		}
	})
}

func (w *simWorker) hold(j *simJob, ticket wire.Ticket, at instant) *simHolding {
	h := &simHolding{job: j, ticket: ticket, liveUntil: at + w.lease}
	w.held, j.holders = append(w.held, h), append(j.holders, h)
	w.sim.checkHolders(j)
	w.after(min(w.lease/4, time.Second), w.renew)
	return h
}

func (w *simWorker) drop(h *simHolding) {
	h.over = true
	w.held = slices.DeleteFunc(w.held, func(other *simHolding) bool { return other == h })
	w.ask()
}

// report repeats an outcome until it is acknowledged.
func (w *simWorker) report(h *simHolding, outcome wire.Outcome) {
	if h.over {
		return
	}
	w.drop(h)
	outcome.Ticket = h.ticket
	var send func()
	send = func() {
		w.call(wire.WorkRequest{Outcomes: []wire.Outcome{outcome}}, func(_ wire.WorkResponse, _ instant, err error) {
			switch j := h.job; {
			case err != nil:
				send()
			case outcome.Kind == wire.OutcomeReply && j.State != store.Done && !j.closed && !j.cancelled:
				w.sim.fail("job %d is %s after its reply was acknowledged", j.position, j.State)
			}
		})
	}
	send()
}

func (w *simWorker) renew() {
	if w.renewing || len(w.held) == 0 {
		return
	}
	w.renewing = true
	held, sentAt, request := slices.Clone(w.held), w.sim.clock, wire.WorkRequest{Wait: w.lease / 3}
	for _, h := range held {
		request.Holding = append(request.Holding, wire.Holding{Ticket: h.ticket})
		if w.progresses {
			request.Holding[len(request.Holding)-1].Progress = new("some")
		}
	}
	w.call(request, func(r wire.WorkResponse, _ instant, err error) {
		for _, h := range held {
			if i := slices.IndexFunc(r.Stop, func(s wire.Stop) bool { return s.Ticket == h.ticket }); i >= 0 {
				if h.stop, h.stoppedAt = r.Stop[i].Reason, w.sim.clock; h.stop != wire.StopLost {
					w.drop(h)
				}
			} else if err == nil {
				h.liveUntil = sentAt + w.lease
				w.sim.checkHolders(h.job)
			}
		}
		pause := time.Duration(0)
		if len(r.Stop) > 0 {
			pause = w.lease / 4
		}
		w.after(pause, func() {
			w.renewing = false
			w.renew()
		})
	})
}

// checkHolders holds a job to one live lease holder, and its service to its
// concurrency, but for attempts that a timeout or a limit may have ended.
func (s *sim) checkHolders(job *simJob) {
	count := func(j *simJob) (live int) {
		for _, h := range j.holders {
			if j.Timeout == 0 && j.TimeLimit == 0 && h.live(s.clock) {
				live++
			}
		}
		return live
	}
	if count(job) > 1 {
		s.fail("job %d runs on two live lease holders", job.position)
	}
	if limit := s.config.Services[job.Service].Concurrency; limit > 0 {
		for _, j := range s.store.jobs {
			if j.Service == job.Service && !j.ended() {
				limit -= count(j)
			}
		}
		if limit < 0 {
			s.fail("%s has more live lease holders than its concurrency", job.Service)
		}
	}
}
