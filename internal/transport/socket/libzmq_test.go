package socket_test

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

// socketPath is short, as a socket's path must be.
func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "ipc") //nolint:usetesting // t.TempDir has the test's name in it.
	testkit.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return filepath.Join(dir, "s")
}

func TestAMessageCutShortDoesNotSwallowTheNext(t *testing.T) {
	endpoint := "ipc://" + socketPath(t)
	router := testkit.Listen(t, endpoint, socket.Options{Type: socket.Router})
	dealer := testkit.Dial(t, endpoint, socket.Options{Type: socket.Dealer, Identity: "d", Immediate: true})
	dealer.Await(socket.Connected)
	long := make([][]byte, 500_000)
	err := dealer.Do(func(s *socket.Socket) error {
		go router.Close()
		return s.Send(long)
	})
	if err != nil && !errors.Is(err, socket.ErrFull) {
		t.Fatal(err)
	}
	router.Close()
	dealer.Await(socket.Disconnected)
	router = testkit.Listen(t, endpoint, socket.Options{Type: socket.Router})
	dealer.Await(socket.Connected)
	testkit.Until(t, "the new connection takes a message", func() bool {
		return dealer.Do(func(s *socket.Socket) error { return s.Send(testkit.Frames("next", "one")) }) == nil
	})
	router.Expect("d", "next", "one")
}

func TestAnotherKeyCannotTakeOverAnIdentity(t *testing.T) {
	keys := brokertest.NewKeys(t)
	router := testkit.Listen(t, testkit.AnyPort, socket.Options{Type: socket.Router, Server: keys.Server})
	owner := testkit.Dial(t, router.Endpoint, socket.Options{Type: socket.Dealer, Identity: "same", Client: keys.Operator})
	owner.Send("", "first")
	router.Expect("same", "", "first")
	router.Await(socket.Connected)
	testkit.Dial(t, router.Endpoint, socket.Options{Type: socket.Dealer, Identity: "same", Client: keys.Client})
	router.Await(socket.Connected)
	owner.Send("", "still here")
	router.Expect("same", "", "still here")
	router.Send("same", "private")
	owner.Expect("private")
}

func TestBindingDeletesOnlyAnAbandonedSocket(t *testing.T) {
	loop, err := socket.NewLoop(nil)
	testkit.Must(t, err)
	defer loop.Close()
	listen := func(path string) error {
		_, err := loop.Listen("ipc://"+path, socket.Options{Type: socket.Router})
		return err
	}

	file := socketPath(t)
	testkit.Must(t, os.WriteFile(file, []byte("precious"), 0o600))
	err = listen(file)
	if kept, _ := os.ReadFile(file); err == nil || string(kept) != "precious" {
		t.Errorf("binding to a file: error %v, and the file holds %q", err, kept)
	}

	path := socketPath(t)
	abandoned, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	testkit.Must(t, err)
	abandoned.SetUnlinkOnClose(false)
	testkit.Must(t, abandoned.Close())
	testkit.Must(t, listen(path))
	testkit.WantIs(t, listen(path), syscall.EADDRINUSE)
}
