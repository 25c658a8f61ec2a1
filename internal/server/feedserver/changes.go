package feedserver

import (
	"sync"

	"github.com/titanic/titanic/internal/wire/chp"
	"github.com/titanic/titanic/store"
)

const (
	maxChanges = 1 << 17
	// changeBurst is how many are published before the loop sees to other things.
	changeBurst = 512
)

// changes carries the store's events to the loop. The store never waits for it:
// what does not fit is dropped, and subscribers resynchronise.
type changes struct {
	mu     sync.Mutex
	queue  []store.Change
	limit  int
	lost   bool
	posted bool
}

// queueChanges runs on the store's goroutine. After a loss the queue goes too, as
// it is older than the snapshots that follow, and what would correct it may be lost.
func (s *Server) queueChanges(batch []store.Change, missed bool) {
	c := &s.changes
	c.mu.Lock()
	defer c.mu.Unlock()
	if missed || len(c.queue)+len(batch) > c.limit {
		c.queue, c.lost = nil, true
	} else {
		c.queue = append(c.queue, batch...)
	}
	s.postChanges()
}

// postChanges is called with the lock held.
func (s *Server) postChanges() {
	if !s.changes.posted {
		s.changes.posted = true
		s.loop.Post(s.publishChanges)
	}
}

func (s *Server) takeChanges() (batch []store.Change, lost bool) {
	c := &s.changes
	c.mu.Lock()
	defer c.mu.Unlock()
	n := min(len(c.queue), changeBurst)
	batch, lost = c.queue[:n:n], c.lost
	c.queue, c.lost, c.posted = c.queue[n:], false, false
	if len(c.queue) == 0 {
		c.queue = nil
	} else {
		s.postChanges()
	}
	return batch, lost
}

func (s *Server) publishChanges() {
	batch, lost := s.takeChanges()
	if lost {
		if s.badStore.Allow() {
			s.log.Warn("the feed has missed changes; its subscribers will resynchronise")
		}
		s.chain.Break()
		s.resendWatchedJobs()
	}
	for _, change := range batch {
		key := chp.JobKey(change.Job.Service, change.Job.ID)
		if change.Closed {
			s.publish(key, nil, nil)
		} else {
			s.publish(key, status(change.Job), nil)
		}
		if r := s.progress.byJob[change.Job.ID]; r != nil && (change.Closed || r.leased && change.Job.State != store.Running) {
			s.dropProgress(change.Job.ID, nil)
		}
	}
	s.recountSoon()
}
