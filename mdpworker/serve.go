package mdpworker

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/titanic/titanic/internal/client/leaseholder"
	"github.com/titanic/titanic/internal/client/workerpool"
	"github.com/titanic/titanic/internal/transport/backoff"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/jobframe"
)

// After a fault of the worker's own, a registration takes no request for a
// pause that doubles from firstRest to longestRest.
const firstRest, longestRest = time.Second, 10 * time.Second

// maxAttached is how many finished jobs' contexts still end at a shutdown. None
// ends when its handler returns, since a handler may have passed it on.
const maxAttached = 4096

// task is one request, from its arrival to its reply.
type task struct {
	*worker
	received workerpool.Request
	uuid     string
	attempt  int
	lease    *leaseholder.Lease // nil if no ticket came with it
	detach   func() bool        // parts a leased job's context from the worker's
}

// serve is called on the loop for each request.
func (w *worker) serve(received workerpool.Request) {
	go func() {
		t := &task{worker: w, received: received}
		ctx, request := t.open()
		select {
		case w.running <- struct{}{}:
			t.run(ctx, request)
		case <-w.loop.Stopped():
		}
	}()
}

// open reads the envelope, and takes up the lease.
func (t *task) open() (context.Context, *Request) {
	ctx := t.handlers
	envelope, body, ok := jobframe.Unwrap(t.received.Body)
	if !ok {
		return ctx, &Request{Body: body}
	}
	t.uuid, t.attempt = wire.ID(envelope.ID).String(), envelope.Attempt
	if envelope.Ticket.Token != 0 {
		var cancel context.CancelCauseFunc
		ctx, cancel = context.WithCancelCause(context.WithoutCancel(ctx))
		t.detach = context.AfterFunc(t.handlers, func() { cancel(ErrShutdown) })
		t.lease = t.leases.Hold(envelope.Ticket, cancel)
	}
	request := &Request{
		Body: body, UUID: t.uuid, Attempt: t.attempt, Checkpoint: envelope.Checkpoint,
		id: envelope.ID, reporter: t.reporter, lease: t.lease,
	}
	if !envelope.Meta.IsZero() {
		request.Meta = envelope.Meta.Map()
	}
	return ctx, request
}

// run calls the handler and replies once, however the handler ends.
func (t *task) run(ctx context.Context, request *Request) {
	outcome := wire.Outcome{Kind: wire.OutcomeRetry, Reason: "the handler ended its goroutine"}
	defer func() {
		if cause := recover(); cause != nil {
			t.log.Error("the handler panicked", "uuid", t.uuid, "attempt", t.attempt, "panic", cause, "stack", string(debug.Stack()))
			outcome.Reason = fmt.Sprint("panic: ", cause)
		}
		// The token is kept until the reply is copied, as the next handler may
		// use the same buffers.
		t.loop.Post(func() {
			t.reply(outcome)
			<-t.running
		})
	}()
	if t.received.Truncated {
		outcome = wire.Outcome{Kind: wire.OutcomeFail, Reason: fmt.Sprintf("the request has over %d frames; join some", socket.MaxFrames)}
		return
	}
	reply, err := t.handler(ctx, request)
	// With no lease there is no way to give the request back for nothing.
	for leaseholder.IsWorkerFault(err) && t.lease == nil && t.rest(err) {
		reply, err = t.handler(ctx, request)
	}
	outcome = t.judge(ctx, reply, err)
}

func (t *task) judge(ctx context.Context, reply [][]byte, err error) wire.Outcome {
	if t.lease != nil && leaseholder.IsWorkerFault(err) {
		// The job goes back at once. The reply waits, so that no other comes.
		t.lease.Finish(leaseholder.HandBack())
		t.rest(err)
		return leaseholder.HandBack()
	}
	t.faults.Store(0)
	outcome := leaseholder.Outcome(reply, err)
	switch {
	case err == nil:
		return outcome
	case t.lease == nil && outcome.Kind == wire.OutcomeSnooze:
		// A server that gave no ticket may take a snooze for a success.
		outcome = leaseholder.Outcome(nil, RetryAfter(outcome.Snooze, errors.New(err.Error())))
	case t.lease != nil && outcome.Kind != wire.OutcomeSnooze && leaseholder.CutShortByStop(ctx, t.stopping, err):
		t.log.Info("handing a job back", "uuid", t.uuid, "attempt", t.attempt)
		return leaseholder.HandBack()
	}
	// The reason may quote the body.
	t.log.Debug("the handler failed", "uuid", t.uuid, "attempt", t.attempt, "outcome", outcome.Kind, "error", err)
	return outcome
}

// rest pauses after a fault of the worker's own, and reports false if a stop has begun.
func (t *task) rest(fault error) bool {
	pause := backoff.Doubled(firstRest, longestRest, int(t.faults.Add(1)-1))
	t.log.Warn("this worker cannot start a job, which is not charged for it", "uuid", t.uuid, "pause", pause, "error", fault)
	select {
	case <-time.After(pause):
		return true
	case <-t.stopping.Done():
		return false
	}
}

// reply runs on the loop.
func (t *task) reply(outcome wire.Outcome) {
	var sent bool
	switch outcome.Kind {
	case wire.OutcomeReply:
		if len(outcome.Reply) == 0 {
			outcome.Reply = [][]byte{nil}
		}
		sent = t.received.Reply(outcome.Reply)
		// A handler may pass on another worker's failure, which the exchange would store as a reply.
		outcome = jobframe.ParseOutcome(outcome.Reply)
	case wire.OutcomeSnooze:
		var stale time.Duration
		sent, stale = t.received.Decline(jobframe.Snooze(outcome.Snooze))
		outcome.Snooze = max(outcome.Snooze, stale)
	default:
		failure := jobframe.Failure{Reason: outcome.Reason, Permanent: outcome.Kind == wire.OutcomeFail}
		if outcome.After != nil {
			failure.Delay, failure.HasDelay = *outcome.After, true
		}
		sent = t.received.Reply(failure.Frames())
	}
	if t.lease == nil {
		return
	}
	if sent {
		t.lease.FinishSent(outcome)
	} else {
		t.lease.Finish(outcome)
	}
	if t.attached = append(t.attached, t.detach); len(t.attached) > maxAttached {
		t.attached[0]()
		t.attached = t.attached[1:]
	}
}
