//go:build cgo

// Package socket is the only importer of zmq4. It runs ZeroMQ sockets, timers
// and posted functions on one goroutine, the Loop, so that the code built on
// it needs no locks and no socket is ever shared.
//
// Only Loop.Post and Loop.Do may be called from other goroutines. Everything
// else is called on the loop, or before Run starts.
package socket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"sync"
	"syscall"
	"time"

	zmq "github.com/pebbe/zmq4"
)

// ErrStopped means that the loop has ended.
var ErrStopped = errors.New("the socket loop has stopped")

// maxSockets lifts libzmq's default of 1,023 to its ceiling, which leaves the
// descriptor limit as the one that counts.
const maxSockets = 65535

// Loop owns a ZeroMQ context and its sockets. Callbacks must not block.
type Loop struct {
	log     *slog.Logger
	context *zmq.Context
	poller  poller
	sockets map[int]*Socket // by ZMQ_FD
	ready   []*Socket       // may have input; see Socket.markReady
	timers  timerHeap
	hosts   hosts
	auth    *authenticator
	serial  int   // makes inproc names unique
	failure error // ends Run
	stopped chan struct{}

	meter  Meter
	behind map[*Socket]int // see CatchUp

	spare    int // a descriptor for hangUp, or -1
	shortage Throttle
	yielder  Yielder

	mu     sync.Mutex
	posted []func()
	asleep bool
	closed bool
}

// NewLoop makes a loop. Run or Close must follow. A nil log discards.
func NewLoop(log *slog.Logger) (*Loop, error) { return newLoop(log, newPoller) }

func newLoop(log *slog.Logger, newPoller func() (poller, error)) (*Loop, error) {
	log = cmp.Or(log, slog.New(slog.DiscardHandler))
	// libzmq aborts if it cannot get descriptors for its threads.
	if err := checkDescriptors(); err != nil {
		return nil, err
	}
	poller, err := newPoller()
	if err != nil {
		return nil, fmt.Errorf("create a poller: %w", err)
	}
	zctx, err := zmq.NewContext()
	if err != nil {
		poller.close()
		return nil, fmt.Errorf("create a ZeroMQ context: %w", err)
	}
	l := &Loop{
		log: log, context: zctx, poller: poller, hosts: newHosts(), meter: noMeter{}, spare: -1,
		sockets: map[int]*Socket{}, stopped: make(chan struct{}),
	}
	if err := zctx.SetMaxSockets(maxSockets); err != nil {
		l.Close()
		return nil, fmt.Errorf("raise ZeroMQ's socket limit: %w", err)
	}
	return l, nil
}

// FavourThroughput suits libzmq's I/O threads to a server with many
// connections. Call it before the first Open.
func (l *Loop) FavourThroughput() {
	// With two, one connection's reply need not wait behind all the others'.
	if err := l.context.SetIoThreads(2); err != nil {
		l.log.Warn("cannot add an I/O thread", "error", err)
	}
	l.startThreads()
}

// Run serves until ctx ends, then closes the loop.
func (l *Loop) Run(ctx context.Context) error {
	defer l.Close()
	defer context.AfterFunc(ctx, func() { l.Post(func() {}) })()

	var running []func()
	var reading []*Socket
	for ctx.Err() == nil && l.failure == nil {
		if err := l.wait(); err != nil {
			return fmt.Errorf("wait for sockets: %w", err)
		}
		reading, l.ready = l.ready, reading[:0]
		for _, s := range reading {
			s.read()
		}
		clear(reading)

		l.mu.Lock()
		running, l.posted = l.posted, running[:0]
		l.mu.Unlock()
		for _, f := range running {
			f()
		}
		clear(running)

		l.timers.fire()
		l.meter.Turn()
		l.yielder.Yield()
	}
	return l.failure
}

// wait sleeps until there is something to do, and notes the sockets that may have input.
func (l *Loop) wait() error {
	timeout := l.timers.untilNext()
	l.mu.Lock()
	if len(l.ready) > 0 || len(l.posted) > 0 {
		timeout = 0
	}
	l.asleep = timeout != 0
	l.mu.Unlock()

	signalled, err := l.poller.wait(timeout)

	l.mu.Lock()
	l.asleep = false
	l.mu.Unlock()
	for _, fd := range signalled {
		if s := l.sockets[fd]; s != nil {
			s.markReady()
		}
	}
	return err
}

// Post runs f on the loop soon, after what was posted earlier. Called on the
// loop, it defers f until the input at hand has been handled. It never blocks,
// so each caller must bound what it has outstanding. Once the loop has ended,
// f is dropped.
func (l *Loop) Post(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return
	}
	l.posted = append(l.posted, f)
	if l.asleep {
		l.asleep = false
		l.poller.wake()
	}
}

// Do runs f on the loop and waits for it. If ctx ends first, f may still run.
// It must not be called on the loop.
func (l *Loop) Do(ctx context.Context, f func()) error {
	done := make(chan struct{})
	l.Post(func() {
		defer close(done)
		f()
	})
	select {
	case <-done:
		return nil
	case <-l.stopped:
		select {
		case <-done: // f was the loop's last work
			return nil
		default:
			return ErrStopped
		}
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Stopped is closed once the loop has ended.
func (l *Loop) Stopped() <-chan struct{} { return l.stopped }

// Close closes every socket and waits out their Linger. Run calls it; call it
// directly only on a loop that is not running.
func (l *Loop) Close() {
	l.mu.Lock()
	closed := l.closed
	l.closed, l.posted = true, nil
	l.mu.Unlock()
	if closed {
		return
	}
	l.hosts.cancel()
	for _, s := range l.sockets {
		if !s.isMonitor && (l.auth == nil || s != l.auth.socket) {
			s.Close()
		}
	}
	if l.auth != nil {
		l.auth.socket.Close() // Last, as libzmq lets every key in without it.
	}
	l.meter.Close()
	l.meter = noMeter{}
	if l.spare >= 0 {
		_ = syscall.Close(l.spare)
	}
	if err := l.context.Term(); err != nil {
		l.log.Warn("cannot end the ZeroMQ context", "error", err)
	}
	l.poller.close()
	close(l.stopped)
}

// Yielder keeps a goroutine that blocks only in system calls from looking stuck.
// After 10 ms without a reschedule the runtime takes its processor away, and
// then wakes a monitor thread thousands of times a second to watch for more.
type Yielder struct{ last time.Time }

// Yield reschedules the goroutine if it has not done so lately.
func (y *Yielder) Yield() {
	if time.Since(y.last) > 4*time.Millisecond {
		runtime.Gosched()
		y.last = time.Now()
	}
}

// Throttle lets a recurring warning through once in ten seconds. The zero
// value is ready; it is not safe for concurrent use.
type Throttle struct{ last time.Time }

// Allow reports whether to log now.
func (t *Throttle) Allow() bool {
	if time.Since(t.last) < 10*time.Second {
		return false
	}
	t.last = time.Now()
	return true
}
