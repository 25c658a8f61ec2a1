package feed

import (
	"context"
	"fmt"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/titanic/titanic/internal/transport/wake"
)

// handlerPool spreads updates over handlers, each key always to the same one (the
// Guide's Black Box), and ends the subscription if they fall behind (its
// Suicidal Snail). So the loop that reads the feed never waits for a handler.
type handlerPool struct {
	options Options
	fail    func(error)
	seed    maphash.Seed
	queues  []*handlerQueue // none without a handler
	backlog atomic.Int64
	running sync.WaitGroup
}

type handlerQueue struct {
	wake wake.Signal

	mu sync.Mutex
	// Initial updates have a queue of their own, which goes first, so that the
	// head of later is the oldest update that can lag.
	initial []Update
	later   []queuedUpdate
}

type queuedUpdate struct {
	update Update
	since  time.Time
	live   bool // counts towards MaxBacklog, unlike the differences that a snapshot shows
}

func startHandlers(ctx context.Context, fail func(error), options Options) *handlerPool {
	pool := &handlerPool{options: options, fail: fail, seed: maphash.MakeSeed()}
	for i := 0; i < options.Parallel && options.Handler != nil; i++ {
		queue := &handlerQueue{wake: wake.New()}
		pool.queues = append(pool.queues, queue)
		pool.running.Go(func() { pool.serve(ctx, queue) })
	}
	return pool
}

func (pool *handlerPool) addLive(update Update) {
	if len(pool.queues) == 0 {
		return
	}
	if pool.backlog.Add(1) > int64(pool.options.MaxBacklog) {
		pool.fail(fmt.Errorf("%w: over %d updates wait for the handler; speed it up, or raise Parallel or MaxBacklog",
			ErrTooSlow, pool.options.MaxBacklog))
		return
	}
	pool.add(update, true)
}

func (pool *handlerPool) add(update Update, live bool) {
	queue := pool.queues[maphash.String(pool.seed, update.Key)%uint64(len(pool.queues))]
	queue.mu.Lock()
	if update.Initial {
		queue.initial = append(queue.initial, update)
	} else {
		queue.later = append(queue.later, queuedUpdate{update, time.Now(), live})
	}
	queue.mu.Unlock()
	queue.wake.Send()
}

func (pool *handlerPool) checkLag() {
	for _, queue := range pool.queues {
		queue.mu.Lock()
		late := len(queue.later) > 0 && time.Since(queue.later[0].since) > pool.options.MaxLag
		queue.mu.Unlock()
		if late {
			pool.fail(fmt.Errorf("%w: an update has waited over %v for the handler; speed it up, or raise Parallel or MaxLag",
				ErrTooSlow, pool.options.MaxLag))
		}
	}
}

func (pool *handlerPool) serve(ctx context.Context, queue *handlerQueue) {
	for ctx.Err() == nil {
		next, ok := queue.take()
		if !ok {
			select {
			case <-queue.wake:
			case <-ctx.Done():
			}
			continue
		}
		if next.live {
			pool.backlog.Add(-1)
		}
		if err := pool.options.Handler(ctx, next.update); err != nil {
			pool.fail(err)
		}
	}
}

func (queue *handlerQueue) take() (next queuedUpdate, ok bool) {
	queue.mu.Lock()
	defer queue.mu.Unlock()
	switch {
	case len(queue.initial) > 0:
		return queuedUpdate{update: shift(&queue.initial)}, true
	case len(queue.later) > 0:
		return shift(&queue.later), true
	}
	return next, false
}

// shift takes a queue's head, and lets go of the queue's memory with the last.
func shift[T any](queue *[]T) T {
	head := (*queue)[0]
	if *queue = (*queue)[1:]; len(*queue) == 0 {
		*queue = nil
	}
	return head
}
