package socket_test

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

func limitDescriptors(t *testing.T, most int) {
	var old unix.Rlimit
	testkit.Must(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &old))
	testkit.Must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: uint64(most), Max: old.Max}))
	t.Cleanup(func() { testkit.Must(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &old)) })
}

// takeDescriptors holds all up to last until the test ends.
func takeDescriptors(t *testing.T, last int) {
	for fd := 0; fd < last; {
		var err error
		fd, err = unix.Open(os.DevNull, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		testkit.Must(t, err)
		taken := fd
		t.Cleanup(func() { _ = unix.Close(taken) })
	}
}

// libzmq would abort the process.
func TestALoopDoesNotStartWithTooFewDescriptors(t *testing.T) {
	var started, refused int
	for most := 6; most < 64; most++ {
		t.Run("", func(t *testing.T) {
			limitDescriptors(t, most)
			loop, err := socket.NewLoop(nil)
			if errors.Is(err, socket.ErrNoDescriptors) {
				refused++
				return
			}
			testkit.Must(t, err)
			started++
			loop.FavourThroughput()
			loop.Close()
		})
	}
	if started == 0 || refused == 0 {
		t.Errorf("%d loops started and %d were refused; want some of each", started, refused)
	}
}

func TestSpareSocketsStopBeforeNeededOnes(t *testing.T) {
	limitDescriptors(t, 300)
	loop, err := socket.NewLoop(nil)
	testkit.Must(t, err)
	defer loop.Close()
	testkit.Must(t, socket.CheckSpareDescriptors())
	takeDescriptors(t, 200) // two thirds
	testkit.WantIs(t, socket.CheckSpareDescriptors(), socket.ErrNoDescriptors)
	_, err = loop.Open(socket.Options{Type: socket.Dealer})
	testkit.Must(t, err)
	takeDescriptors(t, 240) // all but the reserve
	_, err = loop.Open(socket.Options{Type: socket.Dealer})
	testkit.WantIs(t, err, socket.ErrNoDescriptors)
}

func TestAListenerKeepsTheReserve(t *testing.T) {
	limitDescriptors(t, 300)
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	listener = socket.KeepReserve(listener, testkit.Log(t))
	var accepting sync.WaitGroup
	accepting.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_, _ = io.WriteString(conn, "hello")
			_ = conn.Close()
		}
	})
	expect := func(t *testing.T, want string) {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
		testkit.Must(t, err)
		if got, err := io.ReadAll(conn); errors.Join(err, conn.Close()) != nil || string(got) != want {
			t.Errorf("read %q with error %v, want %q", got, err, want)
		}
	}
	t.Run("short", func(t *testing.T) {
		takeDescriptors(t, 240)
		expect(t, "")
	})
	expect(t, "hello")
	testkit.Must(t, listener.Close())
	accepting.Wait()
}
