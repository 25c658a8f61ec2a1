package main

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

// serveUnder starts a server after a call of ulimit, and returns its endpoint.
func serveUnder(t *testing.T, limit, http string, flags ...string) string {
	endpoint := testkit.FreeEndpoint(t)
	// Each thread counts against a cap on memory.
	testkit.Start(t, append([]string{"env", "-i", "GOMAXPROCS=4", "sh", "-c", "ulimit " + limit + ` && exec "$@"`, "sh",
		bintest.Path(), "serve", "--bind", endpoint, "--data", t.TempDir(), "--http", http}, flags...)...)
	return endpoint
}

// With no descriptor left, libzmq would spin on its listener.
func TestIdleHTTPConnectionsLeaveDescriptorsFree(t *testing.T) {
	address := testkit.FreeAddress(t)
	client := testkit.Dial(t, serveUnder(t, "-n 64", address), socket.Options{Type: socket.Dealer})
	call := func() {
		client.Send("", "MDPC01", "titanic.close", "")
		client.Expect("", "MDPC01", "titanic.close", "200")
	}
	call()
	var last net.Conn
	for range 64 {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", address)
		testkit.Must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		last = conn
	}
	testkit.Must(t, last.SetDeadline(time.Now().Add(testkit.Timeout)))
	_, _ = io.WriteString(last, "GET /healthz HTTP/1.0\r\n\r\n") // It may have been closed already.
	if answer, err := io.ReadAll(last); len(answer) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the last connection was not turned away: it read %.40q, with error %v", answer, err)
	}
	call()
}

func TestOversizeRequestsAreAnsweredUnderAMemoryCap(t *testing.T) {
	for _, limit := range []string{"-d 524288", "-v 2097152"} {
		t.Run(limit, func(t *testing.T) {
			endpoint := serveUnder(t, limit, "off")
			client := testkit.Dial(t, endpoint, socket.Options{Type: socket.Dealer})
			for _, c := range []struct {
				frames, size int
				status       string
			}{{1, 60 << 20, "400"}, {140, 1 << 20, "400"}, {200_000, 0, "400"}, {1, 15 << 20, "200"}} {
				request := append(testkit.Frames("", "MDPC01", "titanic.request", "s"), slices.Repeat([][]byte{make([]byte, c.size)}, c.frames)...)
				testkit.Must(t, client.Do(func(s *socket.Socket) error { return s.Send(request) }))
				if reply := client.Receive(); reply[3] != c.status {
					t.Fatalf("%d frames of %d bytes got %q, want %s", c.frames, c.size, reply, c.status)
				}
			}
		})
	}
}

func TestFloodsDoNotKillAServerUnderAMemoryCap(t *testing.T) {
	freelance, feed := testkit.FreeEndpoint(t), testkit.FreeEndpoint(t)
	endpoint := serveUnder(t, "-d 524288", "off", "--freelance", freelance, "--feed", feed)
	client := testkit.Dial(t, endpoint, socket.Options{Type: socket.Dealer})
	client.Send("", "MDPC01", "titanic.close", "")
	client.Receive()

	var flooding sync.WaitGroup
	for i, endpoint := range slices.Repeat([]string{endpoint, freelance, feed}, 2) {
		frames := [][]byte{bytes.Repeat(testkit.Frame(0, true), 4096), testkit.Frame(60_000, true)}[i%2]
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(endpoint, "tcp://"))
		testkit.Must(t, err)
		testkit.Must(t, testkit.Greet(t, conn, testkit.Handshake("DEALER")).SetDeadline(time.Now().Add(testkit.Timeout)))
		flooding.Go(func() {
			for err == nil {
				_, err = conn.Write(frames)
			}
			if _ = conn.Close(); errors.Is(err, os.ErrDeadlineExceeded) {
				t.Error("an endless message was not cut")
			}
		})
	}
	flooding.Wait()

	const requests = 50
	request := append(testkit.Frames("", "MDPC01", "titanic.request", "s"), make([]byte, 8<<20))
	for range requests {
		testkit.Must(t, client.Do(func(s *socket.Socket) error { return s.Send(request) }))
	}
	for range requests {
		testkit.Same(t, client.Receive()[3], "200")
	}
}
