package leases

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
)

// ErrStopping refuses what a server can no longer store. The worker repeats it later.
var ErrStopping = &wire.Error{Code: wire.CodeStorage, Text: "the server is stopping; call again once it is back, with the same tickets"}

// Front brings calls from the transports to an Exchange on its loop.
type Front struct {
	exchange *Exchange
	post     func(func())
	stopped  <-chan struct{}

	// These belong to the loop.
	unanswered int // requests to titanic.work
	onDrained  func()
}

// NewFront makes the front of an exchange. post runs a function on the loop, until stopped is closed.
func NewFront(exchange *Exchange, post func(func()), stopped <-chan struct{}) *Front {
	return &Front{exchange: exchange, post: post, stopped: stopped}
}

// Work answers one call. If ctx ends first, the jobs meant for it go back at once.
// It must not be called on the loop.
func (f *Front) Work(ctx context.Context, request wire.WorkRequest) (wire.WorkResponse, error) {
	type answer struct {
		response wire.WorkResponse
		err      error
	}
	var call *Call // belongs to the loop
	answers := make(chan answer, 1)
	f.post(func() {
		call = f.exchange.Begin(request, func(r wire.WorkResponse, err error) { answers <- answer{r, err} })
	})
	select {
	case a := <-answers:
		if ctx.Err() == nil {
			return a.response, a.err
		}
	case <-f.stopped:
		return wire.WorkResponse{}, ErrStopping
	case <-ctx.Done():
	}
	f.post(func() { f.exchange.Abandon(call) })
	return wire.WorkResponse{}, ctx.Err()
}

// Service is titanic.work for a transport that can hold maxCalls requests at once.
// Only half of them get a full wait, so that a renewal never queues behind waits.
func (f *Front) Service(maxCalls int) link.Service {
	var waiting atomic.Int64
	serve := func(body [][]byte) ([]byte, error) {
		if len(body) != 1 {
			return nil, admission.Invalid(`send one frame of JSON, such as {"worker": "host7", "services": ["resize"], "take": 1}`)
		}
		request, err := wire.ParseWork(body[0])
		if err != nil {
			return nil, err
		}
		if request.MayWait() {
			if waiting.Add(1) > int64(maxCalls/2) {
				request.Wait = min(request.Wait, briefWait)
			}
			defer waiting.Add(-1)
		}
		response, err := f.Work(context.Background(), request)
		return response.AppendJSON(nil), err
	}
	handle := func(body [][]byte, reply func([][]byte)) {
		f.unanswered++
		// JSON may be large, so it stays off the loop. The goroutine ends with its
		// call, or with the loop.
		go func() {
			response, err := serve(body)
			frames := [][]byte{[]byte(wire.StatusOK), response}
			if err != nil {
				frames = admission.Refusal(err).Frames()
			}
			f.post(func() {
				reply(frames)
				f.answered(1)
			})
		}()
	}
	return link.Service{Name: wire.ServiceWork, Handler: handle, Undelivered: f.undelivered}
}

func (f *Front) undelivered(reply [][]byte) {
	if len(reply) != 2 {
		return
	}
	if response, err := wire.ParseWorkResponse(reply[1]); err == nil && len(response.Jobs) > 0 {
		f.post(func() { f.exchange.HandBack(response.Jobs) })
	}
}

// HurryWaiters cuts the present waits short. Call it on the loop.
func (f *Front) HurryWaiters() { f.exchange.HurryWaiters() }

// Drain ends every wait, present or future, and calls done once no request to
// titanic.work is unanswered.
func (f *Front) Drain(done func()) {
	f.post(func() {
		f.onDrained = sync.OnceFunc(done)
		f.exchange.drain()
		f.answered(0)
	})
}

func (f *Front) answered(requests int) {
	if f.unanswered -= requests; f.unanswered == 0 && f.onDrained != nil {
		f.onDrained()
	}
}
