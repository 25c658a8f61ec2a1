//go:build cgo

package socket

import (
	"errors"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"strings"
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

// keepSpare sets a descriptor aside for hangUp, which may find none free.
func (s *Socket) keepSpare() error {
	if s.loop.spare >= 0 {
		return nil
	}
	fd, err := unix.FcntlInt(uintptr(s.fd), unix.F_DUPFD_CLOEXEC, 0)
	if err == nil {
		s.loop.spare = fd
	}
	return err
}

// refuseIfShort hangs up on a new connection that took a reserved descriptor.
// libzmq then frees it, and the peer tries again later.
func (s *Socket) refuseIfShort(fd int) {
	if inReserve(fd) && s.hangUp(fd) && s.loop.shortage.Allow() {
		s.loop.log.Warn("turning new connections away", "error", ErrNoDescriptors)
	}
}

// hangUp ends the connection to s that has fd, and reports whether there was one.
// libzmq may close fd at any moment, and anything may then get its number. So this
// acts on a copy, which cannot change, and only if that is a connection to s.
func (s *Socket) hangUp(fd int) bool {
	spare := s.loop.spare
	// The first look keeps files from being copied, as closing a copy ends their locks.
	if !s.accepted(fd) || copyDescriptor(fd, spare) != nil {
		return false
	}
	defer func() { _ = copyDescriptor(s.fd, spare) }() // lets go of the connection
	return s.accepted(spare) && unix.Shutdown(spare, unix.SHUT_RDWR) == nil
}

func copyDescriptor(from, to int) error {
	syscall.ForkLock.RLock() // so that no child inherits it
	defer syscall.ForkLock.RUnlock()
	defer unix.CloseOnExec(to)
	return unix.Dup2(from, to)
}

// accepted reports whether fd is a connection to the endpoint that s is bound to.
func (s *Socket) accepted(fd int) bool {
	local, err := unix.Getsockname(fd)
	if _, notConnected := unix.Getpeername(fd); err != nil || notConnected != nil {
		return false
	}
	var at netip.AddrPort
	switch local := local.(type) {
	case *unix.SockaddrUnix:
		return s.endpoint == "ipc://"+local.Name
	case *unix.SockaddrInet4:
		at = netip.AddrPortFrom(netip.AddrFrom4(local.Addr), uint16(local.Port))
	case *unix.SockaddrInet6:
		at = netip.AddrPortFrom(netip.AddrFrom16(local.Addr), uint16(local.Port))
	}
	kind, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE)
	bound, err := netip.ParseAddrPort(strings.TrimPrefix(s.endpoint, "tcp://"))
	return err == nil && kind == unix.SOCK_STREAM && at.Port() == bound.Port() &&
		(bound.Addr().IsUnspecified() || bound.Addr().WithZone("").Unmap() == at.Addr().Unmap())
}

func explainShortage(err error) error {
	if isErrno(err, syscall.EMFILE) || isErrno(err, syscall.ENFILE) {
		return ErrNoDescriptors
	}
	return err
}
