package waiters

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/transport/wake"
)

// Set watches several jobs for one goroutine.
type Set struct {
	cancels []func()
	woken   wake.Signal

	mu    sync.Mutex
	ended map[uuid.UUID]struct{}
}

// WatchAll is Watch for several jobs, until Close.
func (r *Registry) WatchAll(ids []uuid.UUID) *Set {
	s := &Set{cancels: make([]func(), len(ids)), woken: wake.New(), ended: map[uuid.UUID]struct{}{}}
	for i, id := range ids {
		s.cancels[i] = r.Watch(id, func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.ended[id] = struct{}{}
			s.woken.Send()
		})
	}
	return s
}

// Next waits for jobs that may have ended since the last call. It returns none
// once ctx has ended or giveUp is closed.
func (s *Set) Next(ctx context.Context, giveUp <-chan struct{}) (ids []uuid.UUID) {
	for len(ids) == 0 {
		select {
		case <-s.woken:
		case <-giveUp:
			return nil
		case <-ctx.Done():
			return nil
		}
		s.mu.Lock()
		ids = slices.Collect(maps.Keys(s.ended))
		clear(s.ended)
		s.mu.Unlock()
	}
	return ids
}

// Close stops watching.
func (s *Set) Close() {
	for _, cancel := range s.cancels {
		cancel()
	}
}
