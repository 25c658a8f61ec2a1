package jobs

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/titanic/titanic/internal/wire"
)

const (
	maxMergedBytes = 256 << 10
	maxYields      = 4
)

// merger lets concurrent calls share requests. It has no timer: a call waits only
// while maxUnderWay earlier requests are under way.
type merger[In, Out any] struct {
	// send makes a request for the calls, and sets the out or err of each.
	send        func(context.Context, []*mergedCall[In, Out])
	maxUnderWay int

	mu       sync.Mutex
	underWay int
	waiting  []*mergedCall[In, Out] // one for each blocked caller
}

type mergedCall[In, Out any] struct {
	in    In
	size  int
	since time.Time
	out   Out
	err   error

	request *mergedRequest // nil while it waits
	done    chan struct{}
}

type mergedRequest struct {
	wanted int // calls whose callers are still there
	cancel context.CancelFunc
}

// do may go on using in after ctx has ended.
func (m *merger[In, Out]) do(ctx context.Context, in In, size int) (out Out, err error) {
	if err := ctx.Err(); err != nil {
		return out, err
	}
	call := &mergedCall[In, Out]{in: in, size: size, since: time.Now()}
	if !m.enqueue(call) {
		defer m.sendWaiting()
		m.send(ctx, []*mergedCall[In, Out]{call})
		return call.out, call.err
	}
	select {
	case <-call.done:
		return call.out, call.err
	case <-ctx.Done():
		m.abandon(call)
		return out, ctx.Err()
	}
}

// enqueue reports false if the caller is to send its call at once, by itself.
func (m *merger[In, Out]) enqueue(call *mergedCall[In, Out]) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.underWay < m.maxUnderWay {
		m.underWay++
		return false
	}
	call.done = make(chan struct{})
	m.waiting = append(m.waiting, call)
	return true
}

// abandon takes back a call that has not left, and stops a request that nobody wants.
func (m *merger[In, Out]) abandon(call *mergedCall[In, Out]) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if r := call.request; r == nil {
		m.waiting = slices.DeleteFunc(m.waiting, func(other *mergedCall[In, Out]) bool { return other == call })
	} else if r.wanted--; r.wanted == 0 {
		r.cancel()
	}
}

// sendWaiting follows a caller's own request. Its goroutine ends when no call waits.
func (m *merger[In, Out]) sendWaiting() {
	ctx, calls := m.next()
	if calls == nil {
		return
	}
	go func() {
		for ; calls != nil; ctx, calls = m.next() {
			m.send(ctx, calls)
			calls[0].request.cancel()
			for _, call := range calls {
				close(call.done)
			}
			// Callers that were just answered often call again at once.
			yieldWhileGrowing(m.waitingCalls)
		}
	}()
}

func (m *merger[In, Out]) waitingCalls() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.waiting)
}

func yieldWhileGrowing(length func() int) {
	for before, yields := -1, 0; yields < maxYields; yields++ {
		now := length()
		if now == before {
			return
		}
		before = now
		runtime.Gosched()
	}
}

// next takes one request's worth of calls. With none, a request fewer is under way.
func (m *merger[In, Out]) next() (context.Context, []*mergedCall[In, Out]) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := 0
	for size := 0; n < min(len(m.waiting), wire.MaxBatch) && size < maxMergedBytes; n++ {
		size += m.waiting[n].size
	}
	if n == 0 {
		m.underWay--
		return nil, nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	request, calls := &mergedRequest{n, cancel}, slices.Clone(m.waiting[:n])
	m.waiting = slices.Delete(m.waiting, 0, n)
	for _, call := range calls {
		call.request = request
	}
	return ctx, calls
}

func inputs[In, Out any](calls []*mergedCall[In, Out]) []In {
	all := make([]In, len(calls))
	for i, call := range calls {
		all[i] = call.in
	}
	return all
}

// newest is when the last of the calls began, so that each gets all of its RetryFor.
func newest[In, Out any](calls []*mergedCall[In, Out]) time.Time { return calls[len(calls)-1].since }

func failAll[In, Out any](calls []*mergedCall[In, Out], err error) {
	for _, call := range calls {
		call.err = err
	}
}
