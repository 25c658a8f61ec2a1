package main

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/titanic/titanic/internal/testing/proc"
	"github.com/titanic/titanic/mdpclient"
	"github.com/titanic/titanic/tsp"
)

const (
	callTimeout = 1500 * time.Millisecond
	retryPause  = 50 * time.Millisecond
	// window is how many jobs a client leaves alone before it asks for the oldest.
	window = 16
)

// timedServices have a timeout, so their jobs may run twice at once.
var timedServices = []string{"alpha", "beta"}

// slowService has no timeout, and workers that take leases.
const slowService = "slow"

// newClient makes one attempt at each call.
func newClient(brokers []string) (*mdpclient.Client, error) {
	return mdpclient.New(mdpclient.Config{Brokers: brokers, Timeout: callTimeout, Attempts: 1, Log: slog.New(slog.DiscardHandler)})
}

// A workload is what the clients ask for.
type workload int

const (
	everything workload = iota
	// basic leaves out leases, cancels, flows and groups.
	basic
	// misrecorded is everything, but the clients do not ask for what they record:
	// they leave out cancels, after and ordered, and give slow jobs a timeout. The
	// checks must then fail.
	misrecorded
)

// load is the clients. They speak bare frames and retry by themselves, so that
// no library hides an answer from the history.
type load struct {
	client       *mdpclient.Client
	workload     workload
	acknowledged atomic.Int64 // jobs

	mu   sync.Mutex
	jobs []*job
}

// call repeats a request until it gets an answer other than 500, or ctx ends,
// when it returns nil. unconfirmed says that an earlier attempt may yet take effect.
func (l *load) call(ctx context.Context, service string, frames ...[]byte) (answer [][]byte, unconfirmed bool) {
	for {
		answer, err := l.client.Call(ctx, service, frames...)
		if err == nil && len(answer) == 0 {
			return [][]byte{nil}, unconfirmed
		}
		if err == nil && string(answer[0]) != tsp.StatusError {
			return answer, unconfirmed
		}
		unconfirmed = true
		if proc.Sleep(ctx, retryPause) != nil {
			return nil, unconfirmed
		}
	}
}

// submission is one request that makes jobs.
type submission struct {
	service string // of Titanic's
	frames  [][]byte
	jobs    []*job
}

// plan makes a plain request, a keyed one, a keyed batch, a flow or an ordered job.
func (l *load) plan(random *rand.Rand, group *orderedGroup) submission {
	s, count, frames := submission{service: tsp.ServiceSubmit}, 1, 1+random.IntN(5)
	switch roll := random.IntN(20); {
	case roll < 7:
		s.service = tsp.ServiceRequest
	case roll < 9:
		s.service, count, frames = tsp.ServiceBatch, 2+random.IntN(8), 1
	case roll < 10 && l.workload != basic:
		return l.planFlow(random)
	case roll < 12 && l.workload != basic:
		return l.planOrdered(random, group)
	}
	keyed, service := s.service != tsp.ServiceRequest, l.drawService(random)
	s.frames = [][]byte{[]byte(service)}
	for range count {
		j, content := l.newJob(random, frames, keyed)
		s.frames, s.jobs = append(s.frames, content...), append(s.jobs, j)
	}
	if keyed {
		timeout := ""
		if l.workload == misrecorded {
			timeout = `,"timeout":"50ms"`
		}
		s.frames = slices.Insert(s.frames, 0, fmt.Appendf(nil, `{"key":"job-%d","envelope":true%s}`, s.jobs[0].number, timeout))
	}
	return s
}

// newJob returns the next job, and its frames.
func (l *load) newJob(random *rand.Rand, frames int, keyed bool) (*job, [][]byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	content := body(random, len(l.jobs), frames)
	j := &job{number: len(l.jobs), digest: digest(content), keyed: keyed}
	l.jobs = append(l.jobs, j)
	return j, content
}

func (l *load) drawService(random *rand.Rand) string {
	if l.workload == misrecorded || l.workload == everything && random.IntN(8) == 0 {
		return slowService
	}
	return timedServices[random.IntN(len(timedServices))]
}

// submit reports whether the jobs were acknowledged.
func (l *load) submit(ctx context.Context, s submission) bool {
	answer, unconfirmed := l.call(ctx, s.service, s.frames...)
	ok := len(answer) == 1+len(s.jobs) && string(answer[0]) == tsp.StatusOK
	for i, j := range s.jobs {
		j.unconfirmed = j.unconfirmed || unconfirmed
		if ok {
			j.record(event{kind: accepted, text: string(answer[1+i])})
		} else {
			j.recordRefusal(answer)
		}
	}
	return ok
}

