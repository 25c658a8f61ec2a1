package jobs

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/titanic/titanic/internal/client/leaseholder"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
)

// Why a client's call failed, besides an [*Error], a [*FailedError] and the end of its context.
var (
	// ErrUnknown means that the job was closed, or never stored.
	ErrUnknown = errors.New("the job is unknown; it was closed, or never stored here")
	// ErrUnavailable means that no server could answer. A submit may have been
	// stored all the same: to repeat it safely, give it a [Key].
	ErrUnavailable = errors.New("the job server is unavailable")
	// ErrClosed means that [Client.Close] was called.
	ErrClosed = errors.New("the client is closed")
)

// Why a handler's context ended, as context.Cause tells it.
var (
	// ErrCancelled means that the job was cancelled, and that a reply is dropped.
	// The [*FailedError] of such a job matches it too.
	ErrCancelled = leaseholder.ErrCancelled
	// ErrTimeLimit means that the attempt has passed its [TimeLimit], and has failed.
	ErrTimeLimit = leaseholder.ErrTimeLimit
	// ErrShutdown means that a stopping worker has used up its Grace. Any error
	// now hands the job back, with no attempt spent.
	ErrShutdown = leaseholder.ErrShutdown
)

// ErrNoLease comes from [Job.SaveCheckpoint] once the lease is lost, so that
// another attempt may be under way.
var ErrNoLease = leaseholder.ErrNoLease

// Code says why a request was refused.
type Code string

// The codes that a program may want to act on.
const (
	CodeInvalid      = Code(wire.CodeInvalid)     // a bad service or option, or a key in use with another body
	CodeTooLarge     = Code(wire.CodeTooLarge)    // over the server's max-size, or too many jobs at once
	CodeFull         = Code(wire.CodeFull)        // a quota is reached or the disk is full; try again later
	CodeUnauthorized = Code(api.CodeUnauthorized) // the token is missing or wrong
	CodeForbidden    = Code(api.CodeForbidden)    // the token lacks the right
)

// Error is a request's refusal, by the server or before it was sent.
type Error struct {
	Code    Code
	Message string
}

// Error returns the code and the message.
func (e *Error) Error() string { return string(e.Code) + ": " + e.Message }

func invalid(format string, args ...any) *Error {
	return &Error{CodeInvalid, fmt.Sprintf(format, args...)}
}

// codeOf is empty unless err is a refusal.
func codeOf(err error) Code {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal.Code
	}
	return ""
}

// FailedError says that a job has failed for good.
type FailedError struct {
	ID     ID
	Reason string
}

// Error names the job and gives the reason.
func (e *FailedError) Error() string { return fmt.Sprintf("job %s failed: %s", e.ID, e.Reason) }

// Is matches [ErrCancelled] if that is how the job ended.
func (e *FailedError) Is(target error) bool {
	return target == ErrCancelled && strings.HasPrefix(e.Reason, "cancelled on request")
}

// unavailableError is a try that got no answer, or a refusal that will pass.
type unavailableError struct {
	cause         error
	misconfigured bool // another try would end the same way
}

func (e *unavailableError) Error() string   { return ErrUnavailable.Error() + ": " + e.cause.Error() }
func (e *unavailableError) Unwrap() []error { return []error{ErrUnavailable, e.cause} }

func isTemporary(err error) bool {
	unavailable, ok := errors.AsType[*unavailableError](err)
	return ok && !unavailable.misconfigured
}

// refusalError is what a server's refusal means to a caller.
func refusalError(code wire.Code, message string) error {
	refusal := &Error{Code(code), message}
	switch code {
	case api.CodeUnknownJob:
		return ErrUnknown
	case wire.CodeStorage, api.CodeBusy, api.CodeStopping:
		return &unavailableError{cause: refusal}
	}
	return refusal
}

// Permanent marks a handler's error as one that a retry would not fix, so that
// it fails the job. The mark survives wrapping. Permanent(nil) is nil.
func Permanent(err error) error { return leaseholder.Permanent(err) }

// RetryAfter marks a handler's error so that the retry comes after delay, in place
// of the service's back-off. The attempt counts. The mark survives wrapping, and a
// nil error stays nil.
func RetryAfter(delay time.Duration, err error) error { return leaseholder.RetryAfter(delay, err) }

// Snooze returns the error by which a handler has its job run again after delay,
// with no attempt spent. It survives wrapping.
func Snooze(delay time.Duration) error { return leaseholder.Snooze(delay) }
