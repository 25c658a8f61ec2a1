package jobs

import "context"

// Handler runs one attempt of a job, and returns its reply. An error or a panic
// becomes the job's reason and has it retried; [Permanent], [RetryAfter] and [Snooze]
// change that.
//
// If ctx ends before the handler returns, context.Cause tells why: [ErrCancelled],
// [ErrTimeLimit] or [ErrShutdown]. The lease is renewed whatever the handler does.
type Handler func(ctx context.Context, job *Job) ([]byte, error)

// Job is what a Handler gets. The handler may keep and change it.
type Job struct {
	ID      ID
	Service string
	Attempt int // from 1
	Body    []byte
	// Frames is the body and what follows it: the job's [Frames], then the bodies
	// that it has gathered or its [Inputs].
	Frames [][]byte
	// Checkpoint is the last text that an earlier run saved.
	Checkpoint string
	// Meta is nil if the job has none.
	Meta map[string]string
	// Reporter is set by the worker, or by package jobstest. Nil drops all reports.
	Reporter Reporter
}

// Reporter takes what a handler tells through its [Job].
type Reporter interface {
	Progress(text string)
	SaveCheckpoint(ctx context.Context, text string) error
}

// Progress shows up to 4 KiB of text with the job within about a second, and
// restarts the attempt's timeout. It never waits.
func (j *Job) Progress(text string) {
	if j.Reporter != nil {
		j.Reporter.Progress(text)
	}
}

// SaveCheckpoint stores up to 64 KiB of UTF-8 text, which later runs of the job get as
// Checkpoint. It returns nil once that is on disk, and waits for a server that is
// away. It still works for two seconds after [ErrShutdown] has ended ctx.
//
// It fails with [ErrCancelled], [ErrTimeLimit] or [ErrNoLease] if this attempt is no
// longer the job's current one.
func (j *Job) SaveCheckpoint(ctx context.Context, text string) error {
	if j.Reporter == nil {
		return nil
	}
	return j.Reporter.SaveCheckpoint(ctx, text)
}
