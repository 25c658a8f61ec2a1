package postgres

import (
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestOptionsForTCPReachTheSocket(t *testing.T) {
	t.Parallel()
	for options, want := range map[string]map[[2]int]int{
		"&keepalives=0": {{unix.SOL_SOCKET, unix.SO_KEEPALIVE}: 0},
		"&keepalives_idle=31&keepalives_interval=7&keepalives_count=4&tcp_user_timeout=9000": {
			{unix.SOL_SOCKET, unix.SO_KEEPALIVE}: 1, {unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT}: 9000,
			{unix.IPPROTO_TCP, unix.TCP_KEEPIDLE}: 31, {unix.IPPROTO_TCP, unix.TCP_KEEPINTVL}: 7, {unix.IPPROTO_TCP, unix.TCP_KEEPCNT}: 4,
		},
	} {
		conn, err := (&dialer{ctx: t.Context(), url: shared.URL() + options}).findPrimary(t.Context(), nil)
		testkit.Must(t, err)
		socket, err := conn.PgConn().Conn().(*boundConn).Conn.(syscall.Conn).SyscallConn()
		testkit.Must(t, err)
		testkit.Must(t, socket.Control(func(fd uintptr) {
			for option, value := range want {
				got, err := unix.GetsockoptInt(int(fd), option[0], option[1])
				testkit.Must(t, err)
				testkit.Same(t, got, value)
			}
		}))
		closeConn(conn)
	}
}
