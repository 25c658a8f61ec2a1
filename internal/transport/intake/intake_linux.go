package intake

/*
#cgo pkg-config: libzmq
#include "meter.h"
*/
import "C"

import (
	"cmp"
	"errors"
	"log/slog"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/titanic/titanic/internal/transport/socket"
)

const (
	// patience is how long the leader may stall while others wait.
	patience = 5 * time.Second
	// reviewInterval is the most time between reviews while connections wait.
	reviewInterval = 100 * time.Millisecond
	// leastSize stands in for a lower MaxSize, and for none.
	leastSize = 1 << 20
)

// meter is the loop's side of a C meter.
type meter struct {
	c    *C.struct_intake_meter
	busy *int32 // in c: whether Turn has anything to do
	loop *socket.Loop
	log  *slog.Logger

	largest, maxBudget int64
	timer              *socket.Timer
	due, reviewing     bool
	warnings           [2]socket.Throttle // for too large, and for stalled
}

// Limit bounds the input of every socket that the loop will open, by the greatest
// MaxSize among them. Call it first. It must see libzmq's threads start, so it calls
// start, such as the loop's FavourThroughput, unless that is nil.
func Limit(loop *socket.Loop, log *slog.Logger, start func()) error {
	return limit(loop, log, start, patience, debug.SetMemoryLimit(-1)/3)
}

func limit(loop *socket.Loop, log *slog.Logger, start func(), patience time.Duration, maxBudget int64) error {
	context, wake := loop.Handles()
	m := &meter{loop: loop, maxBudget: maxBudget, log: cmp.Or(log, slog.New(slog.DiscardHandler))}
	if m.c = C.intake_open(context, C.int(wake), C.int64_t(patience.Milliseconds())); m.c == nil {
		return errors.New("out of memory; give the process more")
	}
	m.busy = (*int32)(unsafe.Pointer(C.intake_busy(m.c)))
	m.timer = loop.NewTimer(func() { m.due = true })
	m.Expect(leastSize)
	loop.SetMeter(m)

	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	C.intake_begin_claim(m.c)
	if start != nil {
		start()
	}
	first, err := loop.Open(socket.Options{Type: socket.Dealer}) // starts the threads, if nothing has
	first.Close()
	if C.intake_end_claim(m.c) == 0 && err == nil {
		m.log.Warn("a peer can exhaust this process's memory, as this build cannot meter libzmq's input; build it with glibc, or set a memory limit")
	}
	return err
}

func (m *meter) Expect(size int64) {
	if size <= m.largest {
		return
	}
	m.largest = size
	budget := min(size, m.maxBudget)
	C.intake_set_limits(m.c, C.uint64_t(size+socket.MaxFrames*C.INTAKE_FRAME_COST), C.uint64_t(budget))
}

func (m *meter) Received(securedConnection, frames int, size int64) {
	C.intake_credit(m.c, C.int(securedConnection), C.uint64_t(size+int64(frames)*C.INTAKE_FRAME_COST))
}

func (m *meter) HoldLarge(hold bool) { C.intake_hold_large(m.c, C.bool(hold)) }

func (m *meter) Turn() {
	if !m.reviewing && atomic.LoadInt32(m.busy) == 0 {
		return
	}
	if m.reviewing && m.loop.CaughtUp() {
		m.reviewing = false
		C.intake_end_review(m.c)
	}
	report := C.intake_admit(m.c)
	if bool(report.too_large) && m.warnings[0].Allow() {
		m.log.Warn("cut a connection whose message was too large; send less, or raise --max-size or --max-reply-size",
			"from", C.GoString(&report.peer[0]), "limit", m.largest)
	}
	if bool(report.stalled) && m.warnings[1].Allow() {
		m.log.Warn("cut connections that had stalled within a large message, as others waited for the memory",
			"from", C.GoString(&report.peer[0]))
	}
	if m.due = m.due || bool(report.changed); m.due && !m.reviewing {
		m.due, m.reviewing = false, true
		// A socket that never empties has given each of its connections turns by then.
		m.loop.CatchUp(4096 + 4*int(C.intake_begin_review(m.c)))
	}
	if bool(report.waiting) && !m.timer.Active() {
		m.timer.Reset(reviewInterval)
	}
}

func (m *meter) Close() { C.intake_close(m.c) }
