package mdpworker

import (
	"context"
	"time"

	"github.com/titanic/titanic/feed"
	"github.com/titanic/titanic/internal/client/leaseholder"
)

// Handler serves one request, and returns the reply's frames. No frames go out
// as one empty frame. An error or a panic has Titanic retry the job; Permanent,
// RetryAfter and Snooze change that.
//
// When ctx ends, context.Cause tells why: ErrCancelled, ErrTimeLimit or
// ErrShutdown.
type Handler func(ctx context.Context, request *Request) ([][]byte, error)

// Why a handler's context ended.
var (
	// ErrCancelled means that the job has been cancelled. A reply is dropped.
	ErrCancelled = leaseholder.ErrCancelled
	// ErrTimeLimit means that the attempt has passed the job's time limit, and has failed.
	ErrTimeLimit = leaseholder.ErrTimeLimit
	// ErrShutdown means that a stop has used up its Grace. Any error now hands a
	// job that has a lease back, with no attempt spent.
	ErrShutdown = leaseholder.ErrShutdown
)

// ErrNoLease comes from SaveCheckpoint if the request came with no lease, or if
// the lease has been lost, so that another attempt may be under way.
var ErrNoLease = leaseholder.ErrNoLease

// Request is what a Handler gets. The handler may keep and change it.
type Request struct {
	Body [][]byte
	// UUID, as 32 hexadecimal digits, and Attempt, from 1, are set for every job
	// on Titanic's broker, and otherwise for a job with the envelope option.
	UUID    string
	Attempt int
	// Checkpoint is the last text that an earlier run of the job saved.
	Checkpoint string
	// Meta has the job's meta option. It is nil if there is none.
	Meta map[string]string

	id       [16]byte
	reporter *feed.Reporter
	lease    *leaseholder.Lease
}

// Progress shows text with the job, on the dashboard and the feed, and restarts
// the attempt's timeout. It never waits. It does nothing unless the job has a
// lease, or has a UUID while Config.Feeds is set. Text over feed.MaxProgress
// bytes is cut, and with Config.Feeds it is also an error.
func (r *Request) Progress(text string) error {
	if r.lease.Progress(text); r.reporter == nil {
		return nil
	}
	return r.reporter.Report(r.id, text, 0)
}

// SaveCheckpoint stores up to 64 KiB of UTF-8 text, which later runs of the job
// get as Checkpoint. It returns nil once that is on disk, and waits for a server
// that is away. It still works for two seconds if ErrShutdown has ended ctx.
//
// It fails with ErrCancelled, ErrTimeLimit or ErrNoLease if this attempt is not
// the job's current one.
func (r *Request) SaveCheckpoint(ctx context.Context, text string) error {
	return r.lease.SaveCheckpoint(ctx, text)
}

// Permanent marks an error that a retry would not fix, so that it fails the
// job. The mark survives wrapping. Permanent(nil) is nil.
func Permanent(err error) error { return leaseholder.Permanent(err) }

// IsPermanent reports whether err has the mark of Permanent.
func IsPermanent(err error) bool { return leaseholder.IsPermanent(err) }

// RetryAfter marks an error so that the retry comes after delay, in place of the
// service's back-off. The attempt counts. The mark survives wrapping, and a nil
// error stays nil.
func RetryAfter(delay time.Duration, err error) error { return leaseholder.RetryAfter(delay, err) }

// Snooze returns an error that runs the job again after delay, with no attempt
// spent. It survives wrapping. For a job with no lease it is a RetryAfter.
func Snooze(delay time.Duration) error { return leaseholder.Snooze(delay) }
