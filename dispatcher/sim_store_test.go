package dispatcher

import (
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// simJob is a stored job, with what the checks need to know of its history.
type simJob struct {
	store.Job
	body       [][]byte
	position   int
	reply      [][]byte
	held       *storage.Attempt // the claim, if this server owns it
	checkpoint string
	progressAt time.Time // if set, renewals are told of it, as with several servers

	takes         time.Duration // a worker, to run it
	poison        bool          // it kills its worker
	refusals      int           // runs that ask for a retry
	snoozes       int           // runs that a lease worker puts off
	closed        bool
	pastTimeLimit bool // by its history
	cancelled     bool
	claimedAt     int  // the number of jobs accepted when it was last claimed
	sent          bool // ever
	runs          []instant
	holders       []*simHolding
}

func (j *simJob) ended() bool { return j.closed || j.State.Final() }

func (j *simJob) answer() [][]byte { return append([][]byte{[]byte("re"), nil}, j.body...) }

func queueOrder(a, b *simJob) int {
	return cmp.Or(cmp.Compare(b.Priority, a.Priority), cmp.Compare(a.position, b.position))
}

// simStore applies the rules of package storage.
type simStore struct {
	sim       *sim
	jobs      []*simJob
	byID      map[uuid.UUID]*simJob
	positions int
	skew      time.Duration // of the wall clock, by which retries are scheduled
	fullFor   string        // a service whose outcomes cannot be stored
	settles   int
	overdue   map[string]int // as the last claim said
	tokens    uint64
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
	if s.sim.config.Services[j.Service].GroupConcurrency > 0 {
		s.sim.deliver(0, func(m *machine) { m.ready(j.Service) })
	}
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

func (s *simStore) now() time.Time { return s.sim.wallClock().Add(s.skew) }

// apply stores what a rule has made of a job.
func (s *simStore) apply(j *simJob, job store.Job, move storage.Move) {
	if move == storage.Ignore || j.closed {
		return
	}
	if j.Job, j.held = job, nil; move == storage.ToBack {
		s.positions++
		j.position = s.positions
	}
	if j.State == store.Scheduled {
		s.promote(j, j.RunAt)
	}
	s.announce(j)
}

func (s *simStore) promote(j *simJob, runAt time.Time) {
	if j.State != store.Scheduled || !j.RunAt.Equal(runAt) {
		return
	}
	if wait := runAt.Sub(s.now()); wait > 0 {
		s.sim.after(min(wait, time.Minute), func() { s.promote(j, runAt) })
		return
	}
	job, move := storage.WhenDue(j.Job, s.now())
	s.apply(j, job, move)
}

func (s *simStore) cancel(j *simJob) {
	if job, move := storage.Cancel(j.Job, s.now()); move != storage.Ignore && !j.closed {
		j.cancelled = true
		s.sim.deliver(0, func(m *machine) { m.cancelled([]uuid.UUID{j.ID}) })
		s.apply(j, job, move)
	}
}

// reopen recovers the running jobs, those on leases once the leases have passed with no owner.
func (s *simStore) reopen() {
	for _, j := range s.jobs {
		token := j.Token
		recoverJob := func(*machine) {
			if j.Token == token && j.held == nil {
				job, move := storage.Recover(j.Job, s.now())
				s.apply(j, job, move)
			}
		}
		if j.held = nil; j.Lease > 0 {
			s.sim.deliver(j.Lease, recoverJob)
		} else if recoverJob(nil); !j.ended() {
			s.announce(j)
		}
	}
}

func (s *simStore) claim(r storage.ClaimRequest) (claims []store.Claim) {
	var queue []*simJob
	limit, room, running := r.Limit, r.Room, map[string]int{}
	s.overdue = r.Overdue
	for _, j := range s.jobs {
		if j.Service == r.Service && j.State == store.Running && !j.closed {
			running[j.Group]++
		}
		switch {
		case j.Service != r.Service || j.closed:
		case j.State == store.Pending:
			queue = append(queue, j)
		case j.State == store.Running && j.held == nil && r.Room > 0:
			room--
			limit = max(0, min(limit, room))
		}
	}
	slices.SortFunc(queue, queueOrder)
	for _, j := range queue {
		if len(claims) == limit {
			break
		}
		if running[j.Group]++; r.GroupConcurrency > 0 && running[j.Group]+r.Overdue[j.Group] > r.GroupConcurrency {
			continue
		}
		attempt := storage.NextAttempt(&j.Job, &r, s.now())
		s.tokens++
		attempt.Token = s.tokens<<8 | attempt.Token&storage.TokenMarks // not a random one, so that a seed replays
		j.Job, j.held, j.claimedAt = storage.Claimed(j.Job, &attempt), &attempt, len(s.jobs)
		claims = append(claims, store.Claim{Job: j.Job, Body: j.body, Checkpoint: j.checkpoint})
	}
	return claims
}

func (s *simStore) renew(renewals []storage.Renewal) []renewResult {
	results := make([]renewResult, len(renewals))
	for i, r := range renewals {
		j := s.byID[r.ID]
		if j.closed {
			continue
		}
		results[i].pastTimeLimit = j.pastTimeLimit
		if results[i].Renewed = storage.Renew(j.Job, &r, s.now()); results[i].Status == storage.Current {
			j.Job, j.held = results[i].Job, cmp.Or(j.held, &storage.Attempt{Number: j.Attempts, Token: j.Token})
			if !j.progressAt.IsZero() {
				results[i].Quiet = s.now().Sub(j.progressAt)
			}
			j.checkpoint = *cmp.Or(r.Checkpoint, &j.checkpoint)
		}
	}
	return results
}

func (s *simStore) settle(outcomes []store.Outcome) {
	for _, o := range outcomes {
		j := s.byID[o.ID]
		if o.Token == 0 && o.Verdict != store.Fail {
			s.sim.fail("an outcome that could revive a job is not fenced")
		}
		job, move := storage.Settle(j.Job, j.held, &o, s.now())
		if move != storage.Ignore && o.Verdict == store.Succeed {
			j.reply = o.Reply
		}
		s.apply(j, job, move)
	}
}
