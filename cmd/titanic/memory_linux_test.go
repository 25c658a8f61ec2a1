package main

import (
	"bytes"
	"os/exec"
	"slices"
	"testing"

	"github.com/titanic/titanic/internal/bintest"
	"github.com/titanic/titanic/internal/socket"
	"github.com/titanic/titanic/internal/testkit"
)

func TestOversizeRequestsAreAnsweredUnderAMemoryCap(t *testing.T) {
	for _, limit := range []string{"-d 524288", "-v 2097152"} {
		t.Run(limit, func(t *testing.T) {
			endpoint := testkit.FreeEndpoint(t)
			server := exec.CommandContext(t.Context(), "sh", "-c", "ulimit "+limit+` && exec "$@"`, "sh",
				bintest.Path(), "serve", "--bind", endpoint, "--data", t.TempDir(), "--http", "off")
			var log bytes.Buffer
			server.Env, server.Stderr = []string{"GOMAXPROCS=4"}, &log // Each thread counts against the cap.
			testkit.Must(t, server.Start())
			t.Cleanup(func() {
				if _ = server.Wait(); t.Failed() {
					t.Logf("%.2000s", &log)
				}
			})
			client := testkit.Dial(t, endpoint, socket.Options{Type: socket.Dealer})
			for _, c := range []struct {
				frames, size int
				status       string
			}{{1, 60 << 20, "400"}, {200, 1 << 20, "400"}, {200_000, 0, "400"}, {1, 15 << 20, "200"}} {
				request := append(testkit.Frames("", "MDPC01", "titanic.request", "s"), slices.Repeat([][]byte{make([]byte, c.size)}, c.frames)...)
				testkit.Must(t, client.Do(func(s *socket.Socket) error { return s.Send(request) }))
				if reply := client.Receive(); reply[3] != c.status {
					t.Fatalf("%d frames of %d bytes got %q, want %s", c.frames, c.size, reply, c.status)
				}
			}
		})
	}
}
