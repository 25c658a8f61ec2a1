// Package jobstest runs a handler with no server, and shows what a server would have
// been told: its progress, its checkpoints and its outcome.
package jobstest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/client/leaseholder"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/jobs"
)

// Outcome is what an attempt makes of its job.
type Outcome string

// The outcomes.
const (
	Done    Outcome = "done"
	Retry   Outcome = "retry"   // the attempt failed, and the job runs again if it has more
	Failed  Outcome = "failed"  // for good: by jobs.Permanent, or because it was cancelled
	Snoozed Outcome = "snoozed" // or handed back at a shutdown; no attempt is spent
)

// Result is how an attempt went.
type Result struct {
	Outcome Outcome
	Reply   []byte
	// Err is what the handler returned, or its panic with the stack.
	Err error
	// Delay is what the handler asked for with jobs.Snooze or jobs.RetryAfter.
	Delay time.Duration
	// Progress and Checkpoints are all that it reported, in order.
	Progress, Checkpoints []string
	// Next is the job as its next run would get it.
	Next jobs.Job
}

// Run runs one attempt. It gives job an ID, an Attempt and Frames or a Body if it lacks them.
//
// To stop the handler as a worker would, end ctx with the cause jobs.ErrCancelled,
// jobs.ErrTimeLimit or jobs.ErrShutdown.
func Run(ctx context.Context, handler jobs.Handler, job jobs.Job) Result {
	if job.ID == (jobs.ID{}) {
		job.ID = jobs.ID(uuid.New())
	}
	if len(job.Frames) == 0 {
		job.Frames = [][]byte{job.Body}
	} else if job.Body == nil {
		job.Body = job.Frames[0]
	}
	job.Attempt = max(job.Attempt, 1)
	r := &recorder{attempt: ctx, result: Result{Next: job}}
	job.Reporter, job.Meta = r, maps.Clone(job.Meta)

	ended := make(chan Result)
	go leaseholder.Catch(func() ([]byte, error) { return handler(ctx, &job) }, func(reply []byte, err error, stack []byte) {
		ended <- r.end(reply, err, stack)
	})
	return <-ended
}

// RunTyped is [Run] for a handler with types. Its args and its reply go through JSON, as they
// would through a server, and args replaces the job's body.
func RunTyped[Args, Reply any](ctx context.Context, handler func(context.Context, *jobs.Job, Args) (Reply, error), args Args, job jobs.Job) (reply Reply, result Result) {
	var err error
	if job.Body, err = json.Marshal(args); err != nil {
		return reply, Result{Outcome: Failed, Err: fmt.Errorf("cannot encode the job: %w", err)}
	}
	job.Frames = append([][]byte{job.Body}, job.Frames[min(len(job.Frames), 1):]...)
	service := jobs.Define[Args, Reply](job.Service)
	if result = Run(ctx, service.Handler(handler), job); result.Outcome == Done {
		reply, result.Err = service.DecodeReply(result.Reply)
	}
	return reply, result
}

// recorder is the jobs.Reporter of one attempt.
type recorder struct {
	attempt context.Context

	mu     sync.Mutex
	result Result
}

func (r *recorder) Progress(text string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.result.Progress = append(r.result.Progress, text)
}

func (r *recorder) SaveCheckpoint(_ context.Context, text string) error {
	if err := leaseholder.CheckCheckpoint(text); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if cause := context.Cause(r.attempt); errors.Is(cause, jobs.ErrCancelled) || errors.Is(cause, jobs.ErrTimeLimit) {
		return cause
	}
	if r.result.Outcome != "" {
		return jobs.ErrNoLease
	}
	r.result.Checkpoints, r.result.Next.Checkpoint = append(r.result.Checkpoints, text), text
	return nil
}

func (r *recorder) end(reply []byte, err error, stack []byte) Result {
	r.mu.Lock()
	defer r.mu.Unlock()
	result, outcome, cause := &r.result, leaseholder.Outcome(nil, err), context.Cause(r.attempt)
	if result.Err = err; stack != nil {
		result.Err = fmt.Errorf("%w\n%s", err, stack)
	}
	switch {
	case errors.Is(cause, jobs.ErrCancelled):
		result.Outcome = Failed
	case err == nil:
		result.Outcome, result.Reply = Done, reply
	case errors.Is(cause, jobs.ErrTimeLimit):
		result.Outcome = Retry
	case outcome.Kind == wire.OutcomeSnooze, errors.Is(cause, jobs.ErrShutdown) && stack == nil:
		result.Outcome, result.Delay = Snoozed, outcome.Snooze
	case outcome.Kind == wire.OutcomeFail:
		result.Outcome = Failed
	case outcome.After != nil:
		result.Outcome, result.Delay = Retry, *outcome.After
	default:
		result.Outcome = Retry
	}
	if result.Outcome != Snoozed {
		result.Next.Attempt++
	}
	return *result
}
