package leaseholder

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/titanic/titanic/internal/wire"
)

// Why a handler's context ended.
var (
	ErrCancelled = errors.New("the job was cancelled")
	ErrTimeLimit = errors.New("the job's time limit has passed")
	ErrShutdown  = errors.New("the worker is stopping")
)

// ErrNoLease means that a request never had a lease, or has lost it.
var ErrNoLease = errors.New("the worker holds no lease on this request")

type permanentError struct{ error }

func (e permanentError) Unwrap() error { return e.error }

// Permanent marks an error that fails its job for good. Permanent(nil) is nil.
func Permanent(err error) error {
	if err == nil {
		return nil
	}
	return permanentError{err}
}

// IsPermanent reports whether err has the mark of Permanent.
func IsPermanent(err error) bool {
	_, ok := errors.AsType[permanentError](err)
	return ok
}

type retryError struct {
	error
	delay time.Duration
}

func (e retryError) Unwrap() error { return e.error }

// RetryAfter marks an error with the delay before its job's retry. With a nil
// error it is nil.
func RetryAfter(delay time.Duration, err error) error {
	if err == nil {
		return nil
	}
	return retryError{err, max(delay, 0)}
}

type snoozeError struct{ delay time.Duration }

func (e snoozeError) Error() string { return fmt.Sprint("snoozed for ", e.delay) }

// Snooze returns the error that runs a job again after delay, with no attempt spent.
func Snooze(delay time.Duration) error { return snoozeError{max(delay, 0)} }

type workerError struct{ error }

func (e workerError) Unwrap() error { return e.error }

// WorkerFault marks an error as the worker's own: the job has not started.
func WorkerFault(err error) error { return workerError{err} }

// IsWorkerFault reports whether err has the mark of WorkerFault.
func IsWorkerFault(err error) bool {
	_, ok := errors.AsType[workerError](err)
	return ok
}

// Outcome reads what a handler returned. It leaves the ticket to the Lease.
func Outcome(reply [][]byte, err error) wire.Outcome {
	if err == nil {
		return wire.Outcome{Kind: wire.OutcomeReply, Reply: reply}
	}
	if snooze, ok := errors.AsType[snoozeError](err); ok {
		return wire.Outcome{Kind: wire.OutcomeSnooze, Snooze: snooze.delay}
	}
	outcome := wire.Outcome{Kind: wire.OutcomeRetry, Reason: err.Error()}
	if retry, ok := errors.AsType[retryError](err); IsPermanent(err) {
		outcome.Kind = wire.OutcomeFail
	} else if ok {
		outcome.After = &retry.delay
	}
	return outcome
}

// HandBack is the outcome that returns a job to its place, with no attempt spent.
func HandBack() wire.Outcome { return wire.Outcome{Kind: wire.OutcomeSnooze} }

// Catch runs a handler and then end, however the handler ends. A panic or the end of
// its goroutine becomes an error, and comes with the stack.
func Catch[Reply any](handler func() (Reply, error), end func(reply Reply, err error, stack []byte)) {
	var reply Reply
	var err error
	returned := false
	defer func() {
		switch cause := recover(); {
		case returned:
			end(reply, err, nil)
		case cause != nil:
			end(reply, fmt.Errorf("panic: %v", cause), debug.Stack())
		default:
			end(reply, errors.New("the handler ended its goroutine"), debug.Stack())
		}
	}()
	if reply, err = handler(); err != nil {
		_ = err.Error() // a nil pointer in an error panics here, as the handler's fault
	}
	returned = true
}

// CutShortByStop reports whether a handler, whose context is ctx, failed only because its
// worker is stopping. It also covers a handler that heeds the worker's own context.
func CutShortByStop(ctx, stopping context.Context, err error) bool {
	if cause := context.Cause(ctx); cause != nil {
		return errors.Is(cause, ErrShutdown)
	}
	return stopping.Err() != nil && (errors.Is(err, ErrShutdown) || errors.Is(err, context.Canceled) || errors.Is(err, context.Cause(stopping)))
}
