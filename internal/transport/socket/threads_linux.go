//go:build cgo

package socket

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// startThreads has libzmq's threads wait for a free processor when they are
// woken. Otherwise one preempts the loop after each message sent, and handles
// them one by one. Where that is not allowed, they start later, as usual.
// The other threads keep their policy, or a busy machine would slow a lone client severalfold.
func (l *Loop) startThreads() {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	own, err := unix.SchedGetAttr(0, 0)
	if err != nil || own.Policy != unix.SCHED_NORMAL {
		return
	}
	if unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_BATCH, Nice: own.Nice}, 0) != nil {
		return
	}
	// The first socket starts libzmq's threads, which inherit this one's policy.
	if s, err := l.Open(Options{Type: pair}); err == nil {
		s.Close()
	}
	if err := unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_NORMAL, Nice: own.Nice}, 0); err != nil {
		l.log.Warn("cannot restore a thread's scheduling policy", "error", err)
	}
}
