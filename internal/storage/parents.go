package storage

import (
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

// A job's parents are the jobs that it waits for. It has one edge to each, which
// holds the End of that parent as the job has last been told it. The job's counts
// change only together with an edge, so telling it twice changes nothing.
//
// The commit that changes a parent's End makes that durable, and keeps the reply
// for children with Inputs. The children are told in that commit or soon after.
// A child that has not been told by the next change hears only the later End.

// MaxEdges bounds the parents of all the jobs in one submission or flow together.
const MaxEdges = wire.MaxDependencies

// Parent names a job to wait for.
type Parent struct {
	ID     uuid.UUID
	InFlow bool // if set, Index names an earlier job of the flow instead
	Index  int
}

// When is which ends of its parents let a job run.
type When uint8

// The choices. Their numbers are stored.
const (
	AllDone  When = iota // the job fails as soon as a parent fails or is closed unfinished
	AllEnded             // any end will do
)

// End is how a parent has ended.
type End uint8

// The ends. Their numbers are stored.
const (
	NotEnded End = iota // also after it is revived
	EndDone
	EndFailed
	EndClosed // before it ended; closing a job that has ended tells its children nothing
)

// Edge is a parent, and its end as its child knows it.
type Edge struct {
	Parent uuid.UUID
	End    End
	// Reply is set only in a Record with Inputs, for a parent that was closed once done.
	Reply [][]byte
}

// EndOf returns the end of a job that exists.
func EndOf(job *Job) End {
	switch job.State {
	case Done:
		return EndDone
	case Failed:
		return EndFailed
	}
	return NotEnded
}

// NextEnd is what an edge becomes when it is told an end. EndDone is for good, even
// if the reply is found damaged: a child that needs it fails when it is claimed.
func NextEnd(edge, told End) End {
	if edge == EndDone {
		return edge
	}
	return told
}

// UnknownParent is the error for a submission that names a job which does not exist.
func UnknownParent(id uuid.UUID) error { return fmt.Errorf("%w: %x", ErrUnknownParent, id[:]) }

// WithParents counts a job's edges anew, and returns it as they leave it: blocked,
// failed or free to go on. An edge may be repeated. It is for new and imported jobs.
func WithParents(job Job, edges []Edge, now time.Time) Job {
	released := job.Parents > 0 && job.Awaited == 0 || job.State == Done
	seen := make(map[uuid.UUID]bool, len(edges))
	job.Awaited, job.FailedParents, job.FailedParent = 0, 0, uuid.Nil
	for _, e := range edges {
		if !seen[e.Parent] && !released {
			countEdge(&job, e.Parent, e.End, +1)
		}
		seen[e.Parent] = true
	}
	job.Parents = len(seen)
	job, _ = followParents(job, now)
	return job
}

// ParentChanged returns a job after its edge to a parent has gone from one end to
// another. A job whose parents have once let it go is never held back again.
//
// If the job comes back with NeedsBlame, the store calls Blame before it stores
// it. If it comes back with WaitsForTurn, the store sees whether it may Unblock.
func ParentChanged(job Job, parent uuid.UUID, from, to End, now time.Time) (Job, Move) {
	if from == to || job.Awaited == 0 || job.State == Done {
		return job, Ignore
	}
	countEdge(&job, parent, from, -1)
	countEdge(&job, parent, to, +1)
	return followParents(job, now)
}

// Fails reports whether a parent's end fails a job.
func Fails(job *Job, end End) bool {
	return job.When == AllDone && (end == EndFailed || end == EndClosed)
}

// Awaits reports whether a parent with this end holds a job back.
func Awaits(job *Job, end End) bool { return end == NotEnded || Fails(job, end) }

// countEdge adds an edge to a job's counts, or with sign -1 takes it away.
func countEdge(job *Job, parent uuid.UUID, end End, sign int) {
	if Awaits(job, end) {
		job.Awaited += sign
	}
	if !Fails(job, end) {
		return
	}
	if job.FailedParents += sign; sign > 0 && job.FailedParent == uuid.Nil {
		job.FailedParent = parent
	} else if sign < 0 && job.FailedParent == parent {
		job.FailedParent = uuid.Nil
	}
}

// followParents brings a job's state into line with its counts. A job that failed
// for a reason of its own stays failed.
func followParents(job Job, now time.Time) (Job, Move) {
	switch {
	case job.State.Final() && job.Cause != CauseParent:
	case job.FailedParents > 0 && job.State == Failed:
		return Blame(job, job.FailedParent), KeepPlace
	case job.FailedParents > 0:
		return failByParent(job, now), ToBack
	case job.State == Failed:
		job.LastError = ""
		return revive(job, now), ToBack
	case job.Awaited > 0:
		return Block(job), KeepPlace
	case job.Blocked && !TakesTurns(&job):
		return Unblock(job, now)
	}
	return job, KeepPlace
}

func failByParent(job Job, now time.Time) Job {
	job = end(job, Failed, now)
	job.Cause = CauseParent
	return Blame(job, job.FailedParent)
}

// NeedsBlame reports that the failed parent which a job named has been revived, but others have not.
func NeedsBlame(job *Job) bool { return job.FailedParents > 0 && job.FailedParent == uuid.Nil }

// Blame has a job name a parent whose edge Fails it. Any of those will do.
func Blame(job Job, parent uuid.UUID) Job {
	if job.FailedParent = parent; job.Cause == CauseParent {
		job.LastError = fmt.Sprintf("it waited for job %x, which failed or was closed unfinished", parent[:])
	}
	return job
}

// AppendInput appends one parent's reply to the body of a job with Inputs, or an
// empty frame if it has none. size is that of the body so far, and is updated. An
// error's text is the reason for which the store fails the job instead of claiming it.
func AppendInput(job *Job, body [][]byte, size *int64, reply [][]byte) ([][]byte, error) {
	if len(reply) == 0 {
		reply = [][]byte{{}}
	}
	if *size += mdp.Size(reply); job.MaxSize > 0 && *size > job.MaxSize {
		return nil, fmt.Errorf("the body and the inputs are over max-size, %d bytes; have the jobs before it reply with less", job.MaxSize)
	}
	if len(body)+len(reply) > wire.MaxFrames {
		return nil, fmt.Errorf("the body and the inputs have over %d frames; have the jobs before it reply with fewer", wire.MaxFrames)
	}
	return append(body, reply...), nil
}
