package feedserver

import (
	"context"
	"errors"
	"time"

	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/chp"
	"github.com/titanic/titanic/store"
)

const (
	// maxWatched bounds the keys that the cache serves at one time.
	maxWatched = 1 << 16
	// retryDelay follows a failure to read the store.
	retryDelay = 500 * time.Millisecond
)

// cache is the last value cache: whoever subscribes to one whole key is sent
// its value. Jobs are read from the store, so it holds no values itself.
type cache struct {
	watched map[string]*watch
	// Each of these holds a watch at most once.
	jobs, services []*watch
	reading        bool // a job is being read, or a failure waited out
}

// watch is a key that somebody subscribes to.
type watch struct {
	text string
	key  chp.Key
	// needed says that a subscriber lacks the value. An update meanwhile clears
	// it, and a value read before the update must then not follow it.
	needed bool
	queued bool
	// stale says that subscribers may hold a value, and have missed its end.
	stale bool
}

func (c *cache) supersede(key string) {
	if w := c.watched[key]; w != nil {
		w.needed, w.stale = false, false
	}
}

// onSubscription hears of every subscription, and of the end of a prefix's last.
func (s *Server) onSubscription(m socket.Message) {
	c := &s.cache
	prefix, subscribed := chp.ParseSubscription(m.Frames)
	key, whole := chp.ParseKey(prefix)
	switch {
	case !subscribed:
		c.supersede(prefix)
		delete(c.watched, prefix)
	case prefix == chp.Heartbeat:
		s.heartbeatSoon()
	case !whole:
	case c.watched[prefix] != nil:
		s.requestValue(c.watched[prefix])
	case max(len(c.watched), len(c.jobs)+len(c.services)) >= maxWatched:
		s.ignoreInput(errors.New("too many single keys are subscribed to, so a new one gets updates but not its present value; subscribe to a subtree"))
	default:
		c.watched[prefix] = &watch{text: prefix, key: key}
		s.requestValue(c.watched[prefix])
	}
}

// resendWatchedJobs follows a loss of changes: a plain subscriber has no
// snapshot to go back to.
func (s *Server) resendWatchedJobs() {
	for _, w := range s.cache.watched {
		if w.key.Kind == chp.JobKind {
			w.stale = true
			s.requestValue(w)
		}
	}
}

func (s *Server) requestValue(w *watch) {
	c := &s.cache
	if w.key.Kind == chp.ProgressKind {
		if r := s.progress.byJob[w.key.ID]; r != nil {
			s.resend(w, r.value)
		}
		return
	}
	if w.needed = true; w.queued {
		return
	}
	w.queued = true
	if w.key.Kind == chp.JobKind {
		c.jobs = append(c.jobs, w)
		s.readNextJob()
	} else if c.services = append(c.services, w); len(c.services) == 1 {
		s.afterRecount(s.resendServices)
	}
}

// resend sends a value that has not changed. A publisher cannot address one
// subscriber, so it goes out as the next update: all others still see their
// numbers rise by one, and their replicas do not change.
func (s *Server) resend(w *watch, value []byte) {
	m := s.chain.Next(w.text, value)
	m.Properties += chp.Property(chp.Cached, "1")
	s.send(m)
	w.needed, w.stale = false, false
}

func (s *Server) resendServices() {
	for _, w := range s.cache.services {
		if counts, exists := s.counts.published[w.key.Service]; exists && w.needed {
			s.resend(w, encodeCounts(counts))
		}
		w.queued = false
	}
	s.cache.services = nil
}

func (s *Server) readNextJob() {
	c := &s.cache
	if c.reading || len(c.jobs) == 0 {
		return
	}
	w := c.jobs[0]
	c.jobs[0], c.jobs = nil, c.jobs[1:]
	c.reading, w.queued = true, false
	s.goroutines.Go(func() {
		value, err := s.readJob(s.ctx, w.key)
		s.loop.Post(func() { s.onJobRead(w, value, err) })
	})
}

func (s *Server) onJobRead(w *watch, value []byte, err error) {
	next := func() {
		s.cache.reading = false
		s.readNextJob()
	}
	switch {
	case !w.needed || w.queued: // updated, or asked for again since the read began
	case err != nil:
		s.storeFailed(err)
		s.requestValue(w)
		s.loop.After(retryDelay, next)
		return
	case value != nil || w.stale:
		s.resend(w, value)
	}
	next()
}

// readJob runs off the loop. It returns nil for a job that does not exist.
func (s *Server) readJob(ctx context.Context, key chp.Key) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	job, err := s.store.Job(ctx, key.ID)
	switch {
	case errors.Is(err, store.ErrNotFound), errors.Is(err, store.ErrDamaged):
		return nil, nil
	case err != nil || job.Service != key.Service:
		return nil, err
	}
	return status(job), nil
}
