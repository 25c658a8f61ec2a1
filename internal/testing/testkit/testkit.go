// Package testkit holds what the tests of several packages share.
package testkit

import (
	"context"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/transport/socket"
)

// Patience bounds every wait in a test. It is long because it only decides how
// soon a failure is reported.
const Patience = 30 * time.Second

// Context ends with the test, or after Patience.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	t.Cleanup(cancel)
	return ctx
}

// Until waits for a condition, and fails the test if it does not come.
func Until(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("not within %v: %s", Patience, what)
		}
	}
}

// Receive waits for a value, and fails the test if none comes.
func Receive[T any](t testing.TB, what string, from <-chan T) T {
	t.Helper()
	select {
	case value := <-from:
		return value
	case <-time.After(Patience):
		t.Fatalf("not within %v: %s", Patience, what)
		panic("unreachable")
	}
}

// Must fails the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// FreeAddress returns a loopback host and port that nothing listens on now.
func FreeAddress(t testing.TB) string {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	Must(t, err)
	Must(t, listener.Close())
	return listener.Addr().String()
}

// FreeEndpoint is FreeAddress as a ZeroMQ endpoint.
func FreeEndpoint(t testing.TB) string {
	t.Helper()
	return "tcp://" + FreeAddress(t)
}

// Log writes to the test's output.
func Log(t testing.TB) *slog.Logger { return slog.New(slog.NewTextHandler(t.Output(), nil)) }

// Loop runs a socket loop until stop is called or the test ends. setUp runs
// first, before the loop starts.
func Loop(t testing.TB, setUp func(*socket.Loop)) (loop *socket.Loop, stop func()) {
	t.Helper()
	loop, err := socket.NewLoop(Log(t))
	Must(t, err)
	setUp(loop)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := loop.Run(ctx); err != nil {
			t.Errorf("socket loop: %v", err)
		}
	}()
	stop = func() {
		cancel()
		<-done
	}
	t.Cleanup(stop)
	return loop, stop
}

// Frames turns strings into frames.
func Frames(texts ...string) [][]byte {
	frames := make([][]byte, len(texts))
	for i, text := range texts {
		frames[i] = []byte(text)
	}
	return frames
}

// Strings turns frames into strings.
func Strings(frames [][]byte) []string {
	texts := make([]string, len(frames))
	for i, frame := range frames {
		texts[i] = string(frame)
	}
	return texts
}
