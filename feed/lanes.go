package feed

import (
	"context"
	"fmt"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"
)

// lanes spreads updates over handlers, each key always to the same one (the
// Guide's Black Box), and ends the subscription if they fall behind (its
// Suicidal Snail). So the loop that reads the feed never waits for a handler.
type lanes struct {
	options Options
	fail    func(error)
	seed    maphash.Seed
	all     []*lane // none without a handler
	backlog atomic.Int64
	running sync.WaitGroup
}

type lane struct {
	wake chan struct{}

	mu sync.Mutex
	// Initial updates have a queue of their own, which goes first, so that the
	// head of later is the oldest update that can lag.
	initial []Update
	later   []waiting
}

type waiting struct {
	update Update
	since  time.Time
	live   bool // counts towards MaxBacklog, unlike the differences that a snapshot shows
}

func startLanes(ctx context.Context, fail func(error), options Options) *lanes {
	ls := &lanes{options: options, fail: fail, seed: maphash.MakeSeed()}
	for i := 0; i < options.Parallel && options.Handler != nil; i++ {
		l := &lane{wake: make(chan struct{}, 1)}
		ls.all = append(ls.all, l)
		ls.running.Go(func() { ls.serve(ctx, l) })
	}
	return ls
}

func (ls *lanes) addLive(update Update) {
	if len(ls.all) == 0 {
		return
	}
	if ls.backlog.Add(1) > int64(ls.options.MaxBacklog) {
		ls.fail(fmt.Errorf("%w: over %d updates wait for the handler; speed it up, or raise Parallel or MaxBacklog",
			ErrTooSlow, ls.options.MaxBacklog))
		return
	}
	ls.add(update, true)
}

func (ls *lanes) add(update Update, live bool) {
	l := ls.all[maphash.String(ls.seed, update.Key)%uint64(len(ls.all))]
	l.mu.Lock()
	if update.Initial {
		l.initial = append(l.initial, update)
	} else {
		l.later = append(l.later, waiting{update, time.Now(), live})
	}
	l.mu.Unlock()
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (ls *lanes) checkLag() {
	for _, l := range ls.all {
		l.mu.Lock()
		late := len(l.later) > 0 && time.Since(l.later[0].since) > ls.options.MaxLag
		l.mu.Unlock()
		if late {
			ls.fail(fmt.Errorf("%w: an update has waited over %v for the handler; speed it up, or raise Parallel or MaxLag",
				ErrTooSlow, ls.options.MaxLag))
		}
	}
}

func (ls *lanes) serve(ctx context.Context, l *lane) {
	for ctx.Err() == nil {
		next, ok := l.take()
		if !ok {
			select {
			case <-l.wake:
			case <-ctx.Done():
			}
			continue
		}
		if next.live {
			ls.backlog.Add(-1)
		}
		if err := ls.options.Handler(ctx, next.update); err != nil {
			ls.fail(err)
		}
	}
}

func (l *lane) take() (next waiting, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case len(l.initial) > 0:
		next.update = shift(&l.initial)
	case len(l.later) > 0:
		next = shift(&l.later)
	default:
		return next, false
	}
	return next, true
}

// shift takes a queue's head, and lets go of the queue's memory with the last.
func shift[T any](queue *[]T) T {
	head := (*queue)[0]
	if *queue = (*queue)[1:]; len(*queue) == 0 {
		*queue = nil
	}
	return head
}
