// Package waiters tells those who wait for a job when it may have ended.
package waiters

import (
	"context"
	"sync"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/transport/wake"
	"github.com/titanic/titanic/store"
)

// Registry holds the waiters on one store. It is safe for concurrent use.
type Registry struct {
	store store.Store
	stop  func()

	mu    sync.Mutex
	byJob map[uuid.UUID]map[*waiter]struct{}
}

type waiter struct{ wake func() }

// New listens to s until Close.
func New(s store.Store) *Registry {
	r := &Registry{store: s, byJob: map[uuid.UUID]map[*waiter]struct{}{}}
	r.stop = s.Listen(store.Listener{Ended: r.ended, Missed: r.missed})
	return r
}

// Close stops listening.
func (r *Registry) Close() { r.stop() }

// Watch calls wake whenever the job may have ended, until cancel. Read the job
// after Watch returns, so that an end just before it is not missed. wake runs
// on the store's goroutine and must not block or call the registry.
func (r *Registry) Watch(id uuid.UUID, wake func()) (cancel func()) {
	w := &waiter{wake}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byJob[id] == nil {
		r.byJob[id] = map[*waiter]struct{}{}
	}
	r.byJob[id][w] = struct{}{}
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if delete(r.byJob[id], w); len(r.byJob[id]) == 0 {
			delete(r.byJob, id)
		}
	}
}

// Wait is Store.Job once the job is final or giveUp is closed. It reads no
// reply, so that waiters on one job hold no copies of it.
func (r *Registry) Wait(ctx context.Context, id uuid.UUID, giveUp <-chan struct{}) (store.Job, error) {
	woken := wake.New()
	defer r.Watch(id, woken.Send)()
	for {
		job, err := r.store.Job(ctx, id)
		if err != nil || job.State.Final() {
			return job, err
		}
		select {
		case <-woken:
		case <-giveUp:
			return r.store.Job(ctx, id)
		case <-ctx.Done():
			return job, ctx.Err()
		}
	}
}

func (r *Registry) ended(ids []uuid.UUID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, id := range ids {
		for w := range r.byJob[id] {
			w.wake()
		}
	}
}

func (r *Registry) missed() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, all := range r.byJob {
		for w := range all {
			w.wake()
		}
	}
}
