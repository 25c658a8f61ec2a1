package socket

import (
	"errors"
	"math"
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
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return false
	}
	most := int(min(limit.Cur, math.MaxInt32))
	return fd >= most-min(most/4, 64)
}

func checkDescriptors() error {
	fd, err := unix.Open("/dev/null", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) {
		return ErrNoDescriptors
	} else if err != nil {
		return nil //nolint:nilerr // A sandbox without /dev/null tells nothing of descriptors.
	}
	_ = unix.Close(fd)
	if inReserve(fd) {
		return ErrNoDescriptors
	}
	return nil
}

// shedIfShort hangs up on a new connection that took a reserved descriptor.
// libzmq then frees it, and the peer tries again later.
func (l *Loop) shedIfShort(fd int) {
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
