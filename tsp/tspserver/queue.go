package tspserver

import (
	"context"
	"sync"

	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/transport/wake"
)

// queue carries work from the loop to goroutines that may block on the store.
// Its length is bounded by the requests that transports have outstanding.
type queue[T any] struct {
	loop   *socket.Loop
	signal wake.Signal
	// wake runs once the loop has handled all waiting input, so that requests
	// that arrived together leave together.
	wake    func()
	wakeDue bool

	mu    sync.Mutex
	items []T
}

func newQueue[T any](loop *socket.Loop) *queue[T] {
	q := &queue[T]{loop: loop, signal: wake.New()}
	q.wake = func() {
		q.wakeDue = false
		q.signal.Send()
	}
	return q
}

// add is called on the loop.
func (q *queue[T]) add(item T) {
	q.mu.Lock()
	q.items = append(q.items, item)
	q.mu.Unlock()
	if !q.wakeDue {
		q.wakeDue = true
		q.loop.Post(q.wake)
	}
}

// serve calls do with all queued items, up to most at a time, until ctx ends.
func (q *queue[T]) serve(ctx context.Context, most int, do func(context.Context, []T)) {
	var yielder socket.Yielder
	for ctx.Err() == nil {
		if items := q.take(most); len(items) > 0 {
			do(ctx, items)
			yielder.Yield()
			continue
		}
		select {
		case <-q.signal:
		case <-ctx.Done():
		}
	}
}

func (q *queue[T]) take(most int) []T {
	q.mu.Lock()
	defer q.mu.Unlock()
	items := q.items
	if len(items) <= most {
		q.items = nil
		return items
	}
	taken := append([]T(nil), items[:most]...)
	clear(items[:most])
	q.items = items[most:]
	q.signal.Send() // another goroutine may take the rest
	return taken
}
