package jobstest_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/jobs"
	"github.com/titanic/titanic/jobs/jobstest"
)

func TestOutcomes(t *testing.T) {
	save := func(text string) jobs.Handler {
		return func(ctx context.Context, job *jobs.Job) ([]byte, error) {
			return nil, errors.Join(job.SaveCheckpoint(ctx, text), ctx.Err())
		}
	}
	for _, c := range []struct {
		handler jobs.Handler
		cause   error
		want    string // the outcome, delay, next attempt, checkpoint and start of the error
	}{
		{func(context.Context, *jobs.Job) ([]byte, error) {
			return nil, jobs.RetryAfter(time.Hour, errors.New("busy"))
		}, nil, "retry 1h0m0s 2  busy"},
		{func(context.Context, *jobs.Job) ([]byte, error) { panic("oops") }, nil, "retry 0s 2  panic: oops\ngoroutine"},
		{func(context.Context, *jobs.Job) ([]byte, error) { runtime.Goexit(); return nil, nil }, nil, "retry 0s 2  the handler ended"},
		{save("\xff"), nil, "retry 0s 2  the checkpoint is not UTF-8"},
		{save("x"), jobs.ErrShutdown, "snoozed 0s 1 x context canceled"},
		{save("x"), jobs.ErrCancelled, "failed 0s 2  the job was cancelled"},
		{save("x"), jobs.ErrTimeLimit, "retry 0s 2  the job's time limit"},
	} {
		ctx, cancel := context.WithCancelCause(t.Context())
		if c.cause != nil {
			cancel(c.cause)
		}
		r := jobstest.Run(ctx, c.handler, jobs.Job{})
		if got := fmt.Sprintln(r.Outcome, r.Delay, r.Next.Attempt, r.Next.Checkpoint, r.Err); !strings.HasPrefix(got, c.want) {
			t.Errorf("got %q, want %q", got, c.want)
		}
		cancel(nil)
	}
}
