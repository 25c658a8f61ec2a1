//go:build cgo

package socket

import (
	"container/heap"
	"time"
)

// Timer calls a function on the loop. It follows the monotonic clock, and is
// exact to about a millisecond.
type Timer struct {
	heap   *timerHeap
	f      func()
	due    time.Time
	period time.Duration
	index  int // in heap, or -1 when stopped
}

// NewTimer returns a stopped timer for f.
func (l *Loop) NewTimer(f func()) *Timer {
	return &Timer{heap: &l.timers, f: f, index: -1}
}

// After calls f once, after d.
func (l *Loop) After(d time.Duration, f func()) *Timer {
	t := l.NewTimer(f)
	t.Reset(d)
	return t
}

// Every calls f every d until the timer is stopped. Missed calls are not made up.
func (l *Loop) Every(d time.Duration, f func()) *Timer {
	t := l.After(d, f)
	t.period = d
	return t
}

// Reset makes the next call come after d, whether or not one was due.
func (t *Timer) Reset(d time.Duration) {
	t.due = time.Now().Add(d)
	if t.Active() {
		heap.Fix(t.heap, t.index)
	} else {
		heap.Push(t.heap, t)
	}
}

// Active reports whether a call is due.
func (t *Timer) Active() bool { return t != nil && t.index >= 0 }

// Stop cancels the next call. A nil or stopped timer is left alone.
func (t *Timer) Stop() {
	if t.Active() {
		heap.Remove(t.heap, t.index)
	}
}

type timerHeap []*Timer

// untilNext is negative when no timer is set.
func (h *timerHeap) untilNext() time.Duration {
	if len(*h) == 0 {
		return -1
	}
	return max(0, time.Until((*h)[0].due))
}

func (h *timerHeap) fire() {
	for now := time.Now(); len(*h) > 0 && (*h)[0].due.Before(now); {
		t := (*h)[0]
		if t.period > 0 {
			t.Reset(t.period)
		} else {
			t.Stop()
		}
		t.f()
	}
}

func (h *timerHeap) Len() int           { return len(*h) }
func (h *timerHeap) Less(i, j int) bool { return (*h)[i].due.Before((*h)[j].due) }

func (h *timerHeap) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (h *timerHeap) Push(x any) {
	t := x.(*Timer)
	t.index = len(*h)
	*h = append(*h, t)
}

func (h *timerHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], t.index = nil, -1
	*h = (*h)[:last]
	return t
}