func (j *job) recordRefusal(answer [][]byte) {
	if answer != nil {
		j.record(event{kind: refused, text: fmt.Sprintf("%.200q", answer)})
	}
}

// ask asks for a job's reply, and reports whether there is more to wait for.
func (l *load) ask(ctx context.Context, j *job, wait bool) (again bool) {
	service, frames := tsp.ServiceReply, [][]byte{[]byte(j.id())}
	if wait {
		service, frames = tsp.ServiceWait, append(frames, []byte("100"))
	}
	switch answer, _ := l.call(ctx, service, frames...); {
	case len(answer) >= 2 && string(answer[0]) == tsp.StatusOK:
		j.record(event{kind: replied, text: string(answer[1]), digest: digest(answer[2:])})
	case len(answer) == 1 && string(answer[0]) == tsp.StatusPending:
		j.record(event{kind: pending})
		return true
	case len(answer) == 3 && string(answer[1]) == string(tsp.CodeFailed):
		j.record(event{kind: failed, text: string(answer[2])})
	case len(answer) == 1 && string(answer[0]) == tsp.StatusUnknown:
		j.record(event{kind: unknown})
	default:
		j.recordRefusal(answer)
	}
	return false
}

func (l *load) close(ctx context.Context, j *job) { l.end(ctx, j, tsp.ServiceClose, closing, closed) }

func (l *load) cancel(ctx context.Context, j *job) {
	if l.workload == misrecorded {
		j.record(event{kind: cancelled})
	} else {
		l.end(ctx, j, tsp.ServiceCancel, cancelling, cancelled)
	}
	l.ask(ctx, j, false)
}

// end records the sending of a close or a cancel, and then its acknowledgement.
func (l *load) end(ctx context.Context, j *job, service string, sent, acknowledged eventKind) {
	j.record(event{kind: sent})
	if answer, _ := l.call(ctx, service, []byte(j.id())); len(answer) == 1 && string(answer[0]) == tsp.StatusOK {
		j.record(event{kind: acknowledged})
	} else {
		j.recordRefusal(answer)
	}
}

// drive is one client. It closes or cancels some jobs at once, to race with
// their replies, and some later. It leaves the rest for the audit.
func (l *load) drive(ctx context.Context, random *rand.Rand, enough func() bool) {
	var open []*job
	group := &orderedGroup{name: fmt.Sprint("group-", random.Uint64()), service: l.drawService(random)}
	for ctx.Err() == nil && !enough() {
		s := l.plan(random, group)
		if !l.submit(ctx, s) {
			continue
		}
		l.acknowledged.Add(int64(len(s.jobs)))
		if s.jobs[0].keyed && random.IntN(5) == 0 {
			l.submit(ctx, s)
		}
		for _, j := range s.jobs {
			switch roll := random.IntN(20); {
			case roll < 2 && !j.linked:
				l.close(ctx, j)
				continue
			case roll == 2 && l.workload != basic:
				l.cancel(ctx, j)
			}
			open = append(open, j)
		}
		for len(open) > window {
			j := open[0]
			open = open[1:]
			switch unfinished := l.ask(ctx, j, random.IntN(2) == 0); {
			case !unfinished && random.IntN(2) == 0:
				l.close(ctx, j)
			case unfinished && l.workload != basic && random.IntN(10) == 0:
				l.cancel(ctx, j)
			}
		}
	}
}

// audit asks about every job until none is pending, or none has finished for
// as long as stallTimeout.
func (l *load) audit(ctx context.Context, clients int, stallTimeout time.Duration) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stalled := time.AfterFunc(stallTimeout, func() { cancel(fmt.Errorf("no job finished for %v", stallTimeout)) })
	defer stalled.Stop()

	var group sync.WaitGroup
	for share := range slices.Chunk(l.jobs, len(l.jobs)/clients+1) {
		group.Go(func() {
			for left := slices.Clone(share); len(left) > 0 && proc.Sleep(ctx, retryPause) == nil; {
				left = slices.DeleteFunc(left, func(j *job) bool {
					if j.id() != "" && l.ask(ctx, j, false) {
						return false
					}
					stalled.Reset(stallTimeout)
					return true
				})
			}
		})
	}
	group.Wait()
	return context.Cause(ctx)
}
