//go:build cgo

package socket

import (
	"errors"
	"math"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// poller waits for descriptors to become readable. Only wake may be called
// from another goroutine.
type poller interface {
	add(fd int) error
	remove(fd int)
	// wait returns the readable descriptors, valid until the next call. A
	// negative timeout means none.
	wait(timeout time.Duration) ([]int, error)
	wake()
	wakeDescriptor() int
	close()
}

// milliseconds rounds up, so that a wait never ends before its timer is due.
func milliseconds(timeout time.Duration) int {
	if timeout < 0 {
		return -1
	}
	return int(min((timeout-1)/time.Millisecond+min(timeout, 1), math.MaxInt32))
}

// portablePoller uses poll(2), whose cost grows with the number of sockets.
type portablePoller struct {
	fds      []unix.PollFd // fds[0] is the read end of the waking pipe
	wakeFD   int
	readable []int
}

func newPortablePoller() (poller, error) {
	var pipe [2]int
	if err := unix.Pipe(pipe[:]); err != nil {
		return nil, err
	}
	unix.CloseOnExec(pipe[0])
	unix.CloseOnExec(pipe[1])
	p := &portablePoller{wakeFD: pipe[1]}
	return p, p.add(pipe[0])
}

func (p *portablePoller) add(fd int) error {
	p.fds = append(p.fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
	return nil
}

func (p *portablePoller) remove(fd int) {
	p.fds = slices.DeleteFunc(p.fds, func(entry unix.PollFd) bool { return int(entry.Fd) == fd })
}

func (p *portablePoller) wait(timeout time.Duration) ([]int, error) {
	p.readable = p.readable[:0]
	if _, err := unix.Poll(p.fds, milliseconds(timeout)); errors.Is(err, unix.EINTR) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	for _, entry := range p.fds[1:] {
		if entry.Revents != 0 {
			p.readable = append(p.readable, int(entry.Fd))
		}
	}
	if p.fds[0].Revents != 0 {
		var wakes [16]byte
		_, _ = unix.Read(int(p.fds[0].Fd), wakes[:]) // what is left wakes the next wait
	}
	return p.readable, nil
}

// wake is called at most once a wait, so the pipe never fills.
func (p *portablePoller) wake() { _, _ = unix.Write(p.wakeFD, []byte{1}) }

func (p *portablePoller) wakeDescriptor() int { return p.wakeFD }

func (p *portablePoller) close() {
	_ = unix.Close(int(p.fds[0].Fd))
	_ = unix.Close(p.wakeFD)
}
