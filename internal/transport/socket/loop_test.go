package socket

import (
	"context"
	"errors"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	zmq "github.com/pebbe/zmq4"
)

const testTimeout = 30 * time.Second

// withEachPoller gives test a loop that is not running yet.
func withEachPoller(t *testing.T, test func(*testing.T, *Loop)) {
	for name, newPoller := range map[string]func() (poller, error){"native": newPoller, "portable": newPortablePoller} {
		t.Run(name, func(t *testing.T) {
			loop, err := newLoop(nil, newPoller)
			wantIs(t, err, nil)
			defer loop.Close()
			test(t, loop)
		})
	}
}

// wantIs is testkit.WantIs, which imports this package. A nil target wants no error.
func wantIs(t *testing.T, err, target error) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Fatalf("got the error %v, want %v", err, target)
	}
}

// runUntilStopped runs the loop until what setUp arranges calls stop.
func runUntilStopped(t *testing.T, loop *Loop, setUp func(stop func())) {
	t.Helper()
	ctx, stop := context.WithTimeout(t.Context(), testTimeout)
	defer stop()
	setUp(stop)
	wantIs(t, loop.Run(ctx), nil)
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		t.Fatal("the loop slept through its work")
	}
}

func TestTimersFireInOrderAndNeverEarly(t *testing.T) {
	withEachPoller(t, func(t *testing.T, loop *Loop) {
		var fired []string
		note := func(name string) func() { return func() { fired = append(fired, name) } }
		began := time.Now()
		var first, never *Timer
		runUntilStopped(t, loop, func(stop func()) {
			moved := loop.After(time.Hour, note("moved"))
			first = loop.After(0, note("first"))
			loop.After(time.Millisecond, func() { never.Stop() })
			never = loop.After(time.Millisecond, note("stopped while due"))
			loop.After(0, note("postponed")).Reset(time.Hour)
			moved.Reset(10 * time.Millisecond)
			loop.After(30*time.Millisecond, stop)
		})
		if took := time.Since(began); took < 30*time.Millisecond || !slices.Equal(fired, []string{"first", "moved"}) {
			t.Errorf("fired %q in %v; want first and moved, in 30ms or more", fired, took)
		}
		if first.Active() || never.Active() {
			t.Error("a timer is active after it fired or was stopped")
		}
	})
}

func TestEveryRepeatsUntilStopped(t *testing.T) {
	withEachPoller(t, func(t *testing.T, loop *Loop) {
		calls := 0
		runUntilStopped(t, loop, func(stop func()) {
			var timer *Timer
			timer = loop.Every(time.Millisecond, func() {
				if calls++; calls == 3 {
					timer.Stop()
					loop.After(10*time.Millisecond, stop)
				}
			})
		})
		if calls != 3 {
			t.Errorf("%d calls, want 3", calls)
		}
	})
}

func TestWorkThatRenewsItselfStarvesNothing(t *testing.T) {
	withEachPoller(t, func(t *testing.T, loop *Loop) {
		runUntilStopped(t, loop, func(stop func()) {
			var timer *Timer
			timer = loop.After(0, func() { timer.Reset(0) })
			var again func()
			again = func() { loop.Post(again) }
			again()
			loop.After(5*time.Millisecond, func() { loop.Post(stop) })
		})
	})
}

func TestPostAndDoWakeTheLoopAndKeepOrder(t *testing.T) {
	withEachPoller(t, func(t *testing.T, loop *Loop) {
		const rounds = 500
		var counts [4]int
		var callers sync.WaitGroup
		runUntilStopped(t, loop, func(stop func()) {
			for caller := range counts {
				callers.Go(func() {
					for round := 1; round <= rounds; round++ {
						var seen int
						loop.Post(func() { counts[caller]++ })
						if err := loop.Do(t.Context(), func() { seen = counts[caller] }); err != nil || seen != round {
							t.Errorf("Do saw %d of %d posts, with error %v", seen, round, err)
							return
						}
					}
				})
			}
			go func() {
				callers.Wait()
				stop()
			}()
		})
	})
}

func TestDoEndsWithItsContextOrTheLoop(t *testing.T) {
	withEachPoller(t, func(t *testing.T, loop *Loop) {
		never := func() { t.Error("work ran on a loop that did not") }
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		wantIs(t, loop.Do(ended, never), context.Canceled)
		s, err := loop.Open(Options{Type: Dealer})
		wantIs(t, err, nil)
		loop.Close()
		loop.Close()
		<-loop.Stopped()
		loop.Post(never)
		wantIs(t, loop.Do(t.Context(), never), ErrStopped)
		wantIs(t, s.Send([][]byte{nil}), ErrClosed)
	})
}

func TestSocketsComeAndGoAndPause(t *testing.T) {
	withEachPoller(t, func(t *testing.T, loop *Loop) {
		echoes := 0
		runUntilStopped(t, loop, func(stop func()) {
			var router *Socket
			var err error
			router, err = loop.Listen("tcp://127.0.0.1:0", Options{Type: Router, OnMessage: func(m Message) {
				if router.paused {
					t.Error("a message came while paused")
				}
				wantIs(t, router.Send(m.Frames), nil)
				router.Pause(true)
				loop.After(2*time.Millisecond, func() { router.Pause(false) })
			}})
			wantIs(t, err, nil)
			var ask func()
			ask = func() {
				var dealer *Socket
				dealer, err = loop.Dial(router.Endpoint(), Options{Type: Dealer, OnMessage: func(Message) {
					dealer.Close()
					if echoes++; echoes == 20 {
						stop()
					} else {
						ask()
					}
				}})
				wantIs(t, err, nil)
				wantIs(t, dealer.Send([][]byte{[]byte("hello")}), nil)
			}
			ask()
		})
	})
}

func TestRunningOutOfMemoryInAMessageEndsTheLoop(t *testing.T) {
	withEachPoller(t, func(t *testing.T, loop *Loop) {
		s, err := loop.Open(Options{Type: Dealer})
		wantIs(t, err, nil)
		ctx, cancel := context.WithTimeout(t.Context(), testTimeout)
		defer cancel()
		loop.Post(func() {
			_ = s.abandon(zmq.Errno(syscall.ENOMEM), false)
			wantIs(t, s.Send([][]byte{nil}), ErrClosed)
		})
		wantIs(t, loop.Run(ctx), zmq.Errno(syscall.ENOMEM))
	})
}

func TestMillisecondsRoundUp(t *testing.T) {
	for timeout, want := range map[time.Duration]int{-1: -1, 0: 0, 1: 1, time.Millisecond: 1, time.Millisecond + 1: 2, 1 << 62: 1<<31 - 1} {
		if got := milliseconds(timeout); got != want {
			t.Errorf("%v is %d ms, want %d", timeout, got, want)
		}
	}
}
