package mdpworker

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/titanic/titanic/feed"
	"github.com/titanic/titanic/internal/wire/jobframe"
)

// Handler serves one request, and returns the reply's frames. No frames go out
// as one empty frame. An error or a panic has Titanic retry the job, unless the
// error is Permanent.
//
// ctx ends only when a stop has used up its Grace.
type Handler func(ctx context.Context, request *Request) ([][]byte, error)

// Request is what a Handler gets. The handler may keep and change it.
type Request struct {
	Body [][]byte
	// UUID, as 32 hexadecimal digits, and Attempt, from 1, are set only for a
	// job that was submitted with the envelope option.
	UUID    string
	Attempt int

	id       [16]byte
	reporter *feed.Reporter
}

// Progress publishes text on the feed and the dashboard, for a minute or until
// the next report. It never waits. It does nothing without Config.Feeds or
// without a UUID, and fails if text is over feed.MaxProgress bytes.
func (r *Request) Progress(text string) error {
	if r.reporter == nil {
		return nil
	}
	return r.reporter.Report(r.id, text, 0)
}

type permanentError struct{ error }

func (e permanentError) Unwrap() error { return e.error }

// Permanent marks an error that a retry would not fix, so that it fails the
// job. The mark survives wrapping. Permanent(nil) is nil.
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

// handle runs the handler and calls reply once, however the handler ends.
func (w *worker) handle(frames [][]byte, reply func([][]byte)) {
	request := new(Request)
	envelope, body, ok := jobframe.Unwrap(frames)
	if request.Body = body; ok {
		request.UUID, request.Attempt = hex.EncodeToString(envelope.ID[:]), envelope.Attempt
		request.id, request.reporter = envelope.ID, w.reporter
	}
	id := request.UUID

	answer := jobframe.Failure{Reason: "the handler ended its goroutine"}.Frames()
	defer func() {
		if cause := recover(); cause != nil {
			w.log.Error("the handler panicked", "uuid", id, "panic", cause, "stack", string(debug.Stack()))
			answer = jobframe.Failure{Reason: fmt.Sprint("panic: ", cause)}.Frames()
		}
		reply(answer)
	}()
	result, err := w.handler(w.handlers, request)
	if err != nil {
		// The reason may quote the body.
		w.log.Debug("the handler failed", "uuid", id, "permanent", IsPermanent(err), "error", err)
		result = jobframe.Failure{Reason: err.Error(), Permanent: IsPermanent(err)}.Frames()
	}
	answer = result
}
