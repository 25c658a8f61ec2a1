// Package testkit holds what the tests of several packages share.
package testkit

import (
	"bytes"
	"context"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/proc"
	"github.com/titanic/titanic/internal/transport/socket"
)

// Timeout bounds every wait in a test. It is long because it only decides how
// soon a failure is reported.
const Timeout = 30 * time.Second

// AnyPort is a loopback endpoint whose port the system chooses.
const AnyPort = "tcp://127.0.0.1:0"

// Context ends with the test, or after Timeout.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), Timeout)
	t.Cleanup(cancel)
	return ctx
}

// Until waits for a condition, and fails the test if it does not come.
func Until(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Timeout); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("not within %v: %s", Timeout, what)
		}
	}
}

// Receive waits for a value, and fails the test if none comes.
func Receive[T any](t testing.TB, what string, from <-chan T) T {
	t.Helper()
	select {
	case value := <-from:
		return value
	case <-time.After(Timeout):
		t.Fatalf("not within %v: %s", Timeout, what)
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

// ReadFile returns a file's text, or fails the test.
func ReadFile(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile(name)
	Must(t, err)
	return string(data)
}

// FreeAddress is proc.FreeAddress for a test.
func FreeAddress(t testing.TB) string {
	t.Helper()
	address, err := proc.FreeAddress()
	Must(t, err)
	return address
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
	return loop, Background(t, loop.Run)
}

// Background calls run on a goroutine, and fails the test on its error. stop
// cancels it and waits, as the end of the test also does.
func Background(t testing.TB, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		if err := run(ctx); err != nil {
			t.Errorf("in the background: %v", err)
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// Buffer collects output that one goroutine writes while another reads it.
type Buffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *Buffer) Write(data []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(data)
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// Frames turns strings into frames.
func Frames(texts ...string) [][]byte {
	frames := make([][]byte, len(texts))
	for i, text := range texts {
		frames[i] = []byte(text)
	}
	return frames
}

// SameFrames compares bytes alone, so a nil frame equals an empty one.
func SameFrames(a, b [][]byte) bool { return slices.EqualFunc(a, b, bytes.Equal) }

// Strings turns frames into strings.
func Strings(frames [][]byte) []string {
	texts := make([]string, len(frames))
	for i, frame := range frames {
		texts[i] = string(frame)
	}
	return texts
}
