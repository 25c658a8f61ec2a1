package storage

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/titanic/titanic/mdp"
)

// MaxName bounds service names, keys and the names of ticks, which the stores index.
const MaxName = 8 << 10

// CheckNames refuses a name or key that is longer than MaxName.
func CheckNames(names ...string) error {
	for _, name := range names {
		if len(name) > MaxName {
			return fmt.Errorf("a name or key of %d bytes is over the store's limit of %d; shorten it", len(name), MaxName)
		}
	}
	return nil
}

// CheckTick refuses a named tick that is no later than the last of its name.
func CheckTick(tick Tick, last time.Time) error {
	if tick.Name != "" && !tick.At.Truncate(time.Microsecond).After(last) {
		return ErrTickTaken
	}
	return nil
}

// Repeat answers a submission with this digest whose key is in use by holder.
func Repeat(holder Key, digest [32]byte) Receipt {
	if holder.Digest != digest {
		return Receipt{Err: ErrKeyConflict}
	}
	return Receipt{IDs: slices.Clone(holder.IDs), Repeated: true}
}

// Digest is what stores compare to tell whether a repeated key comes with the
// same bodies: a SHA-256 of their frames and the boundaries between them.
func (s Submission) Digest() (digest [32]byte) {
	hash := sha256.New()
	var lengths []byte
	for _, body := range s.Bodies {
		lengths = AppendLengths(lengths[:0], body)
		hash.Write(lengths)
		for _, frame := range body {
			hash.Write(frame)
		}
	}
	hash.Sum(digest[:0])
	return digest
}

// AppendLengths appends the number of frames and the length of each.
func AppendLengths(to []byte, frames [][]byte) []byte {
	to = binary.AppendUvarint(to, uint64(len(frames)))
	for _, frame := range frames {
		to = binary.AppendUvarint(to, uint64(len(frame)))
	}
	return to
}

// Cost is what a submission takes of the quotas.
func Cost(s *Submission) Quota {
	cost := Quota{Jobs: int64(len(s.Bodies))}
	for _, body := range s.Bodies {
		cost.Bytes += mdp.Size(body)
	}
	return cost
}

// CheckQuotas refuses a cost that the overall quota or the service's has no
// room for, given what all services and that one use.
func CheckQuotas(quotas *Quotas, service string, cost, usedByAll, usedByService Quota) error {
	if cost.Jobs == 0 && cost.Bytes <= 0 {
		return nil
	}
	if bound := exceeded(quotas.All, usedByAll, cost); bound != "" {
		return fmt.Errorf("%w: the quota of %s is reached; close jobs or raise it", ErrFull, bound)
	}
	if bound := exceeded(quotas.Of(service), usedByService, cost); bound != "" {
		return fmt.Errorf("%w: the quota of %s for service %q is reached; close jobs or raise it", ErrFull, bound, service)
	}
	return nil
}

// exceeded names the bound that cost would pass, if any.
func exceeded(quota, used, cost Quota) string {
	switch {
	case quota.Jobs > 0 && cost.Jobs > 0 && used.Jobs+cost.Jobs > quota.Jobs:
		return fmt.Sprintf("%d jobs", quota.Jobs)
	case quota.Bytes > 0 && used.Bytes+cost.Bytes > quota.Bytes:
		return fmt.Sprintf("%d bytes", quota.Bytes)
	}
	return ""
}

// NewJob returns what each job of a submission starts as, but for its ID.
// The store goes on with WithBody, with WithParents if it has any, and perhaps with Block.
func NewJob(s *Submission, now time.Time) Job {
	job := Job{
		Service: s.Service, Key: s.Key, Priority: s.Priority, Timeout: s.Timeout,
		MaxAttempts: s.MaxAttempts, Keep: s.Keep, Envelope: s.Envelope, TimeLimit: s.TimeLimit, CreatedAt: now,
		Group: s.Group, Ordered: s.Ordered, Coalesce: s.Coalesce, Gather: s.Gather, Meta: s.Meta, When: s.When, Inputs: s.Inputs,
	}
	if s.Inputs {
		job.MaxSize = s.MaxSize
	}
	if s.TTL > 0 {
		job.ExpiresAt = stored(now.Add(s.TTL))
	}
	if s.Delay > 0 {
		return schedule(job, now.Add(s.Delay), now)
	}
	return schedule(job, s.RunAt, now)
}

// WithBody returns a new job with the size of its request.
func WithBody(job Job, body [][]byte) Job {
	if job.Size = mdp.Size(body); job.Coalesce != "" {
		job.Frames = len(body)
	}
	return job
}

// CheckRecords refuses an import that has a record which cannot be stored.
func CheckRecords(records []Record) error {
	for i := range records {
		job := &records[i].Job
		if !slices.Contains(States(), job.State) {
			return fmt.Errorf("job %s has the unknown state %q", job.ID, job.State)
		}
		if err := errors.Join(CheckNames(job.Service, job.Group, job.Coalesce), job.Meta.Check(), checkEdges(len(records[i].After))); err != nil {
			return fmt.Errorf("job %s: %w", job.ID, err)
		}
		if slices.ContainsFunc(records[i].After, func(e Edge) bool { return e.Parent == job.ID || e.End > EndClosed }) {
			return fmt.Errorf("job %s waits for itself, or for a job with an unknown end", job.ID)
		}
	}
	return nil
}

// Imported returns a record as it is stored: not running, with a reply only if
// it is Done, and with a FinishedAt exactly if it is final. The store first brings
// the edges up to date with the parents that it has, and afterwards may Block the
// job or Unblock it, as its series require.
func Imported(record Record, now time.Time) Record {
	job := &record.Job
	if job.State == Running {
		job.State = Pending
	}
	if job.Token, job.Lease = 0, 0; job.State != Done {
		record.Reply, job.Worker = nil, ""
	}
	if job.State != Failed {
		job.Cause = CauseOther
	}
	record.History = lastAttempts(record.History)
	*job = WithBody(*job, record.Request)
	job.Size += mdp.Size(record.Reply)
	job.Blocked = job.Blocked && job.State == Scheduled
	if job.CreatedAt.IsZero() {
		job.CreatedAt = now
	}
	if job.RunAt.IsZero() {
		job.RunAt = job.CreatedAt
	}
	if !job.State.Final() {
		job.FinishedAt = time.Time{}
	} else if job.FinishedAt.IsZero() {
		job.FinishedAt = now
	}
	*job = WithParents(*job, record.After, now)
	return record
}
