//go:build cgo

package socket

import (
	"errors"
	"log/slog"
	"math"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// ErrNoDescriptors means that the process is near its limit of open files.
var ErrNoDescriptors = errors.New("too few file descriptors are left; raise the limit (ulimit -n, or LimitNOFILE in systemd)")

// inReserve reports whether fd is among the last ones under the limit, which
// sockets leave free: with none left, libzmq spins on its listeners and the
// store cannot open files. The kernel hands out the lowest free number, so a
// high one means that all below it are taken.
func inReserve(fd int) bool {
	most := descriptorLimit()
	return fd >= most-min(most/4, 64)
}

func descriptorLimit() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return math.MaxInt32
	}
	return int(min(limit.Cur, math.MaxInt32))
}

// CheckSpareDescriptors returns ErrNoDescriptors once two thirds of them are
// taken. Call it before opening a socket that only adds speed and is then kept,
// so that such sockets do not starve the ones that work cannot do without.
func CheckSpareDescriptors() error {
	fd, err := unix.Open("/dev/null", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err == nil {
		_ = unix.Close(fd)
	}
	if errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) || fd >= descriptorLimit()/3*2 {
		return ErrNoDescriptors
	}
	return nil
}

// KeepReserve makes a listener hang up on connections that take a reserved
// descriptor, as bound sockets do.
func KeepReserve(listener net.Listener, log *slog.Logger) net.Listener {
	return &reserveListener{Listener: listener, log: log}
}

type reserveListener struct {
	net.Listener
	log      *slog.Logger
	shortage Throttle
}

// Accept must be called by one goroutine at a time.
func (l *reserveListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil || !holdsReserve(conn) {
			return conn, err
		}
		_ = conn.Close()
		if l.shortage.Allow() {
			l.log.Warn("turning new connections away", "address", l.Addr().String(), "error", ErrNoDescriptors)
		}
	}
}

func holdsReserve(conn net.Conn) (holds bool) {
	if conn, ok := conn.(syscall.Conn); ok {
		if raw, err := conn.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { holds = inReserve(int(fd)) })
		}
	}
	return holds
}

// checkDescriptors makes sure that there are enough to start a loop.
func checkDescriptors() error {
	// Two each for the poller, libzmq's reaper and its two I/O threads, and one for the context.
	const needed = 9
	for range needed {
		fd, err := unix.Open("/dev/null", unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) {
			return ErrNoDescriptors
		} else if err != nil {
			return nil // A sandbox without /dev/null tells nothing of descriptors.
		}
		defer func() { _ = unix.Close(fd) }()
		if inReserve(fd) {
			return ErrNoDescriptors
		}
	}
	return nil
}

// refuseIfShort hangs up on a new connection that took a reserved descriptor.
// libzmq then frees it, and the peer tries again later.
func (l *Loop) refuseIfShort(fd int) {
	if !inReserve(fd) {
		return
	}
	_ = unix.Shutdown(fd, unix.SHUT_RDWR) // fails if the peer has left already
	if l.shortage.Allow() {
		l.log.Warn("turning new connections away", "error", ErrNoDescriptors)
	}
}

func explainShortage(err error) error {
	if isErrno(err, syscall.EMFILE) || isErrno(err, syscall.ENFILE) {
		return ErrNoDescriptors
	}
	return err
}
