package store

import (
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// claim is an attempt under way. The job stays pending in the file. Its fields
// change under mu.
type claim struct {
	storage.Attempt
	id        uuid.UUID
	key       queueKey
	madeAt    time.Time // by the monotonic clock
	persisted bool      // whether claimsTable has it as it now is
	progress  string
	lapsesAt  time.Time // set while it is an earlier process's, and nobody has adopted it
	lapsed    bool      // too late to adopt it
}

func (c *claim) owned() bool { return c.lapsesAt.IsZero() }

// queue names the pending jobs of one service, priority and group.
type queue struct {
	service  string
	priority int32
	group    string
}

type groupName struct{ service, group string }

func (p queueKey) queue() queue { return queue{p.service, p.priority, p.group} }

// claimCursor is the claimed part of a queue.
type claimCursor struct {
	claims  int
	through uint64 // no job up to this sequence number is free
}

// claimSet is all running claims. It holds nothing for a queue without any.
type claimSet struct {
	byID      map[uuid.UUID]*claim
	cursors   map[queue]claimCursor
	running   map[string]int64 // by service
	ownerless map[string]int64 // likewise
	grouped   map[string]int64 // likewise, those of jobs with a group
	inGroup   map[groupName]int64
	limited   map[string]bool // the services with claims that have been asked to keep to a GroupConcurrency

	rotations map[string]map[int32]*rotation // by service and priority
	turns     uint64                         // how many have been given
}

func newClaimSet() claimSet {
	return claimSet{
		byID: map[uuid.UUID]*claim{}, cursors: map[queue]claimCursor{}, running: map[string]int64{}, ownerless: map[string]int64{},
		grouped: map[string]int64{}, inGroup: map[groupName]int64{}, limited: map[string]bool{}, rotations: map[string]map[int32]*rotation{},
	}
}

// add takes in a claim. seq is the last sequence number that is synced.
func (s *claimSet) add(c *claim, seq uint64) {
	if c.key.group != "" {
		s.addToGroup(c.key.queue(), seq)
	}
	s.byID[c.id] = c
	if s.running[c.key.service]++; !c.owned() {
		s.ownerless[c.key.service]++
	}
	s.cursors[c.key.queue()] = claimCursor{s.cursors[c.key.queue()].claims + 1, c.key.seq}
}

// remove ends a job's claim, if it has one. If the job keeps its place, the
// next Claim starts from there.
func (s *claimSet) remove(id uuid.UUID, keepsPlace bool) {
	c := s.byID[id]
	if c == nil {
		return
	}
	delete(s.byID, id)
	if decrement(s.running, c.key.service); !c.owned() {
		decrement(s.ownerless, c.key.service)
	}
	if s.running[c.key.service] == 0 {
		delete(s.limited, c.key.service)
	}
	if keepsPlace {
		s.rewind(c.key)
	}
	f := s.cursors[c.key.queue()]
	if f.claims--; f.claims == 0 {
		delete(s.cursors, c.key.queue())
	} else {
		s.cursors[c.key.queue()] = f
	}
	if c.key.group != "" {
		s.removeFromGroup(c.key.queue(), f.claims == 0)
	}
}

// adopt makes a claim this store's own.
func (s *claimSet) adopt(c *claim) {
	if !c.owned() {
		c.lapsesAt = time.Time{}
		decrement(s.ownerless, c.key.service)
	}
}

func decrement[K comparable](counts map[K]int64, key K) {
	if counts[key]--; counts[key] == 0 {
		delete(counts, key)
	}
}

// rewind has the next Claim start no later than a key.
func (s *claimSet) rewind(to queueKey) {
	if f, ok := s.cursors[to.queue()]; ok {
		s.cursors[to.queue()] = claimCursor{f.claims, min(f.through, to.seq-1)}
	}
}

// rewindAll has the next Claim start from the front of each queue.
func (s *claimSet) rewindAll() {
	for at, f := range s.cursors {
		s.cursors[at] = claimCursor{claims: f.claims}
	}
	for _, byPriority := range s.rotations {
		for _, r := range byPriority {
			r.from = turn{}
			r.wakeAll()
		}
	}
}

// passOver has the next Claim start after a claimed job that was met again after a rewind.
func (s *claimSet) passOver(q queue, seq uint64) {
	if f, ok := s.cursors[q]; ok {
		s.cursors[q] = claimCursor{f.claims, seq}
	}
}

// withClaim returns a job as callers see it.
func (s *claimSet) withClaim(r *record) Job {
	if c := s.byID[r.ID]; c != nil {
		return storage.Claimed(r.Job, &c.Attempt)
	}
	return r.Job
}
