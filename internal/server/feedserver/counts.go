package feedserver

import (
	"context"
	"encoding/json"
	"time"

	"github.com/titanic/titanic/feed"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/chp"
	"github.com/titanic/titanic/store"
)

const (
	// recountPause is the least time between two counts, however many jobs change.
	recountPause = 100 * time.Millisecond
	// recountIdle is the most, as the store does not tell of pausing and resuming.
	recountIdle = time.Second
	// readTimeout bounds one read of the store.
	readTimeout = 10 * time.Second
)

// counts is the Services subtree. Snapshots are served from what has been
// published, never from a count of their own: a value that a subscriber saw and
// this did not would never be corrected.
type counts struct {
	published map[string]feed.Counts // by service
	timer     *socket.Timer
	ended     time.Time // of the last count
	counting  bool
	wanted    bool     // another count is due after recountPause
	callbacks []func() // called after a count that has yet to start
}

func (s *Server) recountSoon() {
	if c := &s.counts; !c.wanted {
		if c.wanted = true; !c.counting {
			c.timer.Reset(recountPause - time.Since(c.ended))
		}
	}
}

// afterRecount calls f once the counts cover all that is committed now, or the
// store has failed to give them. Callers bound how many they have waiting.
func (s *Server) afterRecount(f func()) {
	s.counts.callbacks = append(s.counts.callbacks, f)
	s.recountSoon()
}

func (s *Server) recount() {
	c := &s.counts
	callbacks := c.callbacks
	c.callbacks, c.counting, c.wanted = nil, true, false
	s.goroutines.Go(func() {
		ctx, cancel := context.WithTimeout(s.ctx, readTimeout)
		defer cancel()
		services, err := s.store.Services(ctx)
		s.loop.Post(func() {
			c.counting, c.ended = false, time.Now()
			if err != nil {
				s.storeFailed(err)
			} else {
				s.publishCounts(services)
			}
			if c.wanted {
				c.timer.Reset(recountPause)
			} else {
				c.timer.Reset(recountIdle)
			}
			for _, f := range callbacks {
				f()
			}
		})
	})
}

func (s *Server) publishCounts(services []store.Service) {
	old := s.counts.published
	s.counts.published = make(map[string]feed.Counts, len(services))
	for _, service := range services {
		n := service.Counts
		now := feed.Counts{
			Service: service.Name, Paused: service.Paused,
			Scheduled: n.Scheduled, Pending: n.Pending, Running: n.Running, Done: n.Done, Failed: n.Failed,
		}
		s.counts.published[service.Name] = now
		if now != old[service.Name] {
			s.publish(chp.ServiceKey(service.Name), encodeCounts(now), nil)
		}
		delete(old, service.Name)
	}
	for name := range old {
		s.publish(chp.ServiceKey(name), nil, nil)
	}
}

func encodeCounts(c feed.Counts) []byte {
	value, _ := json.Marshal(c) // numbers and text always encode
	return value
}
