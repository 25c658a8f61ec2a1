//go:build cgo

package socket

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// epoller costs the same however many sockets are open.
type epoller struct {
	fd       int
	wakeFD   int
	events   [256]unix.EpollEvent
	readable []int
}

func newPoller() (poller, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	p := &epoller{fd: fd}
	if p.wakeFD, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	// Edge-triggered, each write is reported once and nothing need be read.
	if err := p.watch(p.wakeFD, unix.EPOLLIN|unix.EPOLLET); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *epoller) watch(fd int, events uint32) error {
	return unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)})
}

func (p *epoller) add(fd int) error { return p.watch(fd, unix.EPOLLIN) }

func (p *epoller) remove(fd int) { _ = unix.EpollCtl(p.fd, unix.EPOLL_CTL_DEL, fd, nil) }

func (p *epoller) wait(timeout time.Duration) ([]int, error) {
	n, err := unix.EpollWait(p.fd, p.events[:], milliseconds(timeout))
	if errors.Is(err, unix.EINTR) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	p.readable = p.readable[:0]
	for _, event := range p.events[:n] {
		if int(event.Fd) != p.wakeFD {
			p.readable = append(p.readable, int(event.Fd))
		}
	}
	return p.readable, nil
}

var eventfdIncrement = []byte{1, 0, 0, 0, 0, 0, 0, 0}

func (p *epoller) wake() { _, _ = unix.Write(p.wakeFD, eventfdIncrement) }

func (p *epoller) wakeDescriptor() int { return p.wakeFD }

func (p *epoller) close() {
	_ = unix.Close(p.wakeFD)
	_ = unix.Close(p.fd)
}
