package dispatcher

import (
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/store"
)

// simJob is a stored job, with what the checks need to know of its history.
type simJob struct {
	store.Job
	body     [][]byte
	position int
	reply    [][]byte

	takes     time.Duration // a worker, to run it
	poison    bool          // it kills its worker
	refusals  int           // runs that ask for a retry
	closed    bool
	claimedAt int  // the number of jobs accepted when it was last claimed
	sent      bool // ever
	runs      []instant
}

func (j *simJob) ended() bool { return j.closed || j.State.Final() }

func (j *simJob) answer() [][]byte { return append([][]byte{[]byte("re"), nil}, j.body...) }

func queueOrder(a, b *simJob) int {
	return cmp.Or(cmp.Compare(b.Priority, a.Priority), cmp.Compare(a.position, b.position))
}

// simStore follows the rules of store.Store.
type simStore struct {
	sim       *sim
	jobs      []*simJob
	byID      map[uuid.UUID]*simJob
	positions int
	skew      time.Duration // of the wall clock, by which retries are scheduled
	fullFor   string        // a service whose outcomes cannot be stored
	settles   int
}

func (s *simStore) submit(job simJob) *simJob {
	j := &job
	s.positions++
	binary.BigEndian.PutUint64(j.ID[:], uint64(len(s.jobs)+1))
	j.State, j.position, j.body = store.Pending, s.positions, [][]byte{j.ID[:], nil, {0, 0xff}}
	s.jobs, s.byID[j.ID] = append(s.jobs, j), j
	s.announce(j)
	return j
}

func (s *simStore) announce(j *simJob) {
	if j.ended() {
		s.sim.deliver(0, func(m *machine) { m.ended([]uuid.UUID{j.ID}) })
	} else if j.State == store.Pending {
		s.sim.deliver(0, func(m *machine) { m.ready(j.Service) })
	}
}

func (s *simStore) close(j *simJob) {
	j.closed = true
	s.announce(j)
}

func (s *simStore) reopen() {
	for _, j := range s.jobs {
		if j.State == store.Running {
			j.State = store.Pending
		}
		if !j.ended() {
			s.announce(j)
		}
	}
}

func (s *simStore) claim(service string, limit int) (claims []store.Claim) {
	var queue []*simJob
	for _, j := range s.jobs {
		if j.Service == service && j.State == store.Pending && !j.closed {
			queue = append(queue, j)
		}
	}
	slices.SortFunc(queue, queueOrder)
	for _, j := range queue[:min(limit, len(queue))] {
		j.State, j.claimedAt = store.Running, len(s.jobs)
		j.Attempts++
		claims = append(claims, store.Claim{Job: j.Job, Body: j.body})
	}
	return claims
}

func (s *simStore) settle(outcomes []store.Outcome) {
	for _, o := range outcomes {
		j := s.byID[o.ID]
		if o.Attempt == 0 && o.Verdict != store.Succeed && o.Verdict != store.Fail {
			s.sim.fail("an outcome that could revive a job is not fenced")
		}
		if j.ended() || o.Attempt != 0 && (j.State != store.Running || j.Attempts != o.Attempt) {
			continue
		}
		if o.TimedOut {
			j.Timeouts++
		}
		switch j.LastError = cmp.Or(o.Reason, j.LastError); o.Verdict {
		case store.Succeed:
			j.State, j.reply = store.Done, o.Reply
		case store.Fail:
			j.State = store.Failed
		case store.Retry:
			j.State = store.Scheduled
			s.promote(j, j.Attempts, s.sim.clock+s.skew+o.Delay)
		case store.Unclaim:
			j.Attempts--
			j.State = store.Pending
		case store.Release:
			j.State = store.Pending
		}
		s.announce(j)
	}
}

func (s *simStore) promote(j *simJob, attempt int, wallTime time.Duration) {
	if j.State != store.Scheduled || j.Attempts != attempt {
		return
	}
	if wait := wallTime - s.sim.clock - s.skew; wait > 0 {
		s.sim.after(min(wait, time.Minute), func() { s.promote(j, attempt, wallTime) })
		return
	}
	s.positions++
	j.State, j.position = store.Pending, s.positions
	s.announce(j)
}
