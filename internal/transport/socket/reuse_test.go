package socket

import (
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestTheGuardHangsUpOnlyOnItsOwnConnections(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	loop, err := NewLoop(nil)
	must(err)
	defer loop.Close()
	reserved := descriptorLimit() - 1
	if reserved > 1000 {
		var old unix.Rlimit
		must(unix.Getrlimit(unix.RLIMIT_NOFILE, &old))
		must(unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 1001, Max: old.Max}))
		defer func() { must(unix.Setrlimit(unix.RLIMIT_NOFILE, &old)) }()
		reserved = 1000
	}
	dir, err := os.MkdirTemp("", "ipc") //nolint:usetesting // t.TempDir is too long for a socket.
	must(err)
	defer func() { must(os.RemoveAll(dir)) }()

	// The loop does not run, so each event is acted on as late as the test likes.
	for network, endpoint := range map[string]string{"tcp": "tcp://127.0.0.1:0", "unix": "ipc://" + dir + "/s"} {
		s, err := loop.Listen(endpoint, Options{Type: Router})
		must(err)
		other, err := loop.Listen(strings.Replace(endpoint, dir+"/s", dir+"/other", 1), Options{Type: Router})
		must(err)
		conn, err := new(net.Dialer).DialContext(t.Context(), network, s.endpoint[len("tcp://"):])
		must(err)
		_, err = io.ReadFull(conn, make([]byte, 10)) // libzmq has accepted it
		must(err)
		for fd := range reserved {
			if s.accepted(fd) {
				must(unix.Dup2(fd, reserved))
			}
		}
		other.refuseIfShort(reserved)
		must(conn.SetDeadline(time.Now().Add(50 * time.Millisecond)))
		if _, err := io.ReadAll(conn); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("%s: another socket's event ended the connection: %v", network, err)
		}
		s.refuseIfShort(reserved)
		must(conn.SetDeadline(time.Now().Add(30 * time.Second)))
		_, err = io.ReadAll(conn)
		must(errors.Join(err, conn.Close(), unix.Close(reserved)))
	}
}
