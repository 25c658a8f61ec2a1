package storage

import (
	"time"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

// A series is the jobs of one service that have not ended and that are Ordered in
// one group, or that have one Coalesce name. A job may be in one of each kind.
//
// At most one job of a series is not Blocked. It stays so through delays, retries
// and snoozes, until it ends or is closed. When there is none, the earliest
// accepted is next, once it has no Awaited parents and is next in its other series
// too. A failed job that is revived returns to its series Blocked, with its old
// rank: ahead of later jobs that wait, but never of the one that is not Blocked.
//
// No series can wait for ever, as a blocked job waits only for jobs that are free
// to run or were accepted before it.

// TakesTurns reports whether a job belongs to a series while it has not ended.
func TakesTurns(job *Job) bool { return job.Ordered || job.Coalesce != "" }

// WaitsForTurn reports whether only its series hold a job back.
func WaitsForTurn(job *Job) bool { return job.Blocked && job.Awaited == 0 }

// Block keeps a job from being claimed. A store calls it for a new or imported job
// that joins a series which is not empty. RunAt stays, and so a delay still counts.
func Block(job Job) Job {
	if !job.State.Final() {
		job.State, job.Blocked = Scheduled, true
	}
	return job
}

// Unblock lets a job go on that WaitsForTurn and is next in its series.
func Unblock(job Job, now time.Time) (Job, Move) {
	if !WaitsForTurn(&job) {
		return job, Ignore
	}
	job.Blocked = false
	return schedule(job, job.RunAt, now), KeepPlace
}

// Open reports whether a job may take the bodies of later submissions with its
// Coalesce name. They are offered to the last accepted of the jobs that are open.
func Open(job *Job) bool { return job.Coalesce != "" && !job.State.Final() && !Started(job) }

// Merge offers one body of a submission to a job, which is Running if anyone has
// a claim on it. If it is taken, the store appends its frames to the request when
// s.Gather is set, and otherwise replaces the request; nothing else of the
// submission applies. If not, the body makes a new job. So does every body with
// parents, which the job would not wait for.
//
// The submission's key stays in force until all the jobs that took its bodies are closed.
func Merge(job Job, s *Submission, body [][]byte, now time.Time) (_ Job, taken bool) {
	if !Open(&job) || Expired(&job, now) || len(s.After) > 0 {
		return job, false
	}
	size, frames := mdp.Size(body), len(body)
	if s.Gather {
		size, frames = size+job.Size, frames+job.Frames
		if s.MaxSize > 0 && size > s.MaxSize || frames > wire.MaxFrames {
			return job, false
		}
	}
	job.Size, job.Frames = size, frames
	return job, true
}

// MergedCost is Cost for a submission with Coalesce. open is the job that its first
// body is offered to, or the zero Job.
func MergedCost(open Job, s *Submission, now time.Time) (cost Quota) {
	for _, body := range s.Bodies {
		job, taken := Merge(open, s, body, now)
		if !taken {
			open, job = Job{}, WithBody(NewJob(s, now), body)
			cost.Jobs++
		}
		cost.Bytes += job.Size - open.Size
		open = job
	}
	return cost
}
